//! Writes the records of pools' VMs, with no permission check.
//!
//! This is apart from the operations on pools because a VM ends with its slice, through whichever
//! operation that ends.

use std::sync::Arc;

use chrono::TimeDelta;
use tessera_model::index::{Deadline, Due};
use tessera_model::pool::{QueueEntry, Vm, VmState};
use tessera_model::slice::Slice;
use tessera_model::time::Timestamp;
use tessera_store::{Record, Txn};

use crate::Result;

/// How long the record of a destroyed VM stays readable.
const RECORD_LIFE: TimeDelta = TimeDelta::days(7);

/// Marks a VM as destroyed when its slice loses its node. Other slices are ignored.
pub(super) fn track_slice(
    txn: &mut Txn<'_>,
    before: Option<&Slice>,
    after: Option<&Slice>,
    now: Timestamp,
) -> Result<()> {
    let holds = |slice: &&Slice| !slice.slivers.is_empty();
    let (Some(slice), None) = (before.filter(holds), after.filter(holds)) else {
        return Ok(());
    };
    let Some(vm) = txn
        .get::<Vm>(slice.urn.name())?
        .filter(|vm| vm.slice == slice.id)
    else {
        return Ok(());
    };
    let lease = vm.lease().cloned();
    let at = lease.as_ref().map_or(now, |lease| lease.end().min(now));
    txn.put(Deadline {
        at: now + RECORD_LIFE,
        due: Due::Vm(vm.name.clone()),
    })?;
    set_state(txn, &vm, VmState::Destroyed { at, lease }).map(drop)
}

/// Drops the record of a VM that was destroyed long ago.
pub(crate) fn forget(txn: &mut Txn<'_>, name: &str) -> Result<()> {
    if let Some(vm) = txn.get::<Vm>(name)? {
        txn.delete::<QueueEntry>(&vm.queue_entry().key());
        txn.delete::<Vm>(name);
    }
    Ok(())
}

pub(crate) fn set_state(txn: &mut Txn<'_>, vm: &Vm, state: VmState) -> Result<Arc<Vm>> {
    txn.delete::<QueueEntry>(&vm.queue_entry().key());
    let vm = Vm {
        state,
        ..vm.clone()
    };
    txn.put(vm.queue_entry())?;
    Ok(txn.put(vm)?)
}
