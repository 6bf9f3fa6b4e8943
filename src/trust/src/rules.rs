//! The rules for one certificate, or for one certificate and its issuer.

use openssl::nid::Nid;
use openssl::pkey::Id;
use openssl::x509::{X509ExtendedKeyUsage, X509KeyUsage};
use tessera_model::time::Timestamp;

use super::cache::Validity;
use super::certificate::{Certificate, CertificateError};

/// Whether `issuer` may issue, with `cas_below` intermediates between it and the leaf.
pub(super) fn may_issue(issuer: &Certificate, cas_below: usize, is_root: bool) -> bool {
    let x509 = issuer.x509();
    // Old roots have no basic constraints. They count as CAs because the operator trusts them.
    issuer.ca_flag().unwrap_or(is_root)
        && x509.pathlen().is_none_or(|most| cas_below <= most as usize)
        && x509
            .key_usage()
            .is_none_or(|usage| usage.contains(X509KeyUsage::KEY_CERT_SIGN))
}

/// Refuses a certificate that its issuer made for other uses than calling a server. OpenSSL gives
/// no usage at all for one with a malformed or repeated extension.
pub(super) fn check_client(leaf: &Certificate) -> Result<(), CertificateError> {
    let calls = X509ExtendedKeyUsage::SSL_CLIENT | X509ExtendedKeyUsage::ANYEKU;
    let (basic, extended) = (leaf.x509().key_usage(), leaf.x509().extended_key_usage());
    if basic.is_none_or(|usage| usage.contains(X509KeyUsage::DIGITAL_SIGNATURE))
        && extended.is_none_or(|usage| usage.intersects(calls))
    {
        return Ok(());
    }
    Err(CertificateError::Unsupported {
        subject: leaf.subject(),
        flaw: "has key usages that rule out a TLS client, or a malformed extension",
    })
}

pub(super) fn check_issuer(
    subject: &Certificate,
    issuer: &Certificate,
    cas_below: usize,
    is_root: bool,
) -> Result<(), CertificateError> {
    let is_ca = may_issue(issuer, cas_below, is_root);
    let (subject, issuer) = (subject.subject(), issuer.subject());
    if !is_ca {
        Err(CertificateError::IssuerNotCa { subject, issuer })
    } else if !issuer.is("authority") {
        Err(CertificateError::IssuerNotAuthority { subject, issuer })
    } else if !issuer.namespace_holds(&subject) {
        Err(CertificateError::OutsideNamespace { subject, issuer })
    } else {
        Ok(())
    }
}

pub(super) fn check_dates(
    certificate: &Certificate,
    now: Timestamp,
) -> Result<(), CertificateError> {
    let (subject, Validity { from, until }) = (certificate.subject(), certificate.validity());
    if now < from {
        Err(CertificateError::NotYetValid { subject, at: from })
    } else if now >= until {
        Err(CertificateError::Expired { subject, at: until })
    } else {
        Ok(())
    }
}

/// Returns a flaw that the policy may allow, or an error for a flaw that is never allowed.
///
/// A root's own signature proves nothing, so its digest does not matter.
pub(super) fn weakness(
    certificate: &Certificate,
    is_root: bool,
) -> Result<Option<&'static str>, CertificateError> {
    let unsupported = |flaw| CertificateError::Unsupported {
        subject: certificate.subject(),
        flaw,
    };
    if certificate.has_unknown_critical_extension() {
        return Err(unsupported("has an unknown critical extension"));
    }
    let key = match (certificate.key().id(), certificate.key().bits()) {
        (Id::RSA, 1024..2048) => Some("has an RSA key of under 2048 bits"),
        (Id::RSA, 2048..) | (Id::EC, 256..) | (Id::ED25519, _) => None,
        _ => {
            return Err(unsupported(
                "has a key that is too short or of an unknown kind",
            ));
        }
    };
    let algorithm = certificate.x509().signature_algorithm().object().nid();
    let digest = match algorithm.signature_algorithms().map(|pair| pair.digest) {
        _ if is_root => None,
        _ if algorithm == Nid::RSASSAPSS => (!certificate.has_strong_pss_digest())
            .then_some("is signed with RSA-PSS over SHA-1 or another weak digest"),
        Some(Nid::MD5) => Some("is signed with MD5"),
        Some(Nid::SHA1) => Some("is signed with SHA-1"),
        // Ed25519 names no digest.
        Some(Nid::SHA224 | Nid::SHA256 | Nid::SHA384 | Nid::SHA512 | Nid::UNDEF) => None,
        _ => return Err(unsupported("is signed with an unknown digest")),
    };
    let version = (certificate.x509().version() < 2).then_some("is older than X.509 version 3");
    Ok(key.or(digest).or(version))
}
