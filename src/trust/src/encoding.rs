//! PEM, base64 and the few parts of DER that the `openssl` crate does not expose.
//!
//! PEM is read here because certificates inside credentials come indented, rewrapped or on one
//! line, none of which OpenSSL's reader takes.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use der::asn1::AnyRef;
use der::{Decode, Reader, SliceReader};
use openssl::asn1::{Asn1Time, Asn1TimeRef};
use tessera_model::time::Timestamp;

/// Decodes base64 that may hold white space anywhere.
pub fn from_base64(text: &str) -> Option<Vec<u8>> {
    let packed: String = text.split_ascii_whitespace().collect();
    STANDARD.decode(packed).ok()
}

/// Base64 in lines of 64 characters, each ending in a newline.
pub fn to_base64(bytes: &[u8]) -> String {
    bytes
        .chunks(48)
        .map(|line| STANDARD.encode(line) + "\n")
        .collect()
}

pub fn to_pem(label: &str, der: &[u8]) -> String {
    let body = to_base64(der);
    format!("-----BEGIN {label}-----\n{body}-----END {label}-----\n")
}

/// The content of every block with this label, or `None` if one is damaged.
pub fn pem_blocks(text: &str, label: &str) -> Option<Vec<Vec<u8>>> {
    let end = format!("-----END {label}-----");
    text.split(&format!("-----BEGIN {label}-----"))
        .skip(1)
        .map(|block| from_base64(block.split_once(&end)?.0))
        .collect()
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Splits `bytes` into consecutive DER values.
pub fn der_values(bytes: &[u8]) -> Option<Vec<AnyRef<'_>>> {
    let mut reader = SliceReader::new(bytes).ok()?;
    let mut values = Vec::new();
    while !reader.is_finished() {
        values.push(AnyRef::decode(&mut reader).ok()?);
    }
    Some(values)
}

/// The members of the DER sequence at the start of `bytes`.
pub fn der_members(bytes: &[u8]) -> Option<Vec<AnyRef<'_>>> {
    der_values(der_values(bytes)?.first()?.value())
}

pub fn timestamp(time: &Asn1TimeRef) -> Option<Timestamp> {
    let since = Asn1Time::from_unix(0).ok()?.diff(time).ok()?;
    Timestamp::from_timestamp(i64::from(since.days) * 86_400 + i64::from(since.secs), 0)
}
