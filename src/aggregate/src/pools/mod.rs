//! Pools of VMs that are booted ahead of demand.
//!
//! A VM's record and its slice always change in one transaction, so the VM ends with its slice,
//! whether by expiry or through any API. The [`controller`] makes VMs, waits for them to boot and
//! fills orders in the background.

mod backoff;
mod checkout;
mod config;
mod controller;
mod orders;
mod reports;
mod vms;

use std::sync::Arc;

use tessera_model::pool::{Holder, Lease, Queue, QueueEntry, Vm, VmState};
use tessera_store::View;
use tokio::sync::Notify;

use self::backoff::Backoff;
pub use self::config::Pool;
pub use self::reports::{Day, PoolStatus, Stock};
pub use self::vms::{VmChange, VmInfo};
use crate::access::{Action, Principal, Resource, SignIn, authorize};
use crate::catalog::Catalog;
pub use crate::error::PoolInput;
use crate::site::Site;
use crate::site::draft::Changes;
use crate::slices::Slices;
use crate::{Denied, Error, Missing, Result};

/// Permission to read the pools, their VMs and their reports.
pub struct Reader(());

pub struct Pools {
    site: Arc<Site>,
    catalog: Arc<Catalog>,
    slices: Arc<Slices>,
    backoff: Backoff,
    pub(crate) settings_changed: Notify,
}

impl Pools {
    pub(crate) fn new(slices: Arc<Slices>) -> Self {
        Self {
            site: Arc::clone(&slices.site),
            catalog: Arc::clone(&slices.catalog),
            slices,
            backoff: Backoff::default(),
            settings_changed: Notify::new(),
        }
    }

    pub fn pool_reader(&self, caller: Option<&Principal>) -> Result<Reader> {
        require_sign_in(caller, self.site.settings().vmpooler.anonymous_reads).map(|()| Reader(()))
    }

    /// A VM's full host name. The part after the first dot is only for `ssh`, and lookups ignore
    /// it.
    pub fn vm_hostname(&self, vm: &str) -> String {
        format!("{vm}.vm.{}", self.site.domain())
    }

    /// Deletes a VM's slice. Saving the slice marks the VM as destroyed.
    fn destroy_vm(&self, changes: &mut Changes<'_, '_>, vm: &str) -> Result<()> {
        let urn = self.site.managed_slice_urn(vm)?;
        let erased = changes.edit(&urn, &urn, |draft| {
            draft.require_no_forced_shutdown()?;
            draft.erase();
            Ok(())
        });
        erased.map(drop)
    }
}

fn queue(view: &View<'_>, queue: Queue, pool: Option<&str>) -> Result<Vec<Arc<Vm>>> {
    let entries = view.scan::<QueueEntry>(&queue.prefix(pool))?;
    entries.iter().map(|entry| find(view, &entry.vm)).collect()
}

fn count(view: &View<'_>, queue: Queue, pool: Option<&str>) -> Result<usize> {
    Ok(view.scan::<QueueEntry>(&queue.prefix(pool))?.len())
}

fn find(view: &View<'_>, hostname: &str) -> Result<Arc<Vm>> {
    let name = hostname.split('.').next().unwrap_or_default();
    view.get(name)?.ok_or_else(|| no_such_vm(name))
}

pub(crate) fn checked_out(view: &View<'_>, hostname: &str) -> Result<(Arc<Vm>, Lease)> {
    let vm = find(view, hostname)?;
    match vm.state.clone() {
        VmState::Running(lease) => Ok((vm, lease)),
        _ => Err(no_such_vm(&vm.name)),
    }
}

fn no_such_vm(name: &str) -> Error {
    Missing::Vm(name.chars().take(64).collect()).into()
}

fn require_sign_in(caller: Option<&Principal>, anonymous_allowed: bool) -> Result<()> {
    if caller.is_some() || anonymous_allowed {
        Ok(())
    } else {
        Err(Denied::SignedOut.into())
    }
}

fn holder(caller: Option<&Principal>) -> Holder {
    let token = caller.and_then(|caller| match caller.sign_in() {
        SignIn::Token(id) => Some(id.clone()),
        _ => None,
    });
    Holder {
        user: caller.map(|caller| caller.urn().clone()),
        token,
    }
}

/// A caller who has not signed in may change only what was checked out anonymously.
fn require_holder(holder: &Holder, caller: Option<&Principal>) -> Result<()> {
    require_sign_in(caller, holder.user.is_none())?;
    Ok(caller.map_or(Ok(()), |caller| {
        authorize(caller, Action::Control, Resource::Checkout(holder))
    })?)
}

/// Makes a name of lower-case letters and digits that starts with a letter.
fn random_name(length: usize) -> Result<String> {
    const ALPHABET: &[u8; 32] = b"abcdefghijkmnpqrstuvwxyz23456789";
    let mut bytes = vec![0; length];
    openssl::rand::rand_bytes(&mut bytes).map_err(Error::internal)?;
    let choices = std::iter::once(16).chain(std::iter::repeat(ALPHABET.len()));
    Ok(bytes
        .into_iter()
        .zip(choices)
        .map(|(byte, choices)| char::from(ALPHABET[usize::from(byte) % choices]))
        .collect())
}
