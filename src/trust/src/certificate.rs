//! One X.509 certificate that names a GENI object.
//!
//! Every field that a rule needs is read during parsing, so a `Certificate` always has exactly one
//! URN and its accessors cannot fail. Parsing implies no trust: the `path` module decides that.

use std::fmt;
use std::sync::{Arc, LazyLock};

use der::{Tag, TagNumber, Tagged};
use openssl::pkey::{PKey, Public};
use openssl::sha::{sha1, sha256};
use openssl::x509::X509;
use serde::{Deserialize, Serialize};
use tessera_model::time::{self, Timestamp};
use tessera_model::urn::Urn;
use uuid::Uuid;

use super::cache::{Cache, Validity};
use super::encoding::{self, der_members, der_values};

const MAX_BYTES: usize = 16 * 1024;

#[derive(Clone)]
pub struct Certificate(Arc<Parsed>);

/// The SHA-256 of a certificate or a CRL, in lower-case hex.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Fingerprint(String);

/// Why a certificate cannot be read, or is not trusted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CertificateError {
    #[error("no certificate was given")]
    Missing,
    #[error("not an X.509 certificate in PEM, base64 or DER")]
    Unreadable,
    #[error("a chain may hold {0} certificates at most: send only the leaf and its issuers")]
    TooMany(usize),
    #[error("a certificate has no urn:publicid:IDN+ name in its subjectAltName: use a GENI one")]
    NoUrn,
    #[error("a certificate names both {0} and {1}: have it reissued with one URN")]
    TwoUrns(Box<Urn>, Box<Urn>),
    #[error("the certificate of {subject} expired at {}: have it renewed", time::format(*.at))]
    Expired { subject: Box<Urn>, at: Timestamp },
    #[error("the certificate of {subject} is not valid until {}: check the clocks", time::format(*.at))]
    NotYetValid { subject: Box<Urn>, at: Timestamp },
    #[error("the certificate of {0} is revoked: ask its authority for a new one")]
    Revoked(Box<Urn>),
    #[error(
        "the certificate of {0} does not lead to a trusted root: send its issuers with it, or ask \
         the operator to run `tessera trust add` with its federation's root"
    )]
    Untrusted(Box<Urn>),
    #[error(
        "the certificate of {subject} {flaw}: have it reissued, or ask the operator to set \
         trust.allow_weak_certificates"
    )]
    Weak {
        subject: Box<Urn>,
        flaw: &'static str,
    },
    #[error("the certificate of {subject} {flaw}, which is never accepted: have it reissued")]
    Unsupported {
        subject: Box<Urn>,
        flaw: &'static str,
    },
    #[error("{issuer} issued the certificate of {subject}, but is not a CA that may do so")]
    IssuerNotCa { subject: Box<Urn>, issuer: Box<Urn> },
    #[error("{issuer} issued the certificate of {subject}, but only an authority may")]
    IssuerNotAuthority { subject: Box<Urn>, issuer: Box<Urn> },
    #[error("{issuer} issued the certificate of {subject}, which lies outside its namespace")]
    OutsideNamespace { subject: Box<Urn>, issuer: Box<Urn> },
    #[error("{0} lies in this site's own namespace, for which no outside root may vouch")]
    SiteNamespace(Box<Urn>),
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> Result<Self, CertificateError> {
        // Parsing a certificate takes OpenSSL longer than the rest of a call takes, and the same
        // few come with every call. An unauthenticated client can flush this cache, which only
        // costs time.
        static READ: LazyLock<Cache<Certificate>> = LazyLock::new(|| Cache::new(256));
        let read = || Ok((Self::read(der)?, Validity::ALWAYS));
        READ.get_or_verify(sha256(der), Timestamp::UNIX_EPOCH, read)
    }

    fn read(der: &[u8]) -> Result<Self, CertificateError> {
        let x509 = (der.len() <= MAX_BYTES)
            .then(|| X509::from_der(der).ok())
            .flatten()
            // Only canonical DER is accepted, since another encoding of the same certificate would
            // have a different fingerprint.
            .filter(|x509| x509.to_der().is_ok_and(|canonical| canonical == der))
            .ok_or(CertificateError::Unreadable)?;
        let names = Names::of(&x509)?;
        let parsed = Parsed::new(x509, der, names).ok_or(CertificateError::Unreadable)?;
        Ok(Self(Arc::new(parsed)))
    }

    pub fn urn(&self) -> &Urn {
        &self.0.names.urn
    }

    pub fn uuid(&self) -> Option<Uuid> {
        self.0.names.uuid
    }

    pub fn email(&self) -> Option<&str> {
        self.0.names.email.as_deref()
    }

    pub fn not_before(&self) -> Timestamp {
        self.0.not_before
    }

    pub fn not_after(&self) -> Timestamp {
        self.0.not_after
    }

    pub fn fingerprint(&self) -> &Fingerprint {
        &self.0.fingerprint
    }

    pub fn der(&self) -> &[u8] {
        &self.0.der
    }

    pub fn to_pem(&self) -> String {
        encoding::to_pem("CERTIFICATE", self.der())
    }

    /// ProtoGENI's form: PEM without its first and last lines.
    pub fn gid(&self) -> String {
        encoding::to_base64(self.der())
    }

    pub(super) fn validity(&self) -> Validity {
        Validity {
            from: self.not_before(),
            until: self.not_after(),
        }
    }

    pub(super) fn x509(&self) -> &X509 {
        &self.0.x509
    }

    pub(super) fn key(&self) -> &PKey<Public> {
        &self.0.key
    }

    /// The SHA-1 of the public key's bits, by which speaks-for statements name a principal.
    pub(super) fn key_id(&self) -> &str {
        &self.0.key_id
    }

    /// The CA flag, if the certificate has basic constraints at all.
    pub(super) fn ca_flag(&self) -> Option<bool> {
        self.0.extensions.ca
    }

    pub(super) fn has_unknown_critical_extension(&self) -> bool {
        self.0.extensions.unknown_critical
    }

    /// RSA-PSS names its digest in the signature's parameters, and means SHA-1 if it names none.
    pub(super) fn has_strong_pss_digest(&self) -> bool {
        // 2.16.840.1.101.3.4.2, beneath which are SHA-2 and SHA-3.
        const STRONG: [u8; 8] = [0x60, 0x86, 0x48, 1, 0x65, 3, 4, 2];
        const DIGEST: Tag = Tag::ContextSpecific {
            constructed: true,
            number: TagNumber(0),
        };
        let named = || {
            let algorithm = der_values(der_members(self.der())?.get(1)?.value())?;
            let parameters = der_values(algorithm.get(1)?.value())?;
            let digest = parameters.first().filter(|it| it.tag() == DIGEST)?;
            Some(der_members(digest.value())?.first()?.value())
        };
        named().is_some_and(|oid| oid.starts_with(&STRONG))
    }

    pub(super) fn names_as_issuer(&self, issuer: &Self) -> bool {
        let order = self
            .x509()
            .issuer_name()
            .try_cmp(issuer.x509().subject_name());
        order.is_ok_and(|order| order.is_eq())
    }

    pub(super) fn is_signed_by(&self, issuer: &Self) -> bool {
        self.x509().verify(issuer.key()).unwrap_or(false)
    }

    /// The URN, as evidence in an error.
    pub(super) fn subject(&self) -> Box<Urn> {
        Box::new(self.urn().clone())
    }
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprint() == other.fingerprint()
    }
}

