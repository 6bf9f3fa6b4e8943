//! The trusted roots, which decide the federations that this site accepts.

use std::sync::Arc;

use tessera_model::user::{Revocation, User};
use tessera_store::Store;
use tessera_support::blocking;
use tessera_support::config::Settings;
use tessera_trust as trust;
use tessera_trust::{Entry, FolderError, Identity, Policy, Roots, Site, TrustFolder};

use super::Authority;
use crate::access::{Admin, Principal};
use crate::{Error, Invalid, Result};

impl Authority {
    /// Adds the roots and CRLs in a file. They apply from the next call.
    pub fn add_trust(&self, admin: &Admin, file: &[u8]) -> Result<Vec<Entry>> {
        admin.may_issue_secrets()?;
        let added = blocking(|| self.trust_folder.add(&self.keys, file)).map_err(refusal)?;
        self.reload_roots()?;
        self.site
            .audit(added.iter().map(|entry| describe("added", entry)))?;
        Ok(added)
    }

    pub fn remove_trust(&self, _: &Admin, name: &str) -> Result<Vec<Entry>> {
        let removed = blocking(|| self.trust_folder.remove(name)).map_err(refusal)?;
        self.reload_roots()?;
        self.site
            .audit(removed.iter().map(|entry| describe("removed", entry)))?;
        Ok(removed)
    }

    pub fn trusted(&self, _: &Admin) -> Result<Vec<Entry>> {
        self.trust_folder.list().map_err(refusal)
    }

    /// Exports the built-in Clearinghouse's certificate and key, so that a client can call as it.
    pub fn clearinghouse_identity(&self, admin: &Admin) -> Result<Identity> {
        admin.may_issue_secrets()?;
        self.site
            .audit(["exported the Clearinghouse's key".to_owned()])?;
        Ok(self.keys.clearinghouse().export()?)
    }

    /// What a credential says, and whether this aggregate would accept it.
    pub fn inspect_credential(&self, _: &Principal, document: &str) -> trust::Report {
        blocking(|| trust::inspect(&self.roots(), document, self.site.now()))
    }

    pub(super) fn roots(&self) -> Arc<Roots> {
        self.roots.load_full()
    }

    /// If any file of the trust folder cannot be read, the roots stay as they were.
    pub(crate) fn reload_roots(&self) -> Result<()> {
        // Reloads are serialised, so that an older result never replaces a newer one.
        let _lock = self.reloading_roots.lock();
        let roots = load_roots(
            &self.site.store,
            &self.site.settings(),
            &self.keys,
            &self.trust_folder,
        )?;
        self.roots.store(Arc::new(roots));
        Ok(())
    }

    /// Applies a change to the users. This reads no file, so a damaged file cannot block a
    /// revocation.
    pub(super) fn reload_policy(&self) -> Result<()> {
        let _lock = self.reloading_roots.lock();
        let roots = self
            .roots()
            .under(policy(&self.site.store, &self.site.settings())?);
        self.roots.store(Arc::new(roots));
        Ok(())
    }
}

pub(super) fn load_roots(
    store: &Store,
    settings: &Settings,
    site: &Site,
    folder: &TrustFolder,
) -> Result<Roots> {
    Roots::load(site, folder, policy(store, settings)?).map_err(refusal)
}

fn policy(store: &Store, settings: &Settings) -> Result<Policy> {
    let revocations = store.read(|view| view.scan::<Revocation>(""))?;
    let users = store.read(|view| view.scan::<User>(""))?;
    Ok(Policy {
        allow_weak_certificates: settings.trust.allow_weak_certificates,
        revoked: revocations
            .iter()
            .map(|revocation| revocation.fingerprint.clone().into())
            .collect(),
        enrolled: users.iter().map(|it| (it.urn.key(), it.uuid)).collect(),
    })
}

fn describe(verb: &str, entry: &Entry) -> String {
    match entry {
        Entry::Root { urn, .. } => format!("{verb} trusted root {urn} {}", entry.fingerprint()),
        Entry::Crl { .. } => format!("{verb} CRL {}", entry.fingerprint()),
    }
}

fn refusal(error: FolderError) -> Error {
    Invalid::Trust(error).into()
}
