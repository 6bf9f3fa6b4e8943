//! Finds a path from a certificate to a trusted root, and judges each step of it.
//!
//! OpenSSL checks the signatures, but its path validation is not used: it knows nothing of the
//! namespace rule, and refuses the version 1 roots and repeated serials that federations have.

use std::iter;

use openssl::nid::Nid;
use openssl::pkey::Id;
use openssl::x509::{X509ExtendedKeyUsage, X509KeyUsage};
use tessera_model::time::Timestamp;

use super::cache::Window;
use super::certificate::{Certificate, CertificateError};
use super::chain::Chain;
use super::roots::{Peer, Roots};

/// The most issuers tried for one certificate, whatever tangle of them is sent.
const MAX_STEPS: usize = 32;
/// The longest path, root included.
const MAX_PATH: usize = 8;

impl Roots {
    /// Validates `leaf`, taking intermediates but never roots from `pool`.
    pub(super) fn validate(
        &self,
        leaf: &Certificate,
        pool: &[&Certificate],
        now: Timestamp,
    ) -> Result<(Peer, Window), CertificateError> {
        let mut candidates: Vec<&Certificate> = self.anchors().collect();
        for certificate in self.own_issuers.iter().chain(pool.iter().copied()) {
            if !candidates.contains(&certificate) {
                candidates.push(certificate);
            }
        }
        let mut search = Search {
            roots: self,
            candidates: &candidates,
            now,
            steps_left: MAX_STEPS,
            fault: None,
        };
        let path = search.extend(vec![leaf]).ok_or_else(|| {
            let untrusted = || CertificateError::Untrusted(leaf.subject());
            search.fault.unwrap_or_else(untrusted)
        })?;
        let window = path
            .iter()
            .map(|c| Window::of(c))
            .fold(Window::ALWAYS, Window::and);
        let between = path.iter().skip(1).take(path.len().saturating_sub(2));
        let peer = Peer {
            chain: Chain::new(leaf.clone(), between.copied().cloned()),
            local: path.last() == Some(&&self.own_root),
        };
        Ok((peer, window))
    }

    pub(super) fn anchors(&self) -> impl Iterator<Item = &Certificate> {
        iter::once(&self.own_root).chain(&self.outside.roots)
    }

    fn is_revoked(&self, subject: &Certificate, issuer: Option<&Certificate>) -> bool {
        let by = |issuer| self.outside.revokes(subject, issuer);
        let holder = self.policy.enrolled.get(&subject.urn().key());
        // An intermediate that was added as a root still answers to the root above it.
        self.policy.revoked.contains(subject.fingerprint())
            || holder.is_some_and(|uuid| subject.uuid() != Some(*uuid))
            || issuer.map_or_else(|| self.anchors().any(by), by)
    }

    /// Judges a path whose signatures hold, from its leaf to its root.
    fn judge(&self, path: &[&Certificate], now: Timestamp) -> Result<(), CertificateError> {
        let local = path.last() == Some(&&self.own_root);
        for (height, subject) in path.iter().enumerate() {
            let issuer = path.get(height + 1);
            if let Some(issuer) = issuer {
                check_issuer(subject, issuer, height, height + 2 == path.len())?;
            }
            if !local && self.is_site_name(subject.urn()) {
                return Err(CertificateError::SiteNamespace(subject.subject()));
            }
            if self.is_revoked(subject, issuer.copied()) {
                return Err(CertificateError::Revoked(subject.subject()));
            }
            check_dates(subject, now)?;
            if let Some(flaw) = weakness(subject, issuer.is_none())?
                && !self.policy.allow_weak_certificates
            {
                let subject = subject.subject();
                return Err(CertificateError::Weak { subject, flaw });
            }
        }
        Ok(())
    }
}

/// A depth-first search. It backs up, since a renewed authority leaves two certificates with one
/// name and one key, of which only one may be good.
///
/// It climbs by names alone, and checks signatures from the root down. So it never works with a
/// key that a stranger chose, which can cost a thousand times the usual.
struct Search<'a> {
    roots: &'a Roots,
    candidates: &'a [&'a Certificate],
    now: Timestamp,
    steps_left: usize,
    /// What was wrong with the first path that reached a root.
    fault: Option<CertificateError>,
}

impl<'a> Search<'a> {
    fn extend(&mut self, path: Vec<&'a Certificate>) -> Option<Vec<&'a Certificate>> {
        let top = *path.last()?;
        if self.roots.anchors().any(|root| root == top) {
            let mut downwards = path.array_windows().rev();
            if !downwards.all(|[subject, issuer]| subject.is_signed_by(issuer)) {
                return None;
            }
            let Err(fault) = self.roots.judge(&path, self.now) else {
                return Some(path);
            };
            self.fault.get_or_insert(fault);
            return None;
        }
        if path.len() == MAX_PATH {
            return None;
        }
        self.candidates.iter().find_map(|issuer| {
            if path.contains(issuer) || !top.names_as_issuer(issuer) {
                return None;
            }
            self.steps_left = self.steps_left.checked_sub(1)?;
            self.extend([path.as_slice(), &[*issuer]].concat())
        })
    }
}

/// Whether `issuer` may issue, with `cas_below` intermediates between it and the leaf.
pub(super) fn may_issue(issuer: &Certificate, cas_below: usize, is_root: bool) -> bool {
    let x509 = issuer.x509();
    // Old roots have no basic constraints; the operator's trust stands in for them.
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

fn check_issuer(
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

fn check_dates(certificate: &Certificate, now: Timestamp) -> Result<(), CertificateError> {
    let (subject, Window { from, until }) = (certificate.subject(), Window::of(certificate));
    if now < from {
        Err(CertificateError::NotYetValid { subject, at: from })
    } else if now >= until {
        Err(CertificateError::Expired { subject, at: until })
    } else {
        Ok(())
    }
}

/// A flaw that policy may forgive; an error for one that it may not.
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
