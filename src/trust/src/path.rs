//! Finds a path from a certificate to a trusted root, and validates each step of it.
//!
//! OpenSSL checks the signatures, but its path validation is not used: it knows nothing of the
//! namespace rule, and refuses the version 1 roots and repeated serials that federations have.

use openssl::sha::Sha256;
use tessera_model::time::Timestamp;

use super::cache::Validity;
use super::certificate::{Certificate, CertificateError};
use super::chain::Chain;
use super::roots::Roots;
use super::rules::{check_client, check_dates, check_issuer, weakness};
use super::verified::Peer;

/// The most issuers that are tried for one certificate, however many a client sends.
const MAX_STEPS: usize = 32;
/// The longest path, root included.
const MAX_PATH: usize = 8;

impl Roots {
    /// Validates the chain of a TLS client, which has proved that it holds the leaf's key.
    pub fn authenticate(&self, chain: &Chain, now: Timestamp) -> Result<Peer, CertificateError> {
        let mut key = Sha256::new();
        for certificate in chain.iter() {
            key.update(certificate.fingerprint().as_str().as_bytes());
        }
        self.peers.get_or_verify(key.finish(), now, || {
            let pool: Vec<_> = chain.iter().collect();
            let validated = self.validate(chain.leaf(), &pool, now)?;
            check_client(chain.leaf()).map(|()| validated)
        })
    }

    /// Validates `leaf`, taking intermediates but never roots from `pool`.
    pub(super) fn validate(
        &self,
        leaf: &Certificate,
        pool: &[&Certificate],
        now: Timestamp,
    ) -> Result<(Peer, Validity), CertificateError> {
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
            error: None,
        };
        let path = search.extend(vec![leaf]).ok_or_else(|| {
            let untrusted = || CertificateError::Untrusted(leaf.subject());
            search.error.unwrap_or_else(untrusted)
        })?;
        let validity = path
            .iter()
            .map(|c| c.validity())
            .fold(Validity::ALWAYS, Validity::intersect);
        let intermediates = path.iter().skip(1).take(path.len().saturating_sub(2));
        let peer = Peer {
            chain: Chain::new(leaf.clone(), intermediates.copied().cloned()),
            local: path.last() == Some(&&self.own_root),
        };
        Ok((peer, validity))
    }

    fn is_revoked(&self, subject: &Certificate, issuer: Option<&Certificate>) -> bool {
        let by = |issuer| self.outside.revokes(subject, issuer);
        let holder = self.policy.enrolled.get(&subject.urn().key());
        // An intermediate that was added as a root can still be revoked by the root above it.
        self.policy.revoked.contains(subject.fingerprint())
            || holder.is_some_and(|uuid| subject.uuid() != Some(*uuid))
            || issuer.map_or_else(|| self.anchors().any(by), by)
    }

    /// Checks a path from its leaf to its root. Its signatures are already verified.
    fn check_path(&self, path: &[&Certificate], now: Timestamp) -> Result<(), CertificateError> {
        let local = path.last() == Some(&&self.own_root);
        for (index, subject) in path.iter().enumerate() {
            let issuer = path.get(index + 1);
            if let Some(issuer) = issuer {
                check_issuer(subject, issuer, index, index + 2 == path.len())?;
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

/// A depth-first search. It backtracks, because a renewed authority leaves two certificates with
/// the same name and key, of which only one may be valid.
///
/// The search builds a path by names alone, and then checks signatures from the root down. So it
/// never uses a key that an untrusted client chose, which can cost a thousand times the usual.
struct Search<'a> {
    roots: &'a Roots,
    candidates: &'a [&'a Certificate],
    now: Timestamp,
    steps_left: usize,
    /// What was wrong with the first path that reached a root.
    error: Option<CertificateError>,
}

impl<'a> Search<'a> {
    fn extend(&mut self, path: Vec<&'a Certificate>) -> Option<Vec<&'a Certificate>> {
        let top = *path.last()?;
        if self.roots.anchors().any(|root| root == top) {
            let mut downwards = path.array_windows().rev();
            if !downwards.all(|[subject, issuer]| subject.is_signed_by(issuer)) {
                return None;
            }
            let Err(error) = self.roots.check_path(&path, self.now) else {
                return Some(path);
            };
            self.error.get_or_insert(error);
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
