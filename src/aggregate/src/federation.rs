//! Which federations this site trusts.

use std::sync::Arc;

use tessera_model::user::{Revocation, User};
use tessera_store::Store;
use tessera_support::config::Settings;
use tessera_trust::{
    self as trust, Entry, FolderError, Identity, Policy, Roots, Site, TrustFolder,
};

use super::access::Admin;
use super::{Aggregate, Error, Invalid, Result};

impl Aggregate {
    /// Trusts the roots, and honours the CRLs, in a file, from the next call on.
    pub fn add_trust(&self, admin: &Admin, file: &[u8]) -> Result<Vec<Entry>> {
        admin.sign_in().require_no_token()?;
        let added = super::blocking(|| self.trust_folder.add(&self.site, file)).map_err(refusal)?;
        self.reload_roots()?;
        self.audit(added.iter().map(|entry| describe("added", entry)))?;
        Ok(added)
    }

    pub fn remove_trust(&self, _: &Admin, name: &str) -> Result<Vec<Entry>> {
        let removed = super::blocking(|| self.trust_folder.remove(name)).map_err(refusal)?;
        self.reload_roots()?;
        self.audit(removed.iter().map(|entry| describe("removed", entry)))?;
        Ok(removed)
    }

    pub fn trusted(&self, _: &Admin) -> Result<Vec<Entry>> {
        self.trust_folder.list().map_err(refusal)
    }

    /// The built-in Clearinghouse's certificate and key, with which to call as it.
    pub fn clearinghouse_identity(&self, admin: &Admin) -> Result<Identity> {
        admin.sign_in().require_no_token()?;
        self.audit(["exported the Clearinghouse's key".to_owned()])?;
        Ok(self.site.clearinghouse().export()?)
    }

    /// What a credential says, and whether this aggregate would accept it.
    pub fn inspect_credential(&self, document: &str) -> trust::Report {
        super::blocking(|| trust::inspect(&self.roots(), document, self.now()))
    }

    pub(super) fn roots(&self) -> Arc<Roots> {
        Arc::clone(&self.roots.read())
    }

    /// If any file of the trust folder cannot be read, the roots stay as they were.
    pub fn reload_roots(&self) -> Result<()> {
        // One at a time, so that an older reading never replaces a newer one.
        let _alone = self.reloading_roots.lock();
        let roots = load_roots(&self.store, &self.settings, &self.site, &self.trust_folder)?;
        *self.roots.write() = Arc::new(roots);
        Ok(())
    }

    /// Takes up a change to the users. It reads no file, so a damaged one stops no revocation.
    pub(super) fn reload_policy(&self) -> Result<()> {
        let _alone = self.reloading_roots.lock();
        let roots = self.roots().under(policy(&self.store, &self.settings)?);
        *self.roots.write() = Arc::new(roots);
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
