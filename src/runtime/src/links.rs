//! The plan of each link, and the nodes whose ports follow those plans.
//!
//! Two kinds of call configure a port. A node's call *connects* the node: it gives each of its ports
//! the settings of that port's link. From then on a link's call changes them, until the node is
//! stopped or halted and so *disconnected*. A lock for each link keeps the two apart, so no change is
//! lost to a node that is booting. Connecting costs the same however large the link is.
//!
//! The table is kept in memory only. A new server applies every link and then every node, which
//! fills it again.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::plan::{Endpoint, LinkPlan, NodePlan};
use tessera_network::fabric::{BridgeConfig, PortConfig};
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};

use crate::error::{Context, Result};

#[derive(Default)]
pub struct LinkTable {
    links: Mutex<HashMap<SliceId, SliceLinks>>,
    connected: Mutex<HashSet<NodeRef>>,
}

type SliceLinks = HashMap<SliverId, Arc<RwLock<Link>>>;

#[derive(Default)]
struct Link {
    /// The ends, by interface.
    ends: BTreeMap<SliverId, End>,
    /// Whether every connected end is known to have its settings.
    is_applied: bool,
}

#[derive(Clone, PartialEq)]
pub struct End {
    pub node: NodeRef,
    pub member: String,
    pub port: PortConfig,
}

/// A change to a link that is under way. No node connects to the link until this is dropped.
pub struct LinkUpdate {
    /// The connected ends that must be given their settings.
    pub changed: Vec<End>,
    link: OwnedRwLockWriteGuard<Link>,
}

/// A node that is being connected. None of its links changes until this is dropped.
pub struct Connecting {
    /// The settings for each of the node's interfaces.
    pub ports: Vec<PortConfig>,
    _links: BTreeMap<SliverId, OwnedRwLockReadGuard<Link>>,
}

impl LinkTable {
    /// Makes `plan` the link's plan. Unless the update is finished, the next lists every end again.
    pub async fn update(&self, plan: &LinkPlan) -> LinkUpdate {
        let link = {
            let mut links = self.links.lock();
            let of_slice = links.entry(plan.slice).or_default();
            Arc::clone(of_slice.entry(plan.id).or_default())
        };
        let mut link = link.write_owned().await;
        let new = Link {
            ends: ends(plan).map(|end| (end.port.id, end)).collect(),
            is_applied: false,
        };
        let old = std::mem::replace(&mut *link, new);
        let differs = |end: &End| !old.is_applied || old.ends.get(&end.port.id) != Some(end);
        let changed = (link.ends.values())
            .filter(|end| differs(end) && self.is_connected(end.node))
            .cloned()
            .collect();
        LinkUpdate { changed, link }
    }

    /// Counts the node as connected, and returns the settings that the caller must give its ports.
    pub async fn connect(&self, node: &NodePlan) -> Result<Connecting> {
        let mut links = BTreeMap::new();
        // Every caller takes its locks in the same order.
        for id in BTreeSet::from_iter(node.interfaces.iter().map(|it| it.link)) {
            links.insert(id, self.find(node.at.slice, id)?.read_owned().await);
        }
        let ports = node.interfaces.iter().map(|interface| {
            let link = links.get(&interface.link);
            let end = link.and_then(|link| link.ends.get(&interface.id));
            let port = end.map(|end| end.port.clone());
            (port.ok_or(io::ErrorKind::NotFound))
                .doing(format_args!("find an end of link {}", interface.link))
        });
        let ports = ports.collect::<Result<_>>()?;
        self.connected.lock().insert(node.at);
        Ok(Connecting {
            ports,
            _links: links,
        })
    }

    /// Keeps changes of links away from a node's ports, so that none gives a halted node carrier.
    pub fn disconnect(&self, node: NodeRef) {
        self.connected.lock().remove(&node);
    }

    pub fn is_connected(&self, node: NodeRef) -> bool {
        self.connected.lock().contains(&node)
    }

    /// How many ends a link has.
    pub async fn size(&self, slice: SliceId, link: SliverId) -> Result<usize> {
        Ok(self.find(slice, link)?.read().await.ends.len())
    }

    /// The members of the cluster that a link's nodes are on. `None` if there is no such link.
    pub async fn members(&self, slice: SliceId, link: SliverId) -> Option<BTreeSet<String>> {
        let link = self.find(slice, link).ok()?.read_owned().await;
        Some(link.ends.values().map(|end| end.member.clone()).collect())
    }

    pub fn remove_link(&self, slice: SliceId, link: SliverId) {
        if let Some(of_slice) = self.links.lock().get_mut(&slice) {
            of_slice.remove(&link);
        }
    }

    pub fn remove_slice(&self, slice: SliceId) {
        self.links.lock().remove(&slice);
        self.connected.lock().retain(|node| node.slice != slice);
    }

