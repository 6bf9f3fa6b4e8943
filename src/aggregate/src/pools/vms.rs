//! The operations on a VM that is checked out.

use std::collections::BTreeMap;
use std::sync::Arc;

use tessera_model::disk::SnapshotStatus;
use tessera_model::pool::{AddedDisk, Lease, Queue, Vm, VmState, is_label};
use tessera_model::sliver::Stage;
use tessera_model::status::Status;
use tessera_trust::Control;

use super::config::{find_pool, max_lifetime};
use super::{
    PoolInput, Pools, Reader, checked_out, find, no_such_vm, queue, random_name, reports,
    require_holder, require_sign_in,
};
use crate::access::{Permit, Principal};
use crate::site::draft::{Changes, Draft, require_not_shut_down};
use crate::{Effect, Error, Invalid, Result, TokenInfo};

const MAX_DISK_GIGABYTES: u32 = 2048;
const MAX_TAGS: usize = 64;
const MAX_LABEL: usize = 50;
const MAX_TAG_VALUE: usize = 255;
const SNAPSHOT_ID_LENGTH: usize = 32;

/// Changes to one VM, which are made together or not at all.
#[derive(Default)]
pub struct VmChange {
    /// The lifetime, counted from the checkout.
    pub lifetime_hours: Option<u32>,
    /// Tags to merge into the VM's own.
    pub tags: BTreeMap<String, String>,
    /// The size of an empty disk to mount at `/mnt/disk<N>`.
    pub disk_gigabytes: Option<u32>,
}

/// A VM, with the details that come from its slice.
pub struct VmInfo {
    pub vm: Arc<Vm>,
    pub lifetime_hours: u32,
    /// The added disks that are mounted, and the snapshots that are finished.
    pub disk_gigabytes: Vec<u32>,
    pub snapshots: Vec<String>,
    pub port: Option<u16>,
    pub error: Option<String>,
}

impl Pools {
    pub fn vm(&self, _: &Reader, hostname: &str) -> Result<VmInfo> {
        let (vm, pool) = self.site.store.read(|view| {
            let vm = find(view, hostname)?;
            Ok::<_, Error>((
                Arc::clone(&vm),
                find_pool(view, &self.site.settings(), &vm.pool).ok(),
            ))
        })?;
        let lifetime_hours = vm
            .lease()
            .map(|lease| lease.hours)
            .or(pool.map(|pool| pool.lifetime_hours))
            .unwrap_or_default();
        let mut info = VmInfo {
            vm,
            lifetime_hours,
            disk_gigabytes: Vec::new(),
            snapshots: Vec::new(),
            port: None,
            error: None,
        };
        let Some(slice) = self.site.current(info.vm.slice)? else {
            return Ok(info);
        };

        let finished = self
            .slices
            .snapshots_of(&slice)
            .into_iter()
            .filter(|info| info.status == SnapshotStatus::Ready);
        info.snapshots = finished.map(|info| info.snapshot.name).collect();
        info.port = slice.nodes(Stage::Held).next().map(|(_, node)| node.port);
        let settled = self
            .site
            .status_cache
            .with_report(slice.id, |report| report.applied_revision);
        let status = self.slices.status_of(slice);
        if status.summary() != Some(Status::Failed) {
            let mounted = info.vm.disks.iter().filter(|disk| disk.revision <= settled);
            info.disk_gigabytes = mounted.map(|disk| disk.gigabytes).collect();
        }
        info.error = status.first_error();
        Ok(info)
    }

    /// The names of the running VMs that were checked out with a token.
    pub fn vms_of_token(&self, token: &TokenInfo) -> Result<Vec<String>> {
        let running = self
            .site
            .store
            .read(|view| queue(view, Queue::Running, None))?;
        let is_under = |vm: &&Arc<Vm>| {
            vm.lease()
                .is_some_and(|lease| lease.holder.token.as_ref() == Some(&token.id))
        };
        Ok(running
            .iter()
            .filter(is_under)
            .map(|vm| vm.name.clone())
            .collect())
    }

    /// Changes a checked-out VM, and returns its short name.
    pub async fn change_vm(
        &self,
        caller: Option<&Principal>,
        hostname: &str,
        change: VmChange,
    ) -> Result<String> {
        if change
            .disk_gigabytes
            .is_some_and(|size| !(1..=MAX_DISK_GIGABYTES).contains(&size))
        {
            return Err(Invalid::from(PoolInput::DiskSize(MAX_DISK_GIGABYTES)).into());
        }
        let only_tags = change.lifetime_hours.is_none() && change.disk_gigabytes.is_none();
        self.site
            .transact(Effect::Real, |changes| {
                let (vm, mut lease) = checked_out(changes.txn, hostname)?;
                require_sign_in(
                    caller,
                    only_tags && changes.settings.vmpooler.anonymous_tags,
                )?;
                if caller.is_some() {
                    require_holder(&lease.holder, caller)?;
                }
                let mut vm = Arc::unwrap_or_clone(vm);
                self.tag(changes, &mut vm, change.tags)?;
                if let Some(hours) = change.lifetime_hours {
                    lease.hours = hours;
                    self.set_lease(changes, &mut vm, lease)?;
                }
                if let Some(gigabytes) = change.disk_gigabytes {
                    self.mount_disk(changes, &mut vm, gigabytes)?;
                }
                Ok(changes.txn.put(vm)?.name.clone())
            })
            .await
    }

