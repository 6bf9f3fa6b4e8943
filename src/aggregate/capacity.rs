//! The one ledger. Everything held or promised, through any API, is charged here.

use std::collections::HashSet;

use super::{Aggregate, Result, Shortage};
use crate::config::Settings;
use crate::model::ids::SliceId;
use crate::model::index::PortHolder;
use crate::model::ledger::{Balance, Resource, Scope, Usage};
use crate::model::slice::Slice;
use crate::store::{Txn, View, number_key};

impl Aggregate {
    /// How many more nodes of `memory_mib` the site could take, and how many when empty.
    pub(super) fn slots(&self, memory_mib: u64) -> Result<(u64, u64)> {
        let held = self.store.read(|view| held_by(view, &Scope::Site))?;
        let capacity = &self.settings.capacity;
        let (first, last) = self.settings.gateway.ports;
        let nodes = capacity.nodes.min(u64::from(last - first) + 1);
        let room = |held: Usage| {
            let memory = capacity
                .admitted_memory_mib()
                .saturating_sub(held.memory_mib);
            nodes
                .saturating_sub(held.nodes)
                .min(memory / memory_mib.max(1))
        };
        Ok((room(held), room(Usage::default())))
    }

    /// Picks a gateway port that no other slice has and that is not among this one's `chosen`.
    ///
    /// Ports go round in turn, so one is not soon given out again. One that some other program
    /// listens on is a last resort, as that may be a deleted node on its way out.
    pub(super) fn choose_port(
        &self,
        txn: &mut Txn<'_>,
        slice: SliceId,
        chosen: &mut HashSet<u16>,
    ) -> Result<u16> {
        let (first, last) = self.settings.gateway.ports;
        let span = u64::from(last - first) + 1;
        let mut busy = None;
        for _ in 0..span {
            let port = first + ((txn.next("port")? - 1) % span) as u16;
            if chosen.contains(&port)
                || txn
                    .get::<PortHolder>(&number_key(port))?
                    .is_some_and(|holder| holder.slice != slice)
            {
                continue;
            }
            if (self.port_is_free)(port) {
                chosen.insert(port);
                return Ok(port);
            }
            busy = busy.or(Some(port));
        }
        let port = busy.ok_or(Shortage::Ports)?;
        chosen.insert(port);
        Ok(port)
    }
}

/// Moves the ledger from one version of a slice to the next, or refuses if that does not fit.
pub(super) fn charge(
    txn: &mut Txn<'_>,
    settings: &Settings,
    before: Option<&Slice>,
    after: Option<&Slice>,
) -> Result<()> {
    let [old, new] = [before, after].map(|slice| slice.map(Slice::usage).unwrap_or_default());
    let is_same_owner = before.map(|slice| &slice.owner) == after.map(|slice| &slice.owner);
    if old == new && is_same_owner {
        return Ok(());
    }
    // A slice that changes hands is wholly new to its next owner.
    let kept = if is_same_owner { old } else { Usage::default() };
    for scope in before.into_iter().flat_map(scopes) {
        adjust(txn, scope, |held| held - (old - kept))?;
    }
    if let Some(slice) = after {
        check(txn, settings, slice, kept, new)?;
        for scope in scopes(slice) {
            adjust(txn, scope, |held| held - kept + new)?;
        }
    }
    Ok(())
}

/// Refuses growth from `old` to `new` that passes a limit. Shrinking is always allowed, even by
/// someone who is over a limit that has since been lowered.
pub(super) fn check(
    view: &View<'_>,
    settings: &Settings,
    slice: &Slice,
    old: Usage,
    new: Usage,
) -> Result<()> {
    let growth = new - old;
    for scope in scopes(slice) {
        require_room(view, settings, scope, growth)?;
    }
    let limit = settings.limits.nodes_per_slice;
    if growth.nodes > 0 && new.nodes > limit {
        return Err(Shortage::SliceSize {
            nodes: new.nodes,
            limit,
        }
        .into());
    }
    Ok(())
}

/// Charges for something that is not part of a slice, or refuses if it does not fit.
pub(super) fn take(
    txn: &mut Txn<'_>,
    settings: &Settings,
    scopes: Vec<Scope>,
    usage: Usage,
) -> Result<()> {
    scopes.into_iter().try_for_each(|scope| {
        require_room(txn, settings, scope.clone(), usage)?;
        adjust(txn, scope, |held| held + usage)
    })
}

pub(super) fn give_back(txn: &mut Txn<'_>, scopes: Vec<Scope>, usage: Usage) -> Result<()> {
    (scopes.into_iter()).try_for_each(|scope| adjust(txn, scope, |held| held - usage))
}

/// Refuses to hand a slice to a user who has no room for all of it. The site holds it already.
pub(super) fn check_transfer(view: &View<'_>, settings: &Settings, slice: &Slice) -> Result<()> {
    let scope = Scope::User(slice.owner.clone());
    require_room(view, settings, scope, slice.usage())
}

pub(super) fn held_by(view: &View<'_>, scope: &Scope) -> Result<Usage> {
    Ok(view
        .get::<Balance>(&scope.to_string())?
        .map(|balance| balance.held)
        .unwrap_or_default())
}

/// A slice that is its own owner, as a pool's stock is, counts against the site alone.
fn scopes(slice: &Slice) -> impl Iterator<Item = Scope> {
    let is_charged = |scope: &Scope| *scope == Scope::Site || slice.owner != slice.urn;
    Scope::charged_for(&slice.owner)
        .into_iter()
        .filter(is_charged)
}

fn require_room(view: &View<'_>, settings: &Settings, scope: Scope, growth: Usage) -> Result<()> {
    let held = held_by(view, &scope)?;
    for (resource, limit) in limits(settings, &scope) {
        let (needed, free) = (growth.of(resource), limit.saturating_sub(held.of(resource)));
        if needed > free {
            return Err(Shortage::Capacity {
                scope,
                resource,
                needed,
                free,
                limit,
            }
            .into());
        }
    }
    Ok(())
}

fn adjust(txn: &mut Txn<'_>, scope: Scope, change: impl FnOnce(Usage) -> Usage) -> Result<()> {
    let held = change(held_by(txn, &scope)?);
    if held == Usage::default() {
        txn.delete::<Balance>(&scope.to_string());
    } else {
        txn.put(Balance { scope, held })?;
    }
    Ok(())
}

fn limits(settings: &Settings, scope: &Scope) -> Vec<(Resource, u64)> {
    let Settings {
        capacity, limits, ..
    } = settings;
    match scope {
        Scope::Site => vec![
            (Resource::Nodes, capacity.nodes),
            (Resource::Links, capacity.links),
            (Resource::Memory, capacity.admitted_memory_mib()),
            (Resource::Storage, capacity.storage_mib.unwrap_or(u64::MAX)),
        ],
        Scope::Authority(_) => limits
            .nodes_per_authority
            .map(|n| (Resource::Nodes, n))
            .into_iter()
            .collect(),
        Scope::User(_) => vec![
            (Resource::Nodes, limits.nodes_per_user),
            (Resource::Parked, limits.nodes_per_user),
            (Resource::Slices, limits.slices_per_user),
            (Resource::Storage, limits.storage_mib_per_user),
        ],
        Scope::Creator(_) => vec![(Resource::Slices, limits.registrations_per_user)],
        Scope::Owner(_) => vec![(Resource::Storage, limits.storage_mib_per_user)],
    }
}
