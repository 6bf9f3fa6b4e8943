//! What a service can see of its nodes and do to them.

use std::sync::Arc;

use super::NodeTemplate;
use crate::ids::SliverId;
use crate::time::Timestamp;
use crate::topology::NodeSpec;

/// A service's nodes within one transaction. Nothing here waits for a machine.
///
/// An error is a cause for the service's log, and means that nothing was changed.
pub trait Fleet {
    /// The most nodes that one service may have.
    fn limit(&self) -> usize;

    /// A node template that the service's owner may use.
    fn template(&self, id: u64) -> Result<Arc<NodeTemplate>, String>;

    /// Makes stopped nodes. Each interface joins the link whose name it has.
    fn make(&mut self, nodes: Vec<NodeSpec>) -> Result<Vec<SliverId>, String>;

    /// Puts a stopped node with fresh files in the place of one.
    fn remake(&mut self, node: SliverId) -> Result<SliverId, String>;

    /// Whether to give up these stranded nodes: not if a machine of theirs is back. An error says
    /// why new ones could not take the places of them all. It changes no node.
    fn should_replace(&mut self, stranded: &[SliverId]) -> Result<bool, String>;

    fn order(&mut self, node: SliverId, order: NodeOrder) -> Result<(), String>;

    fn see(&self, node: SliverId) -> Sight;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NodeOrder {
    /// Boots a node that is stopped, and thaws one that is paused.
    Start,
    Restart,
    Pause,
    Stop,
    /// Stops it and gives up its capacity.
    Park,
    Remove,
    /// Takes a snapshot of its files under this name.
    Save(String),
    /// These two take a snapshot's name, or what is on either side of the name's first hyphen.
    Revert(String),
    Unsave(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sight {
    pub seen: Seen,
    /// Whether its machine is lost.
    pub is_stranded: bool,
    /// When the node last ended by itself.
    pub died: Option<Timestamp>,
    pub script_failure: Option<String>,
    /// Whether a snapshot of it is being taken.
    pub is_saving: bool,
    pub snapshot_failure: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Seen {
    /// It has yet to carry out its last order, or is being removed.
    Changing,
    Up,
    Down,
    Failed(String),
    /// It should be gone, and the machine has failed to remove it.
    Stuck,
    Gone,
}

impl From<Seen> for Sight {
    fn from(seen: Seen) -> Self {
        Self {
            seen,
            is_stranded: false,
            died: None,
            script_failure: None,
            is_saving: false,
            snapshot_failure: None,
        }
    }
}
