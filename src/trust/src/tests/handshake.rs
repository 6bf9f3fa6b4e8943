//! Proof that a TLS client holds its key.

use openssl::ec::{EcGroup, EcKey};
use openssl::hash::MessageDigest as Digest;
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Padding;
use openssl::sign::{RsaPssSaltlen, Signer};

use super::*;

fn curve(nid: Nid) -> PKey<Private> {
    PKey::from_ec_key(EcKey::generate(&EcGroup::from_curve_name(nid).unwrap()).unwrap()).unwrap()
}

/// A certificate for `key`, and its signature of "hello".
fn prove(key: &PKey<Private>, digest: Option<Digest>, pss: bool) -> (Vec<u8>, Vec<u8>) {
    let spec =
        Spec::leaf("lab.example+user+omar", 5).with(|s| (s.key, s.version) = (key.clone(), 0));
    let signer = digest.map_or_else(
        || Signer::new_without_digest(key),
        |digest| Signer::new(digest, key),
    );
    let mut signer = signer.unwrap();
    if pss {
        signer.set_rsa_padding(Padding::PKCS1_PSS).unwrap();
        signer
            .set_rsa_pss_saltlen(RsaPssSaltlen::DIGEST_LENGTH)
            .unwrap();
    }
    let certificate = spec.under(&LAB.sa).certificates[0].to_der().unwrap();
    (certificate, signer.sign_oneshot_to_vec(b"hello").unwrap())
}

#[test]
fn every_offered_scheme_verifies_its_own_signature_and_no_other() {
    let [sha256, sha384, sha512] = [Digest::sha256(), Digest::sha384(), Digest::sha512()].map(Some);
    let proofs = [
        prove(&PKey::generate_ed25519().unwrap(), None, false),
        prove(&curve(Nid::X9_62_PRIME256V1), sha256, false),
        prove(&curve(Nid::SECP384R1), sha384, false),
        prove(&curve(Nid::SECP521R1), sha512, false),
        prove(&pki::rsa(1024), sha256, true),
        prove(&pki::key(5), sha384, true),
        prove(&pki::key(5), sha512, true),
        prove(&pki::key(5), sha256, false),
        prove(&pki::key(5), sha384, false),
        prove(&pki::key(5), sha512, false),
    ];
    for (own, (certificate, signature)) in HANDSHAKE_SCHEMES.into_iter().zip(proofs) {
        let verify = |scheme, tls13, message| {
            verify_handshake(&certificate, scheme, tls13, message, &signature)
        };
        for scheme in HANDSHAKE_SCHEMES {
            assert_eq!(
                verify(scheme, false, b"hello").is_ok(),
                scheme == own,
                "{own:x} as {scheme:x}"
            );
        }
        assert_eq!(verify(own, false, b"jello"), Err(HandshakeError::Signature));
        let is_pkcs1 = own & 0xff == 1;
        assert_eq!(
            verify(own, true, b"hello").err(),
            is_pkcs1.then_some(HandshakeError::Scheme(own))
        );
    }
}

#[test]
fn refuses_sha1_a_mismatched_curve_and_junk() {
    let (certificate, signature) = prove(&pki::key(5), Some(Digest::sha1()), false);
    assert_refused!(
        verify_handshake(&certificate, 0x0201, false, b"hello", &signature),
        HandshakeError::Scheme(_)
    );

    let (certificate, signature) = prove(&curve(Nid::SECP384R1), Some(Digest::sha256()), false);
    verify_handshake(&certificate, 0x0403, false, b"hello", &signature).unwrap();
    assert_refused!(
        verify_handshake(&certificate, 0x0403, true, b"hello", &signature),
        HandshakeError::Scheme(_)
    );
    let (certificate, signature) = prove(&curve(Nid::SECP256K1), Some(Digest::sha256()), false);
    for tls13 in [false, true] {
        assert_refused!(
            verify_handshake(&certificate, 0x0403, tls13, b"hello", &signature),
            HandshakeError::Scheme(_)
        );
    }
    assert_refused!(
        verify_handshake(b"junk", 0x0403, true, b"hello", &signature),
        HandshakeError::Certificate
    );
}