    fn find(&self, slice: SliceId, link: SliverId) -> Result<Arc<RwLock<Link>>> {
        let links = self.links.lock();
        let found = links.get(&slice).and_then(|it| it.get(&link)).cloned();
        (found.ok_or(io::ErrorKind::NotFound)).doing(format_args!("find link {link}"))
    }
}

impl LinkUpdate {
    /// Records that every end in `changed` has its settings.
    pub fn finish(mut self) {
        self.link.is_applied = true;
    }
}

pub fn bridge_config(plan: &LinkPlan) -> BridgeConfig {
    BridgeConfig {
        id: plan.id,
        flood: plan.flood,
        shared_vlan: plan.shared_vlan.clone(),
    }
}

fn ends(plan: &LinkPlan) -> impl Iterator<Item = End> {
    plan.ends.iter().map(|end| match &end.endpoint {
        Endpoint::Node {
            node,
            interface,
            member,
        } => End {
            node: NodeRef {
                slice: plan.slice,
                node: *node,
            },
            member: member.clone(),
            port: PortConfig {
                id: *interface,
                link: bridge_config(plan),
                outbound: end.outbound,
                inbound: end.inbound,
                carrier: plan.carrier,
            },
        },
    })
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tessera_model::plan::{EndPlan, InterfacePlan, Mac, Run, RuntimeKind, Size};
    use tessera_model::topology::Shaping;

    use super::*;

    const SLICE: SliceId = SliceId(1);
    const LINK: SliverId = SliverId(100);

    /// A link whose end `n` is interface `10 + n` of node `n`, and sends with latency `latencies[n]`.
    fn link(latencies: [u64; 3]) -> LinkPlan {
        let end = |(n, latency_us)| EndPlan {
            endpoint: Endpoint::Node {
                node: SliverId(n),
                interface: SliverId(10 + n),
                member: String::new(),
            },
            outbound: Shaping {
                latency_us,
                ..Shaping::default()
            },
            inbound: Shaping::default(),
        };
        LinkPlan {
            slice: SLICE,
            id: LINK,
            ends: (0..).zip(latencies).map(end).collect(),
            carrier: true,
            flood: false,
            shared_vlan: None,
        }
    }

    fn node(n: u64) -> NodePlan {
        let id = SliverId(10 + n);
        NodePlan {
            at: NodeRef {
                slice: SLICE,
                node: SliverId(n),
            },
            runtime: RuntimeKind::Container,
            member: String::new(),
            hostname: String::new(),
            image: String::new(),
            size: Size {
                memory_mib: 1,
                swap_mib: 0,
                cpu_percent: None,
                processes: 1,
                disk_mib: 1,
            },
            run: Run::Running { boot: 1 },
            interfaces: vec![InterfacePlan {
                id,
                number: 1,
                mac: Mac::of(id),
                address: None,
                link: LINK,
            }],
            routes: Vec::new(),
            forwarding: false,
            egress: false,
            hosts: Vec::new(),
            environment: BTreeMap::new(),
            logins: Vec::new(),
            services: Vec::new(),
            mounts: Vec::new(),
        }
    }

    /// Applies a plan, and returns the nodes whose ports it changes.
    async fn apply(table: &LinkTable, latencies: [u64; 3]) -> Vec<u64> {
        let update = table.update(&link(latencies)).await;
        let changed = update.changed.iter().map(|end| end.node.node.0).collect();
        update.finish();
        changed
    }

    #[tokio::test]
    async fn a_change_reaches_connected_ends_now_and_the_others_when_they_connect() {
        let table = LinkTable::default();
        assert!(apply(&table, [0, 0, 0]).await.is_empty());
        for n in 0..3 {
            table.connect(&node(n)).await.unwrap();
        }
        table.disconnect(node(2).at);
        assert_eq!(apply(&table, [0, 5, 7]).await, [1]);
        let connecting = table.connect(&node(2)).await.unwrap();
        assert_eq!(connecting.ports[0].outbound.latency_us, 7);
    }

    #[tokio::test]
    async fn a_failed_change_is_repeated_for_every_connected_end() {
        let table = LinkTable::default();
        apply(&table, [0, 0, 0]).await;
        table.connect(&node(0)).await.unwrap();
        drop(table.update(&link([5, 0, 0])).await);
        assert_eq!(apply(&table, [5, 0, 0]).await, [0]);
        assert!(apply(&table, [5, 0, 0]).await.is_empty());
    }

    #[tokio::test]
    async fn a_change_waits_for_a_node_that_is_connecting() {
        let table = LinkTable::default();
        apply(&table, [0, 0, 0]).await;
        let connecting = table.connect(&node(0)).await.unwrap();
        assert_eq!(apply(&table, [5, 0, 0]).now_or_never(), None);
        drop(connecting);
        assert_eq!(apply(&table, [5, 0, 0]).await, [0]);
    }
}