    /// Destroys a VM that was checked out. Doing so again changes nothing.
    pub async fn return_vm(&self, caller: Option<&Principal>, hostname: &str) -> Result<()> {
        self.site
            .transact(Effect::Real, |changes| {
                let vm = find(changes.txn, hostname)?;
                require_holder(
                    &vm.lease().ok_or_else(|| no_such_vm(&vm.name))?.holder,
                    caller,
                )?;
                match vm.state {
                    VmState::Running(_) => self.destroy_vm(changes, &vm.name),
                    _ => Ok(()),
                }
            })
            .await
    }

    /// Orders a snapshot named `name`, or with a random name. Returns the VM's name and the
    /// snapshot's.
    pub async fn snapshot_vm(
        &self,
        caller: &Principal,
        hostname: &str,
        name: Option<String>,
    ) -> Result<(String, String)> {
        let (permit, node) = self.vm_permit(caller, hostname)?;
        let name = name.map_or_else(|| random_name(SNAPSHOT_ID_LENGTH), Ok)?;
        if !is_label(&name, MAX_LABEL) {
            return Err(
                Invalid::from(PoolInput::SnapshotName(name.chars().take(64).collect())).into(),
            );
        }
        self.slices
            .take_snapshot(&permit, &node, Some(&name))
            .await?;
        Ok((node, name))
    }

    /// A permit to change a checked-out VM's slice, and the name of its node.
    pub fn vm_permit(
        &self,
        caller: &Principal,
        hostname: &str,
    ) -> Result<(Permit<Control>, String)> {
        let (vm, lease) = self.site.store.read(|view| checked_out(view, hostname))?;
        require_holder(&lease.holder, Some(caller))?;
        Ok((
            Permit::managed(
                self.site.managed_slice_urn(&vm.name)?,
                caller.urn().clone(),
                lease.end(),
            ),
            vm.name.clone(),
        ))
    }

    fn tag(
        &self,
        changes: &mut Changes<'_, '_>,
        vm: &mut Vm,
        tags: BTreeMap<String, String>,
    ) -> Result<()> {
        for (key, value) in tags {
            if !is_label(&key, MAX_LABEL) {
                return Err(
                    Invalid::from(PoolInput::TagKey(key.chars().take(64).collect())).into(),
                );
            }
            if value.chars().count() > MAX_TAG_VALUE {
                return Err(Invalid::from(PoolInput::TagValue(key)).into());
            }
            if vm.tags.get(&key) != Some(&value) {
                reports::count_tag(
                    changes.txn,
                    &changes.settings.history,
                    self.site.now(),
                    &key,
                    &value,
                )?;
                vm.tags.insert(key, value);
            }
            if vm.tags.len() > MAX_TAGS {
                return Err(Invalid::from(PoolInput::TagCount(MAX_TAGS)).into());
            }
        }
        Ok(())
    }

    /// A lifetime that has already passed ends the VM as soon as the expiry loop runs.
    fn set_lease(&self, changes: &mut Changes<'_, '_>, vm: &mut Vm, lease: Lease) -> Result<()> {
        let longest = max_lifetime(changes.settings, changes.settings.pools.get(&vm.pool));
        if !(1..=longest).contains(&lease.hours) {
            return Err(Invalid::from(PoolInput::Lifetime(longest)).into());
        }
        self.edit_vm(changes, vm, |draft| {
            draft
                .slice
                .slivers
                .iter_mut()
                .for_each(|sliver| sliver.renew(lease.end()));
            Ok(())
        })?;
        vm.state = VmState::Running(lease);
        Ok(())
    }

    fn mount_disk(&self, changes: &mut Changes<'_, '_>, vm: &mut Vm, gigabytes: u32) -> Result<()> {
        let path = format!("/mnt/disk{}", vm.disks.len() + 1);
        let revision = self.edit_vm(changes, vm, |draft| {
            let node = draft
                .slice
                .slivers
                .first()
                .ok_or_else(|| no_such_vm(&vm.name))?
                .id;
            draft.add_scratch(node, &path, u64::from(gigabytes) * 1024)
        })?;
        vm.disks.push(AddedDisk {
            gigabytes,
            revision,
        });
        Ok(())
    }

    /// Edits the slice of a VM that has neither run out nor been shut down; returns its revision.
    fn edit_vm(
        &self,
        changes: &mut Changes<'_, '_>,
        vm: &Vm,
        edit: impl FnOnce(&mut Draft<'_, '_>) -> Result<()>,
    ) -> Result<u64> {
        let urn = self.site.managed_slice_urn(&vm.name)?;
        let (slice, ()) = changes.edit(&urn, &urn, |draft| {
            require_not_shut_down(&draft.slice)?;
            draft.require_sliver().map_err(|_| no_such_vm(&vm.name))?;
            edit(draft)
        })?;
        Ok(slice.revision)
    }
}
