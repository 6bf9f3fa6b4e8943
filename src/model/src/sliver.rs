//! One node or link of a slice, and the states that it goes through.
//!
//! ```text
//!             commit            propose
//! Reserved ----------> Held <------------> Held with a change
//!    |                  |    commit, cancel        | commit of a removal
//!    v cancel, expiry   v expiry                   v
//!   gone               gone                       gone
//! ```
//!
//! ProtoGENI's tickets, and GENI's `geni_allocated` and `geni_updating`, all map to these states.

use serde::{Deserialize, Serialize};

use super::disk::Lineage;
use super::ids::SliverId;
use super::ledger::{Load, Usage};
use super::plan::{Mac, Size};
use super::time::Timestamp;
use super::topology::{InterfaceSpec, LinkSpec, NodeSpec};
use super::volume::{Disk, Mount};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sliver {
    pub id: SliverId,
    #[serde(rename = "terms")]
    pub spec: SliverSpec,
    #[serde(rename = "tenure")]
    pub allocation: AllocationState,
}

/// A sliver's definition, and the id of the request document that it came from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SliverSpec {
    pub part: Part,
    pub document: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Part {
    Node(Box<Node>),
    Link(LinkSpec),
}

/// A node as it was granted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    /// The request, with every address chosen.
    pub spec: NodeSpec,
    pub sliver_type: String,
    pub image: String,
    pub size: Size,
    /// The machine that it runs on.
    pub component: String,
    /// Whether it has that machine to itself.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub exclusive: bool,
    /// The gateway's port for it.
    pub port: u16,
    /// One for each of `spec.interfaces`, in the same order.
    pub interfaces: Vec<Interface>,
    /// One for each of `spec.mounts`, in the same order.
    pub disks: Vec<Disk>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    pub id: SliverId,
    /// The interface is `eth<number>` in the node.
    pub number: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AllocationState {
    /// Capacity is set aside, and nothing exists yet.
    Reserved {
        until: Timestamp,
    },
    Held(Held),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Held {
    pub expires: Timestamp,
    pub power: Power,
    /// The slice's revision when this sliver was last told to start or stop. The sliver is in
    /// transition until the reconciler has applied that revision.
    #[serde(rename = "ordered")]
    pub power_revision: u64,
    #[serde(rename = "rest", default, skip_serializing_if = "Option::is_none")]
    pub suspension: Option<Suspension>,
    pub change: Option<Change>,
    /// A node's disk history, which exists from its first snapshot on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lineage: Option<Lineage>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Power {
    Stopped,
    /// `boot` is new for each start and restart.
    Started {
        boot: u64,
    },
}

/// How a service's node is suspended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Suspension {
    /// The node is started, and its processes are frozen.
    Paused,
    /// The node is stopped and keeps its files. It counts against neither node nor memory limits.
    Parked,
}

/// A pending change to a sliver. The sliver runs unchanged until the change is committed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    /// `None` removes the sliver.
    pub next: Option<SliverSpec>,
    pub until: Timestamp,
}

/// Which side of the pending changes to look at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The slice as cancelling them would leave it.
    Held,
    /// The slice as committing them would leave it.
    Wanted,
}

impl Sliver {
    pub fn name(&self) -> &str {
        self.spec.part.name()
    }

    pub fn is_node(&self) -> bool {
        self.spec.part.node().is_some()
    }

    pub fn held(&self) -> Option<&Held> {
        match &self.allocation {
            AllocationState::Held(held) => Some(held),
            AllocationState::Reserved { .. } => None,
        }
    }

    pub fn held_mut(&mut self) -> Option<&mut Held> {
        match &mut self.allocation {
            AllocationState::Held(held) => Some(held),
            AllocationState::Reserved { .. } => None,
        }
    }

    pub fn lineage(&self) -> Option<&Lineage> {
        self.held()?.lineage.as_ref()
    }

    /// Why a revert failed, if the node has not been started, stopped or reverted since.
    pub fn revert_failure(&self) -> Option<&str> {
        let failed = self.lineage()?.failed_revert.as_ref()?;
        (failed.power_revision == self.held()?.power_revision).then_some(&failed.reason)
    }

    pub fn is_started(&self) -> bool {
        self.held().is_some_and(|held| held.power != Power::Stopped)
    }

    pub fn suspension(&self) -> Option<Suspension> {
        self.held()?.suspension
    }

    pub fn spec_at(&self, stage: Stage) -> Option<&SliverSpec> {
        match (stage, &self.allocation) {
            (Stage::Held, AllocationState::Reserved { .. }) => None,
            (
                Stage::Wanted,
                AllocationState::Held(Held {
                    change: Some(change),
                    ..
                }),
            ) => change.next.as_ref(),
            _ => Some(&self.spec),
        }
    }

