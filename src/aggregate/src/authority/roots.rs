//! Which federations this site trusts.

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
    /// Trusts the roots, and honours the CRLs, in a file, from the next call on.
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

    /// The built-in Clearinghouse's certificate and key, with which to call as it.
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

    pub(crate) fn roots(&self) -> Arc<Roots> {
        self.roots.load_full()
    }

    /// If any file of the trust folder cannot be read, the roots stay as they were.
    pub(crate) fn reload_roots(&self) -> Result<()> {
        // One at a time, so that an older reading never replaces a newer one.
        let _alone = self.reloading_roots.lock();
        let roots = load_roots(
            &self.site.store,
            &self.site.settings(),
            &self.keys,
            &self.trust_folder,
        )?;
        self.roots.store(Arc::new(roots));
        Ok(())
    }

    /// Takes up a change to the users. It reads no file, so a damaged one stops no revocation.
    pub(crate) fn reload_policy(&self) -> Result<()> {
        let _alone = self.reloading_roots.lock();
        let roots = self
            .roots()
            .under(policy(&self.site.store, &self.site.settings())?);
        self.roots.store(Arc::new(roots));
        Ok(())
    }
}

pub(crate) fn load_roots(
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
