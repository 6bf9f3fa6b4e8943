//! The indexes that are derived from slices: by name, owner, sliver, port and deadline.

use std::collections::BTreeSet;

use tessera_model::ids::SliverId;
use tessera_model::index::{Deadline, Due, PortHolder, SliceName, SliceOwner, SliverHolder};
use tessera_model::ledger::{MemberBalance, Scope};
use tessera_model::slice::Slice;
use tessera_model::sliver::Stage;
use tessera_store::{Record, Store, Txn};

use super::{capacity, machines};
use crate::Result;

/// Updates every index for a change to `slice`. `None` means that the record does not exist.
pub(super) fn update(
    txn: &mut Txn<'_>,
    slice: &Slice,
    before: Option<&Slice>,
    after: Option<&Slice>,
) -> Result<()> {
    index_owner(txn, before, after)?;
    let id = slice.id;
    reindex(txn, before, after, sliver_ids, |sliver| SliverHolder {
        sliver,
        slice: id,
    })?;
    reindex(
        txn,
        before,
        after,
        |s| s.ports().collect(),
        |port| PortHolder { port, slice: id },
    )?;
    reindex(
        txn,
        before,
        after,
        |s| s.next_deadline().into_iter().collect(),
        |at| Deadline {
            at,
            due: Due::Slice(id),
        },
    )?;
    reindex(
        txn,
        before,
        after,
        |_| BTreeSet::from([()]),
        |()| SliceName {
            urn: slice.urn.clone(),
            slice: id,
        },
    )
}

/// Rebuilds the machines' balances and the owner index, which a backup of format 1 lacks.
pub(crate) fn derive_missing(store: &Store) -> Result<()> {
    store.write(|txn| {
        let has_nodes = capacity::held_by(txn, &Scope::Site)?.nodes > 0;
        let lacks_balances = has_nodes && txn.first::<MemberBalance>("", 1)?.is_empty();
        let lacks_owners = txn.first::<SliceOwner>("", 1)?.is_empty();
        if lacks_balances || lacks_owners {
            for slice in txn.scan::<Slice>("")? {
                machines::charge(txn, None, lacks_balances.then_some(&slice))?;
                index_owner(txn, None, lacks_owners.then_some(&slice))?;
            }
        }
        Ok(())
    })
}

/// A slice that is its own owner, such as a pool's unclaimed VM, has no entry.
fn index_owner(txn: &mut Txn<'_>, before: Option<&Slice>, after: Option<&Slice>) -> Result<()> {
    if before.map(|it| &it.owner) == after.map(|it| &it.owner) {
        return Ok(());
    }
    let entry = |slice: &Slice| {
        (slice.owner != slice.urn).then(|| SliceOwner {
            owner: slice.owner.clone(),
            slice: slice.id,
        })
    };
    if let Some(old) = before.and_then(entry) {
        txn.delete::<SliceOwner>(&old.key());
    }
    if let Some(new) = after.and_then(entry) {
        txn.put(new)?;
    }
    Ok(())
}

/// Updates one index from the keys of `before` to those of `after`.
fn reindex<K: Ord + Copy, R: Record>(
    txn: &mut Txn<'_>,
    before: Option<&Slice>,
    after: Option<&Slice>,
    keys: impl Fn(&Slice) -> BTreeSet<K>,
    entry: impl Fn(K) -> R,
) -> Result<()> {
    let [old, new] = [before, after].map(|slice| slice.map(&keys).unwrap_or_default());
    for key in old.difference(&new) {
        txn.delete::<R>(&entry(*key).key());
    }
    for key in new.difference(&old) {
        txn.put(entry(*key))?;
    }
    Ok(())
}

fn sliver_ids(slice: &Slice) -> BTreeSet<SliverId> {
    let nodes = slice.nodes(Stage::Held).chain(slice.nodes(Stage::Wanted));
    let interfaces =
        nodes.flat_map(|(_, node)| node.interfaces.iter().map(|interface| interface.id));
    slice
        .slivers
        .iter()
        .map(|sliver| sliver.id)
        .chain(interfaces)
        .chain(slice.top)
        .collect()
}
