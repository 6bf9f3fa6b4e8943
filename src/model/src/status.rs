//! How slivers are doing: what was ordered, held against what the reconciler last saw.
//!
//! Reports are never stored. After a restart every started sliver is in transition until it has
//! been looked at again, so `Ready` is always something that this process has checked.

use std::collections::HashMap;

use super::disk::SnapshotStatus;
use super::ids::{SliverId, SnapshotId};
use super::sliver::{Power, Sliver};
use super::time::Timestamp;

/// What the reconciler has made of one slice.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// The last revision of the slice that was carried out in full, failures included.
    pub settled: u64,
    /// Whether that pass failed to remove something.
    pub has_leftovers: bool,
    /// When each node last ended by itself.
    pub deaths: HashMap<SliverId, Timestamp>,
    pub conditions: HashMap<SliverId, Condition>,
    pub snapshots: HashMap<SnapshotId, SnapshotStatus>,
    pub startups: HashMap<SliverId, Startup>,
}

/// How a running node's start-up services are doing. The node is ready either way.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Startup {
    pub running: bool,
    pub failure: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    /// As the slice's revision `as_of` wanted it.
    Done {
        as_of: u64,
    },
    /// It is being brought back, or the driver is slow with it.
    Recovering,
    /// The whole cluster cannot be reached, which says nothing of the sliver.
    Unknown(String),
    Failed(String),
    /// Its machine is lost.
    Stranded(String),
}

impl Condition {
    pub fn is_failure(&self) -> bool {
        matches!(self, Self::Failed(_) | Self::Stranded(_))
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
            _ if held.ordered > self.settled => Status::Changing,
            (Some(Condition::Failed(_) | Condition::Stranded(_)), _) => Status::Failed,
            (Some(Condition::Recovering | Condition::Unknown(_)), _) => Status::Changing,
            (Some(Condition::Done { as_of }), _) if *as_of < held.ordered => Status::Changing,
            (_, Power::Stopped) => Status::NotReady,
            _ if held.rest.is_some() => Status::NotReady,
            (Some(Condition::Done { .. }), Power::Started { .. }) => Status::Ready,
            (None, Power::Started { .. }) => Status::Changing,
        }
    }

    /// Whether the sliver's own part of its last order is done, whatever the others are doing.
    pub fn has_caught_up(&self, sliver: &Sliver) -> bool {
        let ordered = sliver.held().map_or(u64::MAX, |held| held.ordered);
        matches!(self.conditions.get(&sliver.id), Some(Condition::Done { as_of }) if *as_of >= ordered)
    }

    pub fn error(&self, sliver: &Sliver) -> Option<&str> {
        match self.conditions.get(&sliver.id) {
            Some(Condition::Unknown(reason)) => Some(reason),
            Some(Condition::Failed(reason) | Condition::Stranded(reason))
                if self.status(sliver) == Status::Failed =>
            {
                Some(reason)
            }
            _ => self.startup(sliver)?.failure.as_deref(),
        }
    }

    pub fn startup(&self, sliver: &Sliver) -> Option<&Startup> {
        let is_ready = self.status(sliver) == Status::Ready;
        self.startups.get(&sliver.id).filter(|_| is_ready)
    }
}

/// The status of a group: failed if any is, else the one that all share. `None` is a mixture.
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

#[cfg(test)]
mod tests {
    use super::Status::*;
    use super::*;

    #[test]
    fn a_failure_wins_and_any_other_disagreement_is_a_mixture() {
        assert_eq!(summarise([Ready, Failed, Changing]), Some(Failed));
        assert_eq!(summarise([Ready, Ready]), Some(Ready));
        assert_eq!(summarise([Ready, Changing]), None);
        assert_eq!(summarise([Ready, NotReady]), None);
    }
}