impl Eq for Certificate {}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Certificate({}, {})", self.urn(), self.fingerprint())
    }
}

impl Fingerprint {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(super) fn of(der: &[u8]) -> Self {
        Self(encoding::hex(&sha256(der)))
    }
}

impl From<String> for Fingerprint {
    fn from(hex: String) -> Self {
        Self(hex)
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

struct Parsed {
    x509: X509,
    der: Vec<u8>,
    fingerprint: Fingerprint,
    names: Names,
    not_before: Timestamp,
    not_after: Timestamp,
    key: PKey<Public>,
    key_id: String,
    extensions: Extensions,
}

impl Parsed {
    fn new(x509: X509, der: &[u8], names: Names) -> Option<Self> {
        let fields = der_values(der_members(der)?.first()?.value())?;
        // The sequences are the algorithm, the issuer, the validity, the subject and the key.
        let key_info = fields.iter().filter(|f| f.tag() == Tag::Sequence).nth(4)?;
        let (_padding, key_bits) = der_values(key_info.value())?
            .get(1)?
            .value()
            .split_first()?;
        let extensions = match fields.iter().find(|field| field.tag() == Extensions::TAG) {
            Some(list) => Extensions::read(list.value())?,
            None => Extensions::default(),
        };
        Some(Self {
            der: der.to_vec(),
            fingerprint: Fingerprint::of(der),
            names,
            not_before: encoding::timestamp(x509.not_before())?,
            not_after: encoding::timestamp(x509.not_after())?,
            key: x509.public_key().ok()?,
            key_id: encoding::hex(&sha1(key_bits)),
            extensions,
            x509,
        })
    }
}

struct Names {
    urn: Urn,
    uuid: Option<Uuid>,
    email: Option<String>,
}

impl Names {
    fn of(x509: &X509) -> Result<Self, CertificateError> {
        let names = x509.subject_alt_names().ok_or(CertificateError::NoUrn)?;
        let uris = || names.iter().filter_map(|name| name.uri());
        let mut urns = uris().filter_map(|uri| uri.parse::<Urn>().ok());
        let urn = urns.next().ok_or(CertificateError::NoUrn)?;
        if let Some(other) = urns.find(|other| *other != urn) {
            return Err(CertificateError::TwoUrns(urn.into(), other.into()));
        }
        Ok(Self {
            urn,
            uuid: uris().find_map(|uri| uri.strip_prefix("urn:uuid:")?.parse().ok()),
            email: names.iter().find_map(|name| name.email().map(Into::into)),
        })
    }
}

#[derive(Default)]
struct Extensions {
    ca: Option<bool>,
    unknown_critical: bool,
}

impl Extensions {
    const TAG: Tag = Tag::ContextSpecific {
        constructed: true,
        number: TagNumber(3),
    };

    fn read(list: &[u8]) -> Option<Self> {
        let is_true = |v: &der::asn1::AnyRef<'_>| v.tag() == Tag::Boolean && v.value() != [0];
        let mut found = Self::default();
        for extension in der_members(list)? {
            let parts = der_values(extension.value())?;
            match parts.first()?.value() {
                // 2.5.29.19, basic constraints.
                [0x55, 0x1d, 19] => {
                    let constraints = der_members(parts.last()?.value())?;
                    found.ca = Some(constraints.first().is_some_and(is_true));
                }
                // Key usage, alternative names, policies and extended key usage.
                [0x55, 0x1d, 15 | 17 | 32 | 37] => {}
                _ => found.unknown_critical |= parts.iter().any(is_true),
            }
        }
        Some(found)
    }
}
