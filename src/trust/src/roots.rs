//! Everything that is trusted, as one immutable snapshot.
//!
//! A change of roots, CRLs or policy makes a new snapshot. The caches are part of the snapshot, so
//! no cached result outlives the roots, CRLs and policy that it depends on.

use std::collections::{HashMap, HashSet};
use std::iter;
use std::sync::Arc;

use tessera_model::urn::Urn;
use uuid::Uuid;

use super::cache::Cache;
use super::certificate::{Certificate, Fingerprint};
use super::folder::{Contents, FolderError, TrustFolder};
use super::site::Site;
use super::verified::{Peer, Verified};

const CACHE_SIZE: usize = 1024;

pub struct Roots {
    pub(super) own_root: Certificate,
    /// Completes the chain of a local client that sends only its leaf.
    pub(super) own_issuers: Vec<Certificate>,
    pub(super) outside: Arc<Contents>,
    pub(super) policy: Policy,
    pub(super) credentials: Cache<Arc<Verified>>,
    pub(super) peers: Cache<Peer>,
}

#[derive(Clone, Debug, Default)]
pub struct Policy {
    /// Accept RSA-1024 keys, SHA-1 and MD5 signatures, and version 1 certificates.
    pub allow_weak_certificates: bool,
    /// Certificates that this site's administrator has revoked.
    pub revoked: HashSet<Fingerprint>,
    /// Each enrolled user's UUID, by the key of their URN. A certificate with another UUID belongs
    /// to an earlier holder of the name, of whom a restored site has no record.
    pub enrolled: HashMap<String, Uuid>,
}

impl Roots {
    pub fn load(site: &Site, folder: &TrustFolder, policy: Policy) -> Result<Self, FolderError> {
        Ok(Self {
            own_root: site.root().clone(),
            own_issuers: site.issuers().cloned().collect(),
            outside: Arc::new(folder.read()?),
            policy,
            credentials: Cache::new(CACHE_SIZE),
            peers: Cache::new(CACHE_SIZE),
        })
    }

    /// The same roots and CRLs under another policy.
    pub fn under(&self, policy: Policy) -> Self {
        Self {
            own_root: self.own_root.clone(),
            own_issuers: self.own_issuers.clone(),
            outside: Arc::clone(&self.outside),
            policy,
            credentials: Cache::new(CACHE_SIZE),
            peers: Cache::new(CACHE_SIZE),
        }
    }

    /// Whether any root's namespace holds this name.
    pub fn covers(&self, urn: &Urn) -> bool {
        self.anchors().any(|root| root.urn().namespace_holds(urn))
    }

    pub(super) fn anchors(&self) -> impl Iterator<Item = &Certificate> {
        iter::once(&self.own_root).chain(&self.outside.roots)
    }

    pub(super) fn is_site_name(&self, urn: &Urn) -> bool {
        self.own_root.urn().namespace_holds(urn)
    }
}
