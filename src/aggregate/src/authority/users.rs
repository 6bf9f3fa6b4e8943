//! Enrols, renews and revokes users.

use std::sync::Arc;

use argon2::{Argon2, PasswordHasher};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use tessera_model::account::Account;
use tessera_model::slice::Slice;
use tessera_model::ssh_key::SshKey;
use tessera_model::urn::Urn;
use tessera_model::user::{Group, Revocation, User, is_group_name, is_user_name};
use tessera_store::{Txn, View};
use tessera_support::blocking;
use tessera_trust::{Chain, Identity};
use uuid::Uuid;

use super::{Authority, tokens};
use crate::access::{Admin, Principal};
use crate::limits::MAX_KEYS;
use crate::site::draft::{Changes, Effect};
use crate::site::volumes;
use crate::{Conflict, Error, Invalid, Missing, Result};

/// The group of a user who is put in none.
const DEFAULT_GROUP: &str = "users";

pub struct NewUser {
    pub name: String,
    pub admin: bool,
    pub groups: Vec<String>,
    pub keys: Vec<SshKey>,
}

/// A user with their secrets, which are handed over once and not kept.
pub struct Enrolment {
    pub user: Arc<User>,
    pub identity: Identity,
    pub password: String,
}

impl Authority {
    pub async fn add_user(&self, by: &Admin, new: NewUser) -> Result<Enrolment> {
        by.may_issue_secrets()?;
        let NewUser {
            name,
            admin,
            mut groups,
            keys,
        } = new;
        if !is_user_name(&name) {
            return Err(Invalid::UserName(name).into());
        }
        if let Some(bad) = groups.iter().find(|group| !is_group_name(group)) {
            return Err(Invalid::GroupName(bad.clone()).into());
        }
        check_key_count(0, keys.len())?;
        if groups.is_empty() {
            groups.push(DEFAULT_GROUP.to_owned());
        }
        let uuid = Uuid::new_v4();
        let secrets = blocking(|| self.make_secrets(&name, uuid))?;
        let leaf = secrets.identity.chain.leaf();

        let user = self.site.apply(Effect::Real, |changes| {
            let txn = &mut *changes.txn;
            if txn.get::<User>(&leaf.urn().key())?.is_some() {
                return Err(Conflict::UserExists(name).into());
            }
            let user = User {
                urn: leaf.urn().clone(),
                uuid,
                number: txn.next("user")?,
                admin,
                groups: groups
                    .into_iter()
                    .map(|name| group(txn, name))
                    .collect::<Result<_>>()?,
                email: leaf.email().unwrap_or_default().to_owned(),
                certificate: secrets.identity.chain.to_pem(),
                fingerprints: vec![leaf.fingerprint().to_string()],
                keys,
                password_hash: secrets.password_hash,
                created: self.site.now(),
                revoked: None,
            };
            Ok(txn.put(user)?)
        })?;
        self.reload_policy()?;
        self.site.store.durable().await?;
        Ok(Enrolment {
            user,
            identity: secrets.identity,
            password: secrets.password,
        })
    }

