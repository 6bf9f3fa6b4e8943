//! Warm pools: VMs that are booted in advance, and requests for VMs that are made on demand.
//!
//! A VM is a slice of one node, with a [`Vm`] record for its pool's state. It only ever moves from
//! `Pending` to `Ready` to `Running` to `Destroyed`, so it is never checked out twice.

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
    /// The pool's template and package when this VM was created.
    #[serde(rename = "recipe")]
    pub spec: VmSpec,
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
pub struct VmSpec {
    /// An image's name, optionally after a folder as in vmpooler. `None` is the default image.
    pub template: Option<String>,
    pub package: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum VmState {
    /// The VM is booting, for the pool or for the on-demand request with this id.
    Pending {
        #[serde(rename = "order")]
        request: Option<String>,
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

/// Who checked out a VM. Both fields are `None` for an anonymous checkout.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Holder {
    pub user: Option<Urn>,
    pub token: Option<TokenId>,
}

/// An index of the VMs that exist on the machines, by queue and then by pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct QueueEntry {
    pub queue: Queue,
    pub pool: String,
    pub vm: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Queue {
    Pending,
    /// The VM is pending, and belongs to an on-demand request.
    #[serde(rename = "ordered")]
    OnDemand,
    Ready,
    Running,
    /// The VM is destroyed, and its node is still being removed.
    Completed,
}

/// A pool's stored state, apart from its settings.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PoolRecord {
    pub name: String,
    /// An administrator's overrides of the settings.
    pub size: Option<u32>,
    pub template: Option<String>,
    pub last_boot: Option<Timestamp>,
}

/// A request for VMs that are created on demand, and not taken from a pool's ready VMs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OnDemandRequest {
    pub id: String,
    pub holder: Holder,
    pub lines: Vec<RequestLine>,
    pub state: RequestState,
    /// When the request fails if it is still open, or else when its record is deleted.
    pub until: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RequestLine {
    /// The name that was asked for, which may be an alias of `pool`.
    pub asked: String,
    pub pool: String,
    pub count: u32,
    /// The VMs that have been handed over.
    pub vms: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RequestState {
    Open,
    Filled,
    Failed(String),
    Cancelled,
}

/// An index of the open on-demand requests, oldest first.
#[derive(Debug, Serialize, Deserialize)]
pub struct OpenRequest {
    pub until: Timestamp,
    pub id: String,
}

/// One pool's boots on one day.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolDay {
    pub date: NaiveDate,
    pub pool: String,
    /// The time from the decision to create a VM until its record is on disk.
    pub clone: Statistics,
    /// The time from that decision until the VM is ready.
    pub boot: Statistics,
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
pub struct Statistics {
    pub count: u64,
    pub total: f64,
    pub min: f64,
    pub max: f64,
}

impl Vm {
    pub fn queue_entry(&self) -> QueueEntry {
        let queue = match self.state {
            VmState::Pending { request: None } => Queue::Pending,
            VmState::Pending { request: Some(_) } => Queue::OnDemand,
            VmState::Ready => Queue::Ready,
            VmState::Running(_) => Queue::Running,
            VmState::Destroyed { .. } => Queue::Completed,
        };
        QueueEntry {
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
        matches!(&self.state, VmState::Pending { request: Some(order) } if order == id)
    }
}

impl VmSpec {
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
    /// The key prefix of this queue's entries, for one pool or for all pools.
    pub fn prefix(self, pool: Option<&str>) -> String {
        let queue = match self {
            Self::Pending => "pending",
            Self::OnDemand => "ordered",
            Self::Ready => "ready",
            Self::Running => "running",
            Self::Completed => "completed",
        };
        pool.map_or_else(|| format!("{queue}/"), |pool| format!("{queue}/{pool}/"))
    }
}

impl RequestLine {
    pub fn missing(&self) -> usize {
        (self.count as usize).saturating_sub(self.vms.len())
    }
}

impl Statistics {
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

impl FromIterator<Self> for Statistics {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        parts.into_iter().fold(Self::default(), Self::merge)
    }
}

/// Whether `name` is a valid pool name. In a path, `+` and `,` separate pool names. In a reply, a
/// pool name is a key, so it must differ from the reply's other keys.
pub fn is_pool_name(name: &str) -> bool {
    const OTHER_KEYS: [&str; 6] = ["ok", "domain", "job_id", "message", "ready", "request_id"];
    is_label(name, 100) && !OTHER_KEYS.contains(&name)
}

/// Whether `text` has only letters, digits and `_.-`, as tag keys and snapshot names must.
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
    fn an_empty_day_does_not_lower_the_minimum() {
        let all: Statistics = [
            Statistics::of(2.0),
            Statistics::default(),
            Statistics::of(5.0),
        ]
        .into_iter()
        .collect();
        assert_eq!(
            all,
            Statistics {
                count: 2,
                total: 7.0,
                min: 2.0,
                max: 5.0
            }
        );
        assert_eq!((all.average(), Statistics::default().average()), (3.5, 0.0));
    }
}
