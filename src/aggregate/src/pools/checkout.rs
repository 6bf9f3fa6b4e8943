//! Checks VMs out of pools. A call gets all the VMs that it asks for, or none.

use std::collections::BTreeMap;
use std::sync::Arc;

use tessera_model::account::{Account, Login};
use tessera_model::pool::{Holder, Lease, Queue, QueueEntry, Vm, VmState};
use tessera_model::status::Status;
use tessera_model::urn::Urn;
use tessera_model::user::User;
use tessera_store::View;
use tessera_support::config::Settings;

use super::config::{find_pool, resolve_pools};
use super::{PoolInput, Pools, find, holder, require_sign_in};
use crate::access::Principal;
use crate::site::draft::Changes;
use crate::site::slices::slice_numbered;
use crate::site::vms::set_state;
use crate::{Effect, Invalid, Result, Shortage};

const MAX_COUNT: u32 = 100;

impl Pools {
    /// Takes `count` ready VMs for each name, which may be an alias. Returns their names.
    pub async fn check_out(
        &self,
        caller: Option<&Principal>,
        wanted: BTreeMap<String, u32>,
    ) -> Result<BTreeMap<String, Vec<String>>> {
        let settings = self.site.settings();
        let pools = resolve_pools(&settings, wanted.keys())?;
        if !wanted.values().all(|count| (1..=MAX_COUNT).contains(count)) {
            return Err(Invalid::from(PoolInput::Count(MAX_COUNT)).into());
        }
        require_sign_in(caller, settings.vmpooler.anonymous_checkout)?;
        let holder = holder(caller);

        // Names with the fewest pools choose first, so that an alias does not empty another's.
        let mut lines: Vec<_> = wanted.into_iter().zip(pools).collect();
        lines.sort_by_key(|(_, pools)| pools.len());
        self.site
            .transact(Effect::Real, |changes| {
                let mut taken = BTreeMap::new();
                for ((asked, count), pools) in lines {
                    let mut names = Vec::new();
                    for pool in pools {
                        for vm in self.ready_vms(
                            changes.txn,
                            changes.settings,
                            &pool,
                            count as usize - names.len(),
                        )? {
                            self.hand_over(changes, &vm, &holder)?;
                            names.push(vm.name.clone());
                        }
                    }
                    if names.len() < count as usize {
                        return Err(Shortage::Pool {
                            pool: asked,
                            wanted: count,
                            ready: names.len(),
                        }
                        .into());
                    }
                    taken.insert(asked, names);
                }
                Ok(taken)
            })
            .await
    }

    /// Transfers a booted VM to its holder, adds their keys, and starts a lease of the pool's
    /// lifetime.
    pub(super) fn hand_over(
        &self,
        changes: &mut Changes<'_, '_>,
        vm: &Vm,
        holder: &Holder,
    ) -> Result<()> {
        let hours = find_pool(changes.txn, changes.settings, &vm.pool)?.lifetime_hours;
        let lease = Lease {
            holder: holder.clone(),
            start: self.site.now(),
            hours,
        };
        let (owner, accounts) = (
            self.owner_for(holder)?,
            accounts_for(changes.txn, changes.settings, holder)?,
        );
        changes.edit(&self.site.managed_slice_urn(&vm.name)?, &owner, |draft| {
            draft.slice.owner = owner.clone();
            draft
                .slice
                .slivers
                .iter_mut()
                .for_each(|sliver| sliver.renew(lease.end()));
            draft.add_accounts(accounts)
        })?;
        set_state(changes.txn, vm, VmState::Running(lease)).map(drop)
    }

    /// Anonymous callers share one user's limits.
    pub(super) fn owner_for(&self, holder: &Holder) -> Result<Urn> {
        match &holder.user {
            Some(user) => Ok(user.clone()),
            None => Ok(self
                .site
                .managed_slice_urn("any")?
                .sibling("user", "anonymous")),
        }
    }

    /// The status of a VM's node, and the error if it has failed.
    pub(super) fn vm_status(&self, view: &View<'_>, vm: &Vm) -> Result<(Status, Option<String>)> {
        let Some(slice) = slice_numbered(view, vm.slice)? else {
            return Ok((Status::NotReady, None));
        };
        let status = self.slices.status_of(slice);
        Ok((
            status.summary().unwrap_or(Status::Changing),
            status.first_error(),
        ))
    }

    /// Up to `count` of a pool's VMs that accept logins now and match its current recipe.
    fn ready_vms(
        &self,
        view: &View<'_>,
        settings: &Settings,
        pool: &str,
        count: usize,
    ) -> Result<Vec<Arc<Vm>>> {
        let (prefix, recipe) = (
            Queue::Ready.prefix(Some(pool)),
            find_pool(view, settings, pool)?.recipe,
        );
        let mut found = Vec::new();
        // The first few entries almost always suffice, so the rest are read only if they do not.
        for depth in [count, usize::MAX] {
            found.clear();
            for entry in view.first::<QueueEntry>(&prefix, depth)? {
                let vm = find(view, &entry.vm)?;
                if found.len() < count
                    && vm.spec == recipe
                    && self.vm_status(view, &vm)?.0 == Status::Ready
                {
                    found.push(vm);
                }
            }
            if found.len() == count {
                break;
            }
        }
        Ok(found)
    }
}

/// The holder's own login, and `root`, which is the one that vmpooler's clients use.
fn accounts_for(view: &View<'_>, settings: &Settings, holder: &Holder) -> Result<Vec<Account>> {
    let keys = match &holder.user {
        Some(urn) => view
            .get::<User>(&urn.key())?
            .map(|user| user.keys.clone())
            .unwrap_or_default(),
        None => settings.vmpooler.anonymous_keys.clone(),
    };
    let logins = holder
        .user
        .iter()
        .map(Login::for_user)
        .chain([Login::root()]);
    Ok(logins
        .map(|login| Account {
            login,
            user: holder.user.clone(),
            keys: keys.clone(),
        })
        .collect())
}
