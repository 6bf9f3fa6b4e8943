//! A sliver's status, from comparing its desired state with what the reconciler last observed.
//!
//! Reports are never stored. After a restart every started sliver is in transition until it has
//! been looked at again, so `Ready` is always something that this process has checked.

use std::collections::HashMap;

use super::disk::SnapshotStatus;
use super::ids::{SliverId, SnapshotId};
use super::sliver::{Power, Sliver};
use super::time::Timestamp;

/// What the reconciler last observed of one slice.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// The last revision of the slice that was carried out in full, failures included.
    pub applied_revision: u64,
    /// Whether that pass failed to remove something.
    pub has_leftovers: bool,
    /// When each node last exited unexpectedly.
    pub deaths: HashMap<SliverId, Timestamp>,
    pub conditions: HashMap<SliverId, Condition>,
    pub snapshots: HashMap<SnapshotId, SnapshotStatus>,
    pub startups: HashMap<SliverId, Startup>,
}

/// The progress of a running node's start-up services. The node is ready whatever it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Startup {
    pub running: bool,
    pub failure: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    /// The sliver matches revision `as_of` of its slice.
    Done {
        as_of: u64,
    },
    /// The sliver is being restarted, or a driver call for it is slow.
    Recovering,
    /// The whole cluster is unreachable, so the sliver's state is unknown.
    Unknown(String),
    Failed(String),
    /// The sliver's machine is offline.
    MachineLost(String),
}

impl Condition {
    pub fn is_failure(&self) -> bool {
        matches!(self, Self::Failed(_) | Self::MachineLost(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Changing,
    Ready,
    NotReady,
    Failed,
}

impl Report {
    pub fn status(&self, sliver: &Sliver) -> Status {
        let Some(held) = sliver.held() else {
            return Status::NotReady;
        };
        match (self.conditions.get(&sliver.id), held.power) {
            _ if held.power_revision > self.applied_revision => Status::Changing,
            (Some(Condition::Failed(_) | Condition::MachineLost(_)), _) => Status::Failed,
            (Some(Condition::Recovering | Condition::Unknown(_)), _) => Status::Changing,
            (Some(Condition::Done { as_of }), _) if *as_of < held.power_revision => {
                Status::Changing
            }
            (_, Power::Stopped) => Status::NotReady,
            _ if held.suspension.is_some() => Status::NotReady,
            (Some(Condition::Done { .. }), Power::Started { .. }) => Status::Ready,
            (None, Power::Started { .. }) => Status::Changing,
        }
    }

    /// Whether this sliver has finished its last start or stop, even if others have not.
    pub fn has_caught_up(&self, sliver: &Sliver) -> bool {
        let ordered = sliver.held().map_or(u64::MAX, |held| held.power_revision);
        matches!(self.conditions.get(&sliver.id), Some(Condition::Done { as_of }) if *as_of >= ordered)
    }

    pub fn error<'a>(&'a self, sliver: &'a Sliver) -> Option<&'a str> {
        match self.conditions.get(&sliver.id) {
            Some(Condition::Unknown(reason)) => Some(reason),
            Some(Condition::Failed(reason) | Condition::MachineLost(reason))
                if self.status(sliver) == Status::Failed =>
            {
                Some(reason)
            }
            _ if self.status(sliver) == Status::Changing => None,
            _ => (sliver.revert_failure()).or_else(|| self.startup(sliver)?.failure.as_deref()),
        }
    }

    pub fn startup(&self, sliver: &Sliver) -> Option<&Startup> {
        let is_ready = self.status(sliver) == Status::Ready;
        self.startups.get(&sliver.id).filter(|_| is_ready)
    }
}

/// The status of a group: `Failed` if any member failed, or else the status that all members share.
/// It is `None` if they differ.
pub fn summarise(statuses: impl IntoIterator<Item = Status>) -> Option<Status> {
    let statuses: Vec<Status> = statuses.into_iter().collect();
    if statuses.contains(&Status::Failed) {
        Some(Status::Failed)
    } else {
        common(statuses)
    }
}

/// The one value that all the items have, if they do.
pub fn common<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Option<T> {
    let mut items = items.into_iter();
    let first = items.next()?;
    items.all(|item| item == first).then_some(first)
}

/// A sentence that says what a site lacks on its machines, and how to get it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    pub text: String,
    /// Whether it changes how every lab behaves. The other notices concern only the operator.
    pub affects_labs: bool,
}

impl Notice {
    pub fn for_labs(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            affects_labs: true,
        }
    }

    pub fn for_operator(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            affects_labs: false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Status::*;
    use super::*;

    #[test]
    fn a_group_has_failed_if_any_member_has_and_has_no_status_if_they_differ() {
        assert_eq!(summarise([Ready, Failed, Changing]), Some(Failed));
        assert_eq!(summarise([Ready, Ready]), Some(Ready));
        assert_eq!(summarise([Ready, Changing]), None);
        assert_eq!(summarise([Ready, NotReady]), None);
    }
}
