//! Warm pools: VMs that are booted before anyone asks, and requests for VMs made to order.
//!
//! A VM is a slice of one node, with a [`Vm`] record for what only pools care about. It goes one
//! way, `Pending` to `Ready` to `Running` to `Destroyed`, so it is never given out twice.

use std::collections::BTreeMap;

use chrono::{NaiveDate, TimeDelta};
use serde::{Deserialize, Serialize};

use super::ids::SliceId;
use super::time::Timestamp;
use super::token::TokenId;
use super::urn::Urn;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Vm {
    /// Also the name of its slice, and of that slice's node.
    pub name: String,
    pub slice: SliceId,
    pub pool: String,
    /// What the pool was making when it made this one.
    pub recipe: Recipe,
    pub created: Timestamp,
    pub state: VmState,
    pub tags: BTreeMap<String, String>,
    pub disks: Vec<AddedDisk>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AddedDisk {
    pub gigabytes: u32,
    /// The revision of the VM's slice that added it.
    pub revision: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recipe {
    /// An image's name, perhaps behind a folder as vmpooler's templates are. `None` is the default.
    pub template: Option<String>,
    pub package: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum VmState {
    /// Booting, for the pool's stock or for the order with this id.
    Pending {
        order: Option<String>,
    },
    Ready,
    Running(Lease),
    Destroyed {
        at: Timestamp,
        lease: Option<Lease>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lease {
    pub holder: Holder,
    pub start: Timestamp,
    pub hours: u32,
}

/// Who took a VM. Neither part is known of an anonymous checkout.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Holder {
    pub user: Option<Urn>,
    pub token: Option<TokenId>,
}

/// An index of the VMs that exist on the machines, by queue and then by pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Queued {
    pub queue: Queue,
    pub pool: String,
    pub vm: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Queue {
    Pending,
    /// Pending, for an order.
    Ordered,
    Ready,
    Running,
    /// Destroyed, and still being taken down.
    Completed,
}

/// What is kept of a pool beside its settings.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PoolRecord {
    pub name: String,
    /// An administrator's overrides of the settings.
    pub size: Option<u32>,
    pub template: Option<String>,
    pub last_boot: Option<Timestamp>,
}

/// A request for VMs that are made for it, and not taken from stock.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    pub id: String,
    pub holder: Holder,
    pub lines: Vec<OrderLine>,
    pub state: OrderState,
    /// When an open order fails, or any other is forgotten.
    pub until: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OrderLine {
    /// The name that was asked for, which may be an alias of `pool`.
    pub asked: String,
    pub pool: String,
    pub count: u32,
    /// The VMs that have been handed over.
    pub vms: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OrderState {
    Open,
    Filled,
    Failed(String),
    Cancelled,
}

/// An index of the orders that are open, oldest first.
#[derive(Debug, Serialize, Deserialize)]
pub struct OpenOrder {
    pub until: Timestamp,
    pub id: String,
}

/// One pool's boots on one day.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolDay {
    pub date: NaiveDate,
    pub pool: String,
    /// From deciding to make a VM until that is on disk.
    pub clone: Tally,
    /// From the same moment until it is ready.
    pub boot: Tally,
}

/// How many VMs were given one value of one tag on one day.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TagDay {
    pub date: NaiveDate,
    pub key: String,
    pub value: String,
    pub count: u64,
}

/// A summary of some numbers, which can be merged with another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub count: u64,
    pub total: f64,
    pub min: f64,
    pub max: f64,
}

impl Vm {
    pub fn queued(&self) -> Queued {
        let queue = match self.state {
            VmState::Pending { order: None } => Queue::Pending,
            VmState::Pending { order: Some(_) } => Queue::Ordered,
            VmState::Ready => Queue::Ready,
            VmState::Running(_) => Queue::Running,
            VmState::Destroyed { .. } => Queue::Completed,
        };
        Queued {
            queue,
            pool: self.pool.clone(),
            vm: self.name.clone(),
        }
    }

    pub fn lease(&self) -> Option<&Lease> {
        match &self.state {
            VmState::Running(lease) => Some(lease),
            VmState::Destroyed { lease, .. } => lease.as_ref(),
            VmState::Pending { .. } | VmState::Ready => None,
        }
    }

    pub fn is_for(&self, id: &str) -> bool {
        matches!(&self.state, VmState::Pending { order: Some(order) } if order == id)
    }
}

impl Recipe {
    pub fn image(&self) -> Option<&str> {
        self.template
            .as_deref()
            .and_then(|template| template.rsplit('/').next())
    }
}

impl Lease {
    pub fn end(&self) -> Timestamp {
        self.start + TimeDelta::hours(self.hours.into())
    }
}

impl Queue {
    /// The start of the keys of this queue's entries: of one pool's, or of all.
    pub fn prefix(self, pool: Option<&str>) -> String {
        let queue = match self {
            Self::Pending => "pending",
            Self::Ordered => "ordered",
            Self::Ready => "ready",
            Self::Running => "running",
            Self::Completed => "completed",
        };
        pool.map_or_else(|| format!("{queue}/"), |pool| format!("{queue}/{pool}/"))
    }
}

impl OrderLine {
    pub fn missing(&self) -> usize {
        (self.count as usize).saturating_sub(self.vms.len())
    }
}

impl Tally {
    pub fn of(value: f64) -> Self {
        Self {
            count: 1,
            total: value,
            min: value,
            max: value,
        }
    }

    pub fn merge(self, other: Self) -> Self {
        match (self.count, other.count) {
            (0, _) => other,
            (_, 0) => self,
            _ => Self {
                count: self.count + other.count,
                total: self.total + other.total,
                min: self.min.min(other.min),
                max: self.max.max(other.max),
            },
        }
    }

    pub fn average(self) -> f64 {
        self.total / self.count.max(1) as f64
    }
}

impl FromIterator<Self> for Tally {
    fn from_iter<I: IntoIterator<Item = Self>>(tallies: I) -> Self {
        tallies.into_iter().fold(Self::default(), Self::merge)
    }
}

/// Whether `name` can name a pool in a path, where `+` and `,` separate them, and in a reply,
/// whose other keys it must not be taken for.
pub fn is_pool_name(name: &str) -> bool {
    const OTHER_KEYS: [&str; 6] = ["ok", "domain", "job_id", "message", "ready", "request_id"];
    is_label(name, 100) && !OTHER_KEYS.contains(&name)
}

/// Letters, digits and `_.-`, as tags' keys and snapshots' names are.
pub fn is_label(text: &str, longest: usize) -> bool {
    (1..=longest).contains(&text.len())
        && text
            .bytes()
            .all(|b| b.is_ascii_alphanumeric() || b"_.-".contains(&b))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_day_does_not_drag_the_minimum_to_zero() {
        let all: Tally = [Tally::of(2.0), Tally::default(), Tally::of(5.0)]
            .into_iter()
            .collect();
        assert_eq!(
            all,
            Tally {
                count: 2,
                total: 7.0,
                min: 2.0,
                max: 5.0
            }
        );
        assert_eq!((all.average(), Tally::default().average()), (3.5, 0.0));
    }
}
