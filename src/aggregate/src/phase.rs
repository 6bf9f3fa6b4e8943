//! The operational state of a sliver, as the GENI API's state machine has it.

use std::fmt;

use tessera_model::slice::Slice;
use tessera_model::sliver::Sliver;
use tessera_model::status::{Report, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Reserved,
    Stopped,
    Starting,
    Ready,
    /// The node is ready and accepts the new keys, but their accounts are still being created.
    UpdatingUsers,
    Stopping,
    Failed,
}

impl Phase {
    pub(crate) fn of(slice: &Slice, sliver: &Sliver, report: &Report) -> Self {
        match report.status(sliver) {
            _ if sliver.held().is_none() => Self::Reserved,
            Status::Changing if sliver.is_started() => Self::Starting,
            Status::Changing => Self::Stopping,
            Status::Ready
                if sliver.is_node() && slice.accounts_changed > report.applied_revision =>
            {
                Self::UpdatingUsers
            }
            Status::Ready => Self::Ready,
            Status::NotReady => Self::Stopped,
            Status::Failed => Self::Failed,
        }
    }

    /// Names the actions that this phase allows, for an error message.
    pub(crate) fn orders(self) -> &'static str {
        match self {
            Self::Stopped => "started",
            _ => "stopped or restarted",
        }
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Reserved => "is only reserved",
            Self::Stopped => "is stopped",
            Self::Starting => "is starting",
            Self::Ready | Self::UpdatingUsers => "is running",
            Self::Stopping => "is stopping",
            Self::Failed => "has failed",
        })
    }
}
