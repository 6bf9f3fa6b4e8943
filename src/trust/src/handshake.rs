//! Checks that a TLS client holds the key of the certificate that it sent.
//!
//! rustls's own check refuses the RSA-1024 and version 1 certificates of older federations before
//! the server can tell the client why. This one proves only possession of the key, and
//! `Roots::authenticate` validates the chain.

use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{Id, PKey, Public};
use openssl::rsa::Padding;
use openssl::sign::{RsaPssSaltlen, Verifier};
use openssl::x509::X509;

use super::certificate::Certificate;

/// The TLS `SignatureScheme` codes that [`verify_handshake`] takes, best first.
pub const HANDSHAKE_SCHEMES: [u16; 10] = [
    0x0807, 0x0403, 0x0503, 0x0603, 0x0804, 0x0805, 0x0806, 0x0401, 0x0501, 0x0601,
];

/// Any client may present any key here. A check on another curve, or with a longer exponent, can
/// cost a hundred times the usual.
const CURVES: [Nid; 3] = [Nid::X9_62_PRIME256V1, Nid::SECP384R1, Nid::SECP521R1];
const MAX_EXPONENT_BITS: i32 = 64;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum HandshakeError {
    #[error("the client's certificate is not X.509")]
    Certificate,
    #[error("the signature scheme {0:#06x} is not supported for this key and TLS version")]
    Scheme(u16),
    #[error("the handshake was not signed with the key of the client's certificate")]
    Signature,
}

/// Verifies a `CertificateVerify` message. `tls13` rules out PKCS #1 and ties a digest to a curve.
pub fn verify_handshake(
    certificate_der: &[u8],
    scheme: u16,
    tls13: bool,
    message: &[u8],
    signature: &[u8],
) -> Result<(), HandshakeError> {
    let key = match Certificate::from_der(certificate_der) {
        Ok(certificate) => Ok(certificate.key().clone()),
        // The handshake goes on, so that the client can be told what is wrong with its certificate.
        Err(_) => X509::from_der(certificate_der).and_then(|other| other.public_key()),
    };
    let key = key.map_err(|_| HandshakeError::Certificate)?;
    let [p256, p384, p521] = CURVES;
    let curve = key.ec_key().ok().and_then(|key| key.group().curve_name());
    let on_curve = |own| curve.is_some_and(|it| it == own || !tls13 && CURVES.contains(&it));
    if has_long_exponent(&key) {
        return Err(HandshakeError::Scheme(scheme));
    }
    let verifier = match (key.id(), scheme) {
        (Id::RSA, 0x0401) if !tls13 => Verifier::new(MessageDigest::sha256(), &key),
        (Id::RSA, 0x0501) if !tls13 => Verifier::new(MessageDigest::sha384(), &key),
        (Id::RSA, 0x0601) if !tls13 => Verifier::new(MessageDigest::sha512(), &key),
        (Id::RSA, 0x0804) => pss(MessageDigest::sha256(), &key),
        (Id::RSA, 0x0805) => pss(MessageDigest::sha384(), &key),
        (Id::RSA, 0x0806) => pss(MessageDigest::sha512(), &key),
        (Id::EC, 0x0403) if on_curve(p256) => Verifier::new(MessageDigest::sha256(), &key),
        (Id::EC, 0x0503) if on_curve(p384) => Verifier::new(MessageDigest::sha384(), &key),
        (Id::EC, 0x0603) if on_curve(p521) => Verifier::new(MessageDigest::sha512(), &key),
        (Id::ED25519, 0x0807) => Verifier::new_without_digest(&key),
        _ => return Err(HandshakeError::Scheme(scheme)),
    };
    match verifier.and_then(|mut verifier| verifier.verify_oneshot(signature, message)) {
        Ok(true) => Ok(()),
        _ => Err(HandshakeError::Signature),
    }
}

pub(super) fn has_long_exponent(key: &PKey<Public>) -> bool {
    key.rsa()
        .is_ok_and(|key| key.e().num_bits() > MAX_EXPONENT_BITS)
}

fn pss(digest: MessageDigest, key: &PKey<Public>) -> Result<Verifier<'_>, ErrorStack> {
    let mut verifier = Verifier::new(digest, key)?;
    verifier.set_rsa_padding(Padding::PKCS1_PSS)?;
    verifier.set_rsa_pss_saltlen(RsaPssSaltlen::DIGEST_LENGTH)?;
    Ok(verifier)
}
