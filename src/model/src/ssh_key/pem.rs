//! Converts the DER keys that `ssh-keygen -e -m PEM` and `-m PKCS8` write to SSH's encoding.

use der::asn1::AnyRef;
use der::{Decode, Reader, SliceReader};

use super::{Problem, blob};

// The contents of object identifiers.
const RSA: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01";
const DSA: &[u8] = b"\x2a\x86\x48\xce\x38\x04\x01";
const EC: &[u8] = b"\x2a\x86\x48\xce\x3d\x02\x01";
const ED25519: &[u8] = b"\x2b\x65\x70";
const P256: &[u8] = b"\x2a\x86\x48\xce\x3d\x03\x01\x07";
const P384: &[u8] = b"\x2b\x81\x04\x00\x22";
const P521: &[u8] = b"\x2b\x81\x04\x00\x23";

/// Converts PKCS #1's `RSAPublicKey`. DER and SSH encode an integer's digits alike.
pub fn from_pkcs1(der: &[u8]) -> Result<Vec<u8>, Problem> {
    match sequence(der)?[..] {
        [modulus, exponent] => Ok(blob::encode(&[b"ssh-rsa", exponent, modulus])),
        _ => Err(Problem::Damaged),
    }
}

/// Converts X.509's `SubjectPublicKeyInfo`.
pub fn from_spki(der: &[u8]) -> Result<Vec<u8>, Problem> {
    // A bit string starts with its number of unused bits.
    let [algorithm, [0, key @ ..]] = sequence(der)?[..] else {
        return Err(Problem::Damaged);
    };
    match values(algorithm)?[..] {
        [RSA, ..] => from_pkcs1(key),
        [ED25519] => Ok(blob::encode(&[b"ssh-ed25519", key])),
        [EC, P256] => Ok(blob::encode(&[b"ecdsa-sha2-nistp256", b"nistp256", key])),
        [EC, P384] => Ok(blob::encode(&[b"ecdsa-sha2-nistp384", b"nistp384", key])),
        [EC, P521] => Ok(blob::encode(&[b"ecdsa-sha2-nistp521", b"nistp521", key])),
        [DSA, ..] => Err(Problem::UnsupportedType("ssh-dss".to_owned())),
        _ => Err(Problem::NotAKey),
    }
}

fn sequence(der: &[u8]) -> Result<Vec<&[u8]>, Problem> {
    values(AnyRef::from_der(der).map_err(|_| Problem::Damaged)?.value())
}

/// The contents of consecutive DER values.
fn values(der: &[u8]) -> Result<Vec<&[u8]>, Problem> {
    let mut reader = SliceReader::new(der).map_err(|_| Problem::Damaged)?;
    let mut values = Vec::new();
    while !reader.is_finished() {
        let value = AnyRef::decode(&mut reader).map_err(|_| Problem::Damaged)?;
        values.push(value.value());
    }
    Ok(values)
}
