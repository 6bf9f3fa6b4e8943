//! One VM of a role: the desired and the observed state of its node.

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::contents::{Attributes, check_attributes, is_yes, upper_cased};
use super::{Fleet, NodeCommand, NodeState, ServiceError};
use crate::ids::SliverId;
use crate::metrics::NodeMetrics;
use crate::time::Timestamp;

const READY: &str = "READY";
const RESERVED: [&str; 3] = ["SERVICE_ID", "ROLE_NAME", "SCHED_REQUIREMENTS"];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Vm {
    /// The id of the VM's first node. It stays the same when `node` is replaced.
    pub id: u64,
    pub name: String,
    pub node: SliverId,
    pub mode: Mode,
    /// Each interface's link and address.
    pub interfaces: Vec<(String, Ipv4Net)>,
    /// The attributes that the VM was created with.
    pub attributes: Attributes,
    /// The attributes that this VM, or another in the service, has set on it since then.
    pub reported: Attributes,
    /// The VM was powered off, died or failed, and has not been seen running since.
    #[serde(rename = "troubled")]
    pub unhealthy: bool,
    /// Snapshots are numbered within each VM, so that one number serves for a whole role.
    pub snapshots_made: u32,
    /// The last death and the last failure that were logged, so that each is logged once.
    pub died: Option<Timestamp>,
    pub failure: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    /// The VM was created and has never been started.
    Held,
    Running,
    Suspended,
    Off,
    Undeployed,
    /// Its processes are being asked to end, and will be killed at `until`.
    Draining {
        then: ShutdownKind,
        until: Timestamp,
    },
    Removing,
}

/// The ways to shut down a VM. Each can be graceful or hard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ShutdownKind {
    Terminate,
    PowerOff,
    Undeploy,
    Reboot,
}

impl Vm {
    pub fn grace_ends(&self) -> Option<Timestamp> {
        match self.mode {
            Mode::Draining { until, .. } => Some(until),
            _ => None,
        }
    }

    pub fn attribute(&self, name: &str) -> Option<&String> {
        self.reported.get(name).or(self.attributes.get(name))
    }

    pub(super) fn is_terminating(&self) -> bool {
        matches!(
            self.mode,
            Mode::Removing
                | Mode::Draining {
                    then: ShutdownKind::Terminate,
                    ..
                }
        )
    }

    pub(super) fn is_running(&self, state: &NodeState, gated: bool) -> bool {
        self.mode == Mode::Running
            && *state == NodeState::Up
            && (!gated || is_yes(self.attribute(READY)))
    }

    /// The value of a name in a policy: a reported value, else a metric, else an attribute.
    pub(super) fn value(&self, name: &str, metrics: Option<&NodeMetrics>) -> Option<f64> {
        let number = |text: &String| text.trim().parse().ok().filter(|n: &f64| n.is_finite());
        if let Some(reported) = self.reported.get(name) {
            return number(reported);
        }
        match name {
            "CPU" => Some(metrics?.rates?.cpu_percent),
            "MEMORY" => Some((metrics?.counters.memory_bytes / 1024) as f64),
            "NETRX" => Some(metrics?.counters.received_bytes as f64),
            "NETTX" => Some(metrics?.counters.sent_bytes as f64),
            "NETRX_BW" => Some(metrics?.rates?.received_per_second),
            "NETTX_BW" => Some(metrics?.rates?.sent_per_second),
            _ => self.attributes.get(name).and_then(number),
        }
    }

    pub(super) fn report(
        &mut self,
        set: &Attributes,
        erase: &[String],
    ) -> Result<(), ServiceError> {
        let set = upper_cased(set);
        if let Some(name) = RESERVED.into_iter().find(|name| set.contains_key(*name)) {
            return Err(ServiceError::ReservedAttribute(name.to_owned()));
        }
        self.reported.extend(set);
        for name in erase {
            self.reported.remove(&name.to_ascii_uppercase());
        }
        check_attributes(&self.reported)
    }

    /// Clears the readiness report, which applies to only one boot.
    pub(super) fn forget_readiness(&mut self) {
        self.reported.remove(READY);
    }

    pub(super) fn start(&mut self, fleet: &mut dyn Fleet) -> Result<(), String> {
        fleet.command(self.node, NodeCommand::Start)?;
        self.mode = Mode::Running;
        Ok(())
    }

    /// Shuts the VM down at once. If it is running and `grace` is given, it has until then to exit.
    pub(super) fn halt(
        &mut self,
        fleet: &mut dyn Fleet,
        then: ShutdownKind,
        grace: Option<Timestamp>,
    ) -> Result<(), String> {
        if let Some(until) = grace.filter(|_| self.mode == Mode::Running) {
            self.mode = Mode::Draining { then, until };
            return Ok(());
        }
        let (command, mode) = match then {
            ShutdownKind::Terminate => (NodeCommand::Remove, Mode::Removing),
            ShutdownKind::PowerOff => (NodeCommand::Stop, Mode::Off),
            ShutdownKind::Undeploy => (NodeCommand::Park, Mode::Undeployed),
            ShutdownKind::Reboot => (NodeCommand::Restart, Mode::Running),
        };
        fleet.command(self.node, command)?;
        self.mode = mode;
        self.unhealthy =
            then == ShutdownKind::PowerOff || then == ShutdownKind::Reboot && self.unhealthy;
        self.forget_readiness();
        Ok(())
    }
}

impl Mode {
    pub fn word(self) -> &'static str {
        match self {
            Self::Held => "on hold",
            Self::Running => "running",
            Self::Suspended => "suspended",
            Self::Off => "powered off",
            Self::Undeployed => "undeployed",
            Self::Draining { .. } => "shutting down",
            Self::Removing => "being removed",
        }
    }
}
