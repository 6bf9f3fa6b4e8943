//! The site's machines, their loads, and the features that they lack.
//!
//! A machine's balance is part of the ledger, so saving a slice updates it in the same transaction.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

use itertools::Itertools;
use tessera_model::cluster::{Cluster, Feature, Health, Member};
use tessera_model::ledger::{Load, MemberBalance, Resource, Usage};
use tessera_model::slice::Slice;
use tessera_store::{Txn, View};
use tessera_support::config::Settings;

use super::Site;
use crate::access::Admin;
use crate::error::Obstacle;
use crate::{Invalid, Result, Shortage};

/// A member of the cluster, with its load and limits.
pub struct Machine {
    pub name: String,
    pub member: Member,
    pub held: Load,
    pub max_nodes: u64,
    pub max_memory_mib: u64,
    /// Whether an exclusive node may have this machine to itself.
    pub is_offered_whole: bool,
}

impl Site {
    pub fn cluster(&self) -> Arc<Cluster> {
        Arc::clone(&self.cluster.read().borrow())
    }

    pub fn all_machines(&self, _: &Admin) -> Result<Vec<Machine>> {
        self.store.read(|view| self.machines(view, &self.cluster()))
    }

    /// The address of the NFS server, if volumes are exported.
    pub fn nfs_address(&self) -> Option<SocketAddr> {
        let address = self.settings().volumes.nfs_address();
        address.filter(|_| self.require(Feature::Nfs).is_ok())
    }

    pub(crate) fn require(&self, feature: Feature) -> Result<(), Invalid> {
        let why = self.cluster().unsupported.get(&feature).cloned();
        why.map_or(Ok(()), |why| Err(Invalid::Unsupported { feature, why }))
    }

    /// The cluster's machines, sorted by name.
    pub(crate) fn machines(&self, view: &View<'_>, cluster: &Cluster) -> Result<Vec<Machine>> {
        let balances = view.scan::<MemberBalance>("")?;
        let (settings, members) = (self.settings(), cluster.members.iter());
        let pairs = members.merge_join_by(balances, |(name, _), it| (*name).cmp(&it.member));
        let machines = pairs.filter_map(|pair| {
            let (member, balance) = pair.left_and_right();
            let ((name, member), held) = (member?, balance.map(|it| it.held).unwrap_or_default());
            Some(Machine::new(&settings, name, member, held))
        });
        Ok(machines.collect())
    }

    /// The total free capacity of the machines. The site's own balance can show less, because it
    /// counts nodes on machines that have left the cluster or whose size is unknown.
    pub(super) fn room_on_machines(&self, view: &View<'_>) -> Result<Usage> {
        let room = |machine: Machine| Usage {
            nodes: machine.max_nodes.saturating_sub(machine.held.nodes),
            memory_mib: (machine.max_memory_mib).saturating_sub(machine.held.memory_mib),
            ..Usage::default()
        };
        let machines = self.machines(view, &self.cluster())?;
        Ok(machines.into_iter().map(room).sum())
    }

    /// Refuses a change to a slice for which one of its machines has no room. A machine's health is
    /// not checked here, because it matters only when a machine is chosen.
    pub(crate) fn check_machines(
        &self,
        view: &View<'_>,
        settings: &Settings,
        before: Option<&Slice>,
        after: &Slice,
    ) -> Result<()> {
        let (cluster, old) = (self.cluster(), before.map(Slice::loads).unwrap_or_default());
        for (name, new) in after.loads() {
            let old = old.get(name).copied().unwrap_or_default();
            if new - old == Load::default() {
                continue;
            }
            let kept = load_on(view, name)? - (old - new);
            let obstacle = match cluster.members.get(name) {
                Some(member) => Machine::new(settings, name, member, kept).lacks(new - old),
                None => Some(Obstacle::Gone),
            };
            if let Some(obstacle) = obstacle {
                let machine = name.to_owned();
                return Err(Shortage::Machine { machine, obstacle }.into());
            }
        }
        Ok(())
    }
}

impl Machine {
    fn new(settings: &Settings, name: &str, member: &Member, held: Load) -> Self {
        let capacity = &settings.capacity;
        Self {
            name: name.to_owned(),
            member: member.clone(),
            held,
            max_nodes: capacity.nodes,
            max_memory_mib: capacity.admitted_memory_mib(member.memory_mib),
            is_offered_whole: capacity.offers_whole(name),
        }
    }

    /// Why a new node cannot be put here, if it cannot.
    pub(crate) fn refuses(&self, node: Load) -> Option<Obstacle> {
        match &self.member.health {
            Health::Online if node.exclusive > 0 && !self.is_offered_whole => {
                Some(Obstacle::NotOfferedWhole)
            }
            Health::Online => self.lacks(node),
            Health::Closed(why) => Some(Obstacle::Closed(why.clone())),
            Health::Lost(why) => Some(Obstacle::Offline(why.clone())),
        }
    }

    /// The number of nodes of `memory_mib` that fit on the machine now, and the number that fit
    /// when it is empty.
    pub(crate) fn slots(&self, memory_mib: u64) -> (u64, u64) {
        let room = |held: Load| {
            let memory = self.max_memory_mib.saturating_sub(held.memory_mib);
            (self.max_nodes.saturating_sub(held.nodes)).min(memory / memory_mib.max(1))
        };
        let is_open = self.member.health == Health::Online && self.held.exclusive == 0;
        let free = if is_open { room(self.held) } else { 0 };
        (free, room(Load::default()))
    }

    fn lacks(&self, growth: Load) -> Option<Obstacle> {
        if !(self.held + growth).is_possible() {
            return Some(match self.held.exclusive {
                0 => Obstacle::Shared,
                _ => Obstacle::Taken,
            });
        }
        let nodes = self.max_nodes.saturating_sub(self.held.nodes);
        let memory = self.max_memory_mib.saturating_sub(self.held.memory_mib);
        let short = |resource, needed, free| {
            (needed > free).then_some(Obstacle::Full {
                resource,
                needed,
                free,
            })
        };
        short(Resource::Nodes, growth.nodes, nodes)
            .or_else(|| short(Resource::Memory, growth.memory_mib, memory))
    }
}

/// Charges each machine for the difference between two versions of a slice.
pub(super) fn charge(
    txn: &mut Txn<'_>,
    before: Option<&Slice>,
    after: Option<&Slice>,
) -> Result<()> {
    let [old, new] = [before, after].map(|slice| slice.map(Slice::loads).unwrap_or_default());
    for name in BTreeSet::from_iter(old.keys().chain(new.keys())) {
        let [old, new] = [&old, &new].map(|loads| share(loads, name));
        if old == new {
            continue;
        }
        let held = load_on(txn, name)? - old + new;
        if held == Load::default() {
            txn.delete::<MemberBalance>(name);
        } else {
            let member = (*name).to_owned();
            txn.put(MemberBalance { member, held })?;
        }
    }
    Ok(())
}

pub(crate) fn share(loads: &BTreeMap<&str, Load>, machine: &str) -> Load {
    loads.get(machine).copied().unwrap_or_default()
}

fn load_on(view: &View<'_>, machine: &str) -> Result<Load> {
    let balance = view.get::<MemberBalance>(machine)?;
    Ok(balance.map(|it| it.held).unwrap_or_default())
}