    /// Gives a user a new key, certificate and password, and adds `keys` to their SSH keys. This
    /// also lets a revoked user back in; their old certificates stay revoked.
    pub async fn renew_user(
        &self,
        admin: &Admin,
        name: &str,
        keys: Vec<SshKey>,
    ) -> Result<Enrolment> {
        admin.may_issue_secrets()?;
        let known = self.site.store.read(|view| self.find_user(view, name))?;
        let secrets = blocking(|| self.make_secrets(known.urn.name(), known.uuid))?;
        let chain = &secrets.identity.chain;
        check_key_count(0, keys.len())?;
        let blobs = Vec::from_iter(keys.iter().map(SshKey::blob));
        let add_keys = |had: &mut Vec<SshKey>| {
            had.retain(|key| !blobs.contains(&key.blob()));
            had.extend(keys.iter().cloned());
        };
        let renew = |_: &mut Txn<'_>, user: &mut User| {
            user.certificate = chain.to_pem();
            user.fingerprints
                .push(chain.leaf().fingerprint().to_string());
            user.password_hash = secrets.password_hash;
            user.revoked = None;
            let before = user.keys.len();
            add_keys(&mut user.keys);
            check_key_count(before, user.keys.len())
        };
        let user = self
            .site
            .transact(Effect::Real, |changes| {
                changes.edit_accounts(|account| {
                    if account.user.as_ref() == Some(&known.urn) {
                        add_keys(&mut account.keys);
                    }
                })?;
                self.write_user(changes.txn, name, renew)
            })
            .await?;
        Ok(Enrolment {
            user,
            identity: secrets.identity,
            password: secrets.password,
        })
    }

    /// Revokes all of a user's certificates and tokens, from the next call on. Their SSH keys are
    /// deleted and their NFS paths are replaced, so that renewing the user does not restore those.
    pub async fn revoke_user(&self, admin: &Admin, name: &str) -> Result<Arc<User>> {
        let at = self.site.now();
        let revoke = |txn: &mut Txn<'_>, user: &mut User| {
            user.revoked = Some(at);
            user.keys.clear();
            tokens::remove_all(txn, &user.urn)?;
            volumes::rotate_keys(txn, &user.urn)?;
            for fingerprint in std::mem::take(&mut user.fingerprints) {
                txn.put(Revocation { fingerprint, at })?;
            }
            Ok(())
        };
        let user = self.site.apply(Effect::Real, |changes| {
            let user = self.find_user(changes.txn, name)?;
            let blobs: Vec<Vec<u8>> = user.keys.iter().map(SshKey::blob).collect();
            changes.edit_accounts(|account| {
                let is_theirs = account.user.as_ref() == Some(&user.urn);
                account
                    .keys
                    .retain(|key| !is_theirs && !blobs.contains(&key.blob()));
            })?;
            self.write_user(changes.txn, name, revoke)
        })?;
        tracing::info!(user = %user.urn, by = %admin.urn(), "revoked a user");
        self.reload_policy()?;
        self.site.store.durable().await?;
        Ok(user)
    }

    pub fn users(&self, _: &Admin) -> Result<Vec<Arc<User>>> {
        Ok(self.site.store.read(|view| view.scan(""))?)
    }

    /// An enrolled user by their name or URN. Enrolled users may look each other up.
    pub fn user(&self, _: &Principal, name: &str) -> Result<Arc<User>> {
        self.site.store.read(|view| self.find_user(view, name))
    }

    /// A slice's accounts, except those of revoked users. A slice has none while its federation is
    /// not trusted.
    pub(crate) fn admitted_accounts(&self, slice: &Slice) -> Vec<Account> {
        if !self.roots().covers(&slice.urn) {
            return Vec::new();
        }
        let is_revoked = |urn: &Urn| match self.site.store.read(|view| view.get::<User>(&urn.key()))
        {
            Ok(user) => user.is_some_and(|user| user.revoked.is_some()),
            Err(_) => true,
        };
        slice
            .accounts
            .iter()
            .filter(|account| !account.user.as_ref().is_some_and(is_revoked))
            .cloned()
            .collect()
    }

    /// A user's certificate, as bare base64.
    pub fn gid(certificate: &str) -> Result<String> {
        Ok(Chain::parse(certificate)
            .map_err(Error::internal)?
            .leaf()
            .gid())
    }

    pub(super) fn write_user(
        &self,
        txn: &mut Txn<'_>,
        name: &str,
        edit: impl FnOnce(&mut Txn<'_>, &mut User) -> Result<()>,
    ) -> Result<Arc<User>> {
        let mut user = Arc::unwrap_or_clone(self.find_user(txn, name)?);
        edit(txn, &mut user)?;
        Ok(txn.put(user)?)
    }

    pub(super) fn active_user(&self, name: &str) -> Result<Option<Arc<User>>> {
        if !is_user_name(name) {
            return Ok(None);
        }
        match self.site.store.read(|view| self.find_user(view, name)) {
            Ok(user) => Ok(user.revoked.is_none().then_some(user)),
            Err(Error::Missing(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(super) fn find_user(&self, view: &View<'_>, name: &str) -> Result<Arc<User>> {
        let urn = name
            .parse()
            .unwrap_or_else(|_| self.keys.slice_authority().urn().sibling("user", name));
        let user = view.get::<User>(&Urn::key(&urn))?;
        user.ok_or_else(|| Missing::User(name.chars().take(128).collect()).into())
    }

    fn make_secrets(&self, name: &str, uuid: Uuid) -> Result<Secrets> {
        let identity = self.keys.issue_user(name, uuid, None, self.site.now())?;
        let mut random = [0; 18];
        openssl::rand::rand_bytes(&mut random).map_err(Error::internal)?;
        let password = URL_SAFE_NO_PAD.encode(random);
        let hash = Argon2::default().hash_password(password.as_bytes());
        let password_hash = hash
            .map_err(|error| Error::internal(error.to_string()))?
            .to_string();
        Ok(Secrets {
            identity,
            password,
            password_hash,
        })
    }
}

impl Changes<'_, '_> {
    /// Passes every account of every slice through `edit`, and saves the slices that it changes.
    fn edit_accounts(&mut self, edit: impl Fn(&mut Account)) -> Result<()> {
        for slice in self.txn.scan::<Slice>("")? {
            let mut accounts = slice.accounts.clone();
            accounts.iter_mut().for_each(&edit);
            if accounts != slice.accounts {
                self.edit(&slice.urn, &slice.owner, |draft| {
                    draft.slice.accounts = accounts;
                    Ok(())
                })?;
            }
        }
        Ok(())
    }
}

struct Secrets {
    identity: Identity,
    password: String,
    password_hash: String,
}

/// Refuses to take a user past the keys that a slice's account can have. The first release did not,
/// so a user may already have more.
pub(super) fn check_key_count(before: usize, after: usize) -> Result<()> {
    if after > before.max(MAX_KEYS) {
        return Err(Invalid::TooManyUserKeys(MAX_KEYS).into());
    }
    Ok(())
}

/// The group of this name, which is made and numbered when it is first used.
fn group(txn: &mut Txn<'_>, name: String) -> Result<Group> {
    let group = match txn.get::<Group>(&name)? {
        Some(known) => known,
        None => {
            let number = txn.next("group")?;
            txn.put(Group { name, number })?
        }
    };
    Ok(Group::clone(&group))
}
