//! One VM of a role: what is wanted of its node, and what is known of it.

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::contents::{Attributes, check_attributes, is_yes, upper_cased};
use super::{Fleet, NodeOrder, Seen, ServiceError};
use crate::ids::SliverId;
use crate::metrics::Figures;
use crate::time::Timestamp;

const READY: &str = "READY";
const RESERVED: [&str; 3] = ["SERVICE_ID", "ROLE_NAME", "SCHED_REQUIREMENTS"];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Vm {
    /// The number of its first node, so it outlasts a change of `node`.
    pub id: u64,
    pub name: String,
    pub node: SliverId,
    pub mode: Mode,
    /// Each interface's link and address.
    pub interfaces: Vec<(String, Ipv4Net)>,
    /// What it was made with.
    pub attributes: Attributes,
    /// What it, or another VM of the service, has said of it since.
    pub reported: Attributes,
    /// It was powered off, died or failed, and has not been seen to run since.
    pub troubled: bool,
    /// Snapshots are numbered within each VM, so that one number serves for a whole role.
    pub snapshots_made: u32,
    /// The last death and the last failure that were logged, so that each is logged once.
    pub died: Option<Timestamp>,
    pub failure: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    /// Made, and never started.
    Held,
    Running,
    Suspended,
    Off,
    Undeployed,
    /// Its processes are being asked to end, and will be killed at `until`.
    Draining {
        then: Halt,
        until: Timestamp,
    },
    Removing,
}

/// The ways to end a VM's processes, each of which is either gentle or hard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Halt {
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

    pub(super) fn is_leaving(&self) -> bool {
        matches!(
            self.mode,
            Mode::Removing
                | Mode::Draining {
                    then: Halt::Terminate,
                    ..
                }
        )
    }

    pub(super) fn is_running(&self, seen: &Seen, gated: bool) -> bool {
        self.mode == Mode::Running && *seen == Seen::Up && (!gated || is_yes(self.attribute(READY)))
    }

    /// What a name in a policy stands for: a report, else a measurement, else an attribute.
    pub(super) fn value(&self, name: &str, figures: Option<&Figures>) -> Option<f64> {
        let number = |text: &String| text.trim().parse().ok().filter(|n: &f64| n.is_finite());
        if let Some(reported) = self.reported.get(name) {
            return number(reported);
        }
        match name {
            "CPU" => Some(figures?.rates?.cpu_percent),
            "MEMORY" => Some((figures?.reading.memory_bytes / 1024) as f64),
            "NETRX" => Some(figures?.reading.received_bytes as f64),
            "NETTX" => Some(figures?.reading.sent_bytes as f64),
            "NETRX_BW" => Some(figures?.rates?.received_per_second),
            "NETTX_BW" => Some(figures?.rates?.sent_per_second),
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

    /// Readiness is of one boot.
    pub(super) fn forget_readiness(&mut self) {
        self.reported.remove(READY);
    }

    pub(super) fn start(&mut self, fleet: &mut dyn Fleet) -> Result<(), String> {
        fleet.order(self.node, NodeOrder::Start)?;
        self.mode = Mode::Running;
        Ok(())
    }

    /// Halts it at once, or if it runs and there is a `grace`, by then at the latest.
    pub(super) fn halt(
        &mut self,
        fleet: &mut dyn Fleet,
        then: Halt,
        grace: Option<Timestamp>,
    ) -> Result<(), String> {
        if let Some(until) = grace.filter(|_| self.mode == Mode::Running) {
            self.mode = Mode::Draining { then, until };
            return Ok(());
        }
        let (order, mode) = match then {
            Halt::Terminate => (NodeOrder::Remove, Mode::Removing),
            Halt::PowerOff => (NodeOrder::Stop, Mode::Off),
            Halt::Undeploy => (NodeOrder::Park, Mode::Undeployed),
            Halt::Reboot => (NodeOrder::Restart, Mode::Running),
        };
        fleet.order(self.node, order)?;
        self.mode = mode;
        self.troubled = then == Halt::PowerOff || then == Halt::Reboot && self.troubled;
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