    /// The current node, and the node that a pending change would make of it.
    pub fn nodes_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        let next = match &mut self.allocation {
            AllocationState::Held(held) => {
                held.change.as_mut().and_then(|change| change.next.as_mut())
            }
            AllocationState::Reserved { .. } => None,
        };
        let spec = std::iter::once(&mut self.spec).chain(next);
        spec.filter_map(|spec| match &mut spec.part {
            Part::Node(node) => Some(&mut **node),
            Part::Link(_) => None,
        })
    }

    /// When the sliver expires unless it is renewed.
    pub fn expires(&self) -> Timestamp {
        match &self.allocation {
            AllocationState::Reserved { until } => *until,
            AllocationState::Held(held) => held.expires,
        }
    }

    /// When the pending reservation or change expires, if there is one.
    pub fn pending_until(&self) -> Option<Timestamp> {
        match &self.allocation {
            AllocationState::Reserved { until } => Some(*until),
            AllocationState::Held(held) => held.change.as_ref().map(|change| change.until),
        }
    }

    /// The usage to charge, which covers the sliver whether its change is committed or cancelled.
    pub fn usage(&self) -> Usage {
        let wanted = self.spec_at(Stage::Wanted).map(|spec| spec.part.usage());
        let mut usage = self.spec.part.usage().max(wanted.unwrap_or_default());
        if self.suspension() == Some(Suspension::Parked) {
            (usage.parked, usage.nodes, usage.memory_mib) = (usage.nodes, 0, 0);
        }
        usage
    }

    /// The machine of a node, and its share of [`Sliver::usage`].
    pub fn load(&self) -> Option<(&str, Load)> {
        let (node, usage) = (self.spec.part.node()?, self.usage());
        let wanted = self.spec_at(Stage::Wanted).and_then(|it| it.part.node());
        let load = Load {
            nodes: usage.nodes,
            memory_mib: usage.memory_mib,
            exclusive: (node.exclusive || wanted.is_some_and(|it| it.exclusive)).into(),
        };
        Some((&node.component, load))
    }

    pub fn renew(&mut self, to: Timestamp) {
        match &mut self.allocation {
            AllocationState::Reserved { until } => *until = to,
            AllocationState::Held(held) => held.expires = to,
        }
    }

    /// Sets when the pending reservation or change expires, if there is one.
    pub fn set_pending_until(&mut self, to: Timestamp) {
        match &mut self.allocation {
            AllocationState::Reserved { until }
            | AllocationState::Held(Held {
                change: Some(Change { until, .. }),
                ..
            }) => *until = to,
            AllocationState::Held(_) => {}
        }
    }

    /// Proposes a new spec, or removal. A reservation changes at once, as nothing depends on it.
    pub fn propose(mut self, next: Option<SliverSpec>, until: Timestamp) -> Option<Self> {
        match &mut self.allocation {
            AllocationState::Reserved { .. } => Some(Self {
                id: self.id,
                spec: next?,
                allocation: AllocationState::Reserved { until },
            }),
            AllocationState::Held(held) => {
                held.change = Some(Change { next, until });
                Some(self)
            }
        }
    }

    /// Commits what is pending. A reservation becomes a stopped sliver that lasts until `expires`.
    pub fn commit(mut self, expires: Timestamp) -> Option<Self> {
        match &mut self.allocation {
            AllocationState::Reserved { .. } => {
                let held = Held {
                    expires,
                    power: Power::Stopped,
                    suspension: None,
                    power_revision: 0,
                    change: None,
                    lineage: None,
                };
                self.allocation = AllocationState::Held(held);
            }
            AllocationState::Held(held) => {
                if let Some(change) = held.change.take() {
                    self.spec = change.next?;
                }
            }
        }
        Some(self)
    }

    /// Cancels the pending reservation or change.
    pub fn cancel(mut self) -> Option<Self> {
        self.held_mut()?.change = None;
        Some(self)
    }
}

impl Interface {
    /// The MAC address that `spec` asks for, or else the one derived from the id.
    pub fn mac(self, spec: &InterfaceSpec) -> Mac {
        spec.mac.unwrap_or(Mac::of(self.id))
    }
}

impl Node {
    /// Each interface as it was asked for and as it was granted.
    pub fn interfaces(&self) -> impl Iterator<Item = (&InterfaceSpec, Interface)> {
        self.spec
            .interfaces
            .iter()
            .zip(self.interfaces.iter().copied())
    }

    pub fn mounts(&self) -> impl Iterator<Item = Mount> {
        let mounts = self.spec.mounts.iter().zip(&self.disks);
        mounts.map(|(spec, &disk)| Mount {
            path: spec.path.clone(),
            disk,
        })
    }
}

impl Part {
    pub fn name(&self) -> &str {
        match self {
            Self::Node(node) => &node.spec.name,
            Self::Link(link) => &link.name,
        }
    }

    pub fn node(&self) -> Option<&Node> {
        match self {
            Self::Node(node) => Some(node),
            Self::Link(_) => None,
        }
    }

    pub fn link(&self) -> Option<&LinkSpec> {
        match self {
            Self::Link(link) => Some(link),
            Self::Node(_) => None,
        }
    }

    fn usage(&self) -> Usage {
        match self {
            Self::Node(node) => Usage {
                nodes: 1,
                memory_mib: node.size.memory_mib,
                storage_mib: node
                    .disks
                    .iter()
                    .map(|disk| disk.charge_mib())
                    .fold(0, u64::saturating_add),
                ..Usage::default()
            },
            Self::Link(_) => Usage {
                links: 1,
                ..Usage::default()
            },
        }
    }
}
