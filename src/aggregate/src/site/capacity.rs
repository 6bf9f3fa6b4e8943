//! The ledger. Every resource that is held or reserved, through any API, is charged here.

use tessera_model::ledger::{Balance, Resource, Scope, Usage};
use tessera_model::slice::Slice;
use tessera_store::{Txn, View};
use tessera_support::config::Settings;

use super::{Site, machines};
use crate::{Result, Shortage};

impl Site {
    /// The site's capacity, which is the sum over its machines. Lost machines count, because their
    /// nodes are still held. A resource with no limit is `u64::MAX`.
    pub fn site_limits(&self) -> Usage {
        self.limits_under(&self.settings())
    }

    fn limits_under(&self, settings: &Settings) -> Usage {
        let (capacity, cluster) = (&settings.capacity, self.cluster());
        let machines = cluster.members.values().map(|member| Usage {
            nodes: capacity.nodes,
            links: capacity.links,
            memory_mib: capacity.admitted_memory_mib(member.memory_mib),
            ..Usage::default()
        });
        Usage {
            slices: u64::MAX,
            storage_mib: capacity.storage_mib.unwrap_or(u64::MAX),
            ..machines.sum()
        }
    }
}

/// Charges the difference between two versions of a slice, or refuses if that does not fit.
pub(super) fn charge(
    txn: &mut Txn<'_>,
    site: &Site,
    settings: &Settings,
    before: Option<&Slice>,
    after: Option<&Slice>,
) -> Result<()> {
    charge_scopes(txn, site, settings, before, after)?;
    if let Some(slice) = after {
        site.check_machines(txn, settings, before, slice)?;
    }
    machines::charge(txn, before, after)
}

fn charge_scopes(
    txn: &mut Txn<'_>,
    site: &Site,
    settings: &Settings,
    before: Option<&Slice>,
    after: Option<&Slice>,
) -> Result<()> {
    let [old, new] = [before, after].map(|slice| slice.map(Slice::usage).unwrap_or_default());
    let is_same_owner = before.map(|slice| &slice.owner) == after.map(|slice| &slice.owner);
    if old == new && is_same_owner {
        return Ok(());
    }
    // When the owner changes, the new owner is charged for the whole slice.
    let kept = if is_same_owner { old } else { Usage::default() };
    for scope in before.into_iter().flat_map(scopes) {
        adjust(txn, scope, |held| held - (old - kept))?;
    }
    if let Some(slice) = after {
        check(txn, site, settings, slice, kept, new)?;
        for scope in scopes(slice) {
            adjust(txn, scope, |held| held - kept + new)?;
        }
    }
    Ok(())
}

/// Refuses growth from `old` to `new` that passes a limit. Shrinking is always allowed, even by
/// someone who is over a limit that has since been lowered.
pub(crate) fn check(
    view: &View<'_>,
    site: &Site,
    settings: &Settings,
    slice: &Slice,
    old: Usage,
    new: Usage,
) -> Result<()> {
    let growth = new - old;
    for scope in scopes(slice) {
        require_room(view, site, settings, scope, growth)?;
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
pub(crate) fn take(txn: &mut Txn<'_>, site: &Site, scopes: Vec<Scope>, usage: Usage) -> Result<()> {
    let settings = site.settings();
    scopes.into_iter().try_for_each(|scope| {
        require_room(txn, site, &settings, scope.clone(), usage)?;
        adjust(txn, scope, |held| held + usage)
    })
}

pub(crate) fn release(txn: &mut Txn<'_>, scopes: Vec<Scope>, usage: Usage) -> Result<()> {
    (scopes.into_iter()).try_for_each(|scope| adjust(txn, scope, |held| held - usage))
}

/// Refuses to transfer a slice to a user who has no room for all of it. The site's own balance does
/// not change.
pub(crate) fn check_transfer(
    view: &View<'_>,
    site: &Site,
    settings: &Settings,
    slice: &Slice,
) -> Result<()> {
    let scope = Scope::User(slice.owner.clone());
    require_room(view, site, settings, scope, slice.usage())
}

pub(crate) fn held_by(view: &View<'_>, scope: &Scope) -> Result<Usage> {
    Ok(view
        .get::<Balance>(&scope.to_string())?
        .map(|balance| balance.held)
        .unwrap_or_default())
}

/// A slice that is its own owner, such as a pool's unclaimed VM, is charged only to the site.
fn scopes(slice: &Slice) -> impl Iterator<Item = Scope> {
    let is_charged = |scope: &Scope| *scope == Scope::Site || slice.owner != slice.urn;
    Scope::charged_for(&slice.owner)
        .into_iter()
        .filter(is_charged)
}

fn require_room(
    view: &View<'_>,
    site: &Site,
    settings: &Settings,
    scope: Scope,
    growth: Usage,
) -> Result<()> {
    let held = held_by(view, &scope)?;
    for (resource, limit) in limits(site, settings, &scope) {
        let needed = growth.of(resource);
        let mut free = limit.saturating_sub(held.of(resource));
        if needed > free && scope == Scope::Site && resource != Resource::Storage {
            let cluster = site.cluster();
            if let Some(why) = cluster
                .outage
                .clone()
                .filter(|_| cluster.members.is_empty())
            {
                return Err(Shortage::Outage(why).into());
            }
            free = free.max(site.room_on_machines(view)?.of(resource));
        }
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

fn limits(site: &Site, settings: &Settings, scope: &Scope) -> Vec<(Resource, u64)> {
    let limits = &settings.limits;
    match scope {
        Scope::Site => {
            let site = site.limits_under(settings);
            let resources = [
                Resource::Nodes,
                Resource::Links,
                Resource::Memory,
                Resource::Storage,
            ];
            resources.map(|it| (it, site.of(it))).into()
        }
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
