//! The interface through which a service observes and controls its nodes.

use std::sync::Arc;

use super::NodeTemplate;
use crate::ids::SliverId;
use crate::time::Timestamp;
use crate::topology::NodeSpec;

/// A service's nodes within one transaction. Nothing here waits for a machine.
///
/// An error is a message for the service's log, and means that nothing was changed.
pub trait Fleet {
    /// The most nodes that one service may have.
    fn limit(&self) -> usize;

    /// A node template that the service's owner may use.
    fn template(&self, id: u64) -> Result<Arc<NodeTemplate>, String>;

    /// Makes stopped nodes. Each interface joins the link whose name it has.
    fn create(&mut self, nodes: Vec<NodeSpec>) -> Result<Vec<SliverId>, String>;

    /// Replaces a node with a stopped one that has fresh files.
    fn recreate(&mut self, node: SliverId) -> Result<SliverId, String>;

    /// Whether to replace these nodes of lost machines. The answer is no if one of the machines is
    /// back. An error says why they cannot all be replaced. No node is changed.
    fn should_replace(&mut self, nodes: &[SliverId]) -> Result<bool, String>;

    fn command(&mut self, node: SliverId, command: NodeCommand) -> Result<(), String>;

    fn observe(&self, node: SliverId) -> NodeObservation;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NodeCommand {
    /// Boots a node that is stopped, and thaws one that is paused.
    Start,
    Restart,
    Pause,
    Stop,
    /// Stops the node and releases its capacity.
    Park,
    Remove,
    /// Takes a snapshot of its files under this name.
    CreateSnapshot(String),
    /// This variant and the next take a snapshot's name, or the part before or after its first
    /// hyphen.
    Revert(String),
    DeleteSnapshot(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeObservation {
    pub state: NodeState,
    /// Whether the node's machine is offline.
    pub is_on_lost_machine: bool,
    /// When the node last exited unexpectedly.
    pub died: Option<Timestamp>,
    pub script_failure: Option<String>,
    /// Whether a snapshot of it is being taken.
    pub is_saving: bool,
    pub snapshot_failure: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NodeState {
    /// The node has not finished its last command, or is being removed.
    Changing,
    Up,
    Down,
    Failed(String),
    /// The node is to be removed, and the machine has failed to remove it.
    Stuck,
    Gone,
}

impl From<NodeState> for NodeObservation {
    fn from(state: NodeState) -> Self {
        Self {
            state,
            is_on_lost_machine: false,
            died: None,
            script_failure: None,
            is_saving: false,
            snapshot_failure: None,
        }
    }
}
