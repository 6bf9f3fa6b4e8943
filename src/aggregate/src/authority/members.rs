//! The operations by which enrolled users manage their own SSH keys and their slices' members.

use std::sync::Arc;

use tessera_model::registration::Description;
use tessera_model::ssh_key::SshKey;
use tessera_model::urn::Urn;
use tessera_model::user::User;
use tessera_support::telemetry::call;
use tessera_trust::Peer;

use super::Authority;
use super::users::check_key_count;
use crate::access::{Action, CallerCredentials, Principal, Resource, authorize};
use crate::{Conflict, Invalid, Result};

impl Authority {
    /// The caller, or the user that it proves it speaks for.
    pub fn acting_user(&self, presented: &CallerCredentials) -> Result<Peer> {
        let CallerCredentials {
            peer,
            credentials,
            speaking_for,
        } = presented;
        let roots = self.roots();
        let user = roots.acting_user(peer, credentials, speaking_for.as_ref(), self.site.now())?;
        call::record_user(user.urn());
        Ok(user)
    }

    /// Everyone who is enrolled and not revoked. Enrolled users may look each other up.
    pub fn members(&self, _: &Principal) -> Result<Vec<Arc<User>>> {
        let mut users = self.site.store.read(|view| view.scan::<User>(""))?;
        users.retain(|user| user.revoked.is_none());
        Ok(users)
    }

    /// Adds to the keys that tools put on a user's new nodes. At least one must be new.
    pub async fn add_keys(&self, by: &Principal, owner: &Urn, mut new: Vec<SshKey>) -> Result<()> {
        self.edit_keys(by, owner, |keys| {
            let known = Vec::from_iter(keys.iter().map(SshKey::blob));
            new.retain(|key| !known.contains(&key.blob()));
            if new.is_empty() {
                return Err(Conflict::KeyExists.into());
            }
            keys.extend(new);
            check_key_count(known.len(), keys.len())
        })
        .await
    }

    /// Removes one of the caller's keys. Nodes that already have it keep it.
    pub async fn remove_key(&self, by: &Principal, key: &SshKey) -> Result<()> {
        self.edit_keys(by, by.urn(), |keys| {
            keys.retain(|known| known != key);
            Ok(())
        })
        .await
    }

    /// Adds and removes a slice's members in one transaction. The creator cannot be removed.
    pub async fn change_members(
        &self,
        by: &Principal,
        slice: &Urn,
        added: &[Urn],
        removed: &[Urn],
    ) -> Result<()> {
        let enrolled = |urn: &Urn| Ok(self.user(by, &urn.to_string())?.urn.clone());
        let added = added.iter().map(enrolled).collect::<Result<Vec<Urn>>>()?;
        self.edit_registration(by, slice, |slice| {
            if removed.contains(&slice.creator) {
                return Err(Invalid::RemovesCreator(slice.creator.clone().into()).into());
            }
            slice.members.retain(|member| !removed.contains(member));
            for member in added {
                if !slice.members.contains(&member) {
                    slice.members.push(member);
                }
            }
            Ok(())
        })
        .await
    }

    pub async fn describe_slice(
        &self,
        by: &Principal,
        slice: &Urn,
        text: Description,
    ) -> Result<()> {
        self.edit_registration(by, slice, |slice| {
            slice.description = text;
            Ok(())
        })
        .await
    }

    async fn edit_keys(
        &self,
        by: &Principal,
        owner: &Urn,
        edit: impl FnOnce(&mut Vec<SshKey>) -> Result<()>,
    ) -> Result<()> {
        authorize(by, Action::ActAsOwner, Resource::User(owner))?;
        let name = owner.to_string();
        self.site
            .commit(|txn| self.write_user(txn, &name, |_, user| edit(&mut user.keys)))
            .await
            .map(drop)
    }
}
