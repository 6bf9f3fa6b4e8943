//! Services: roles of identical VMs that start in order, and scale by policy.
//!
//! A [`Service`] is a state machine that receives the time and a [`Fleet`] at each [`ServiceStep`]. A step
//! is level-triggered: it starts from the observed state, not from events. So an extra step is
//! harmless, and the first step after a restart is like any other. Only roles have a state of their
//! own, and the service's state is derived from theirs.

mod action;
mod command;
mod contents;
mod error;
mod expression;
mod failover;
mod fleet;
mod limits;
mod policy;
mod provision;
mod scaling;
mod spec;
mod step;
mod vm;

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::fmt;

use serde::{Deserialize, Serialize};

pub use self::action::{Action, Batch, BatchRate};
pub use self::command::ServiceCommand;
pub use self::contents::{
    Attributes, Contents, NodeTemplate, Reference, TemplateSpec, substitute, with_size_limit,
};
pub use self::error::ServiceError;
pub use self::expression::Expression;
pub use self::fleet::{Fleet, NodeCommand, NodeObservation, NodeState};
pub use self::limits::MAX_ROLES;
pub use self::policy::{
    Adjustment, Amount, ElasticityPolicy, EvaluationStreaks, ScheduledPolicy, When,
};
pub use self::spec::{
    Inputs, Network, RoleSpec, ServiceSettings, ServiceSpec, ServiceTemplate, Source, at_most,
};
pub use self::step::ServiceStep;
pub use self::vm::{Mode, ShutdownKind, Vm};
use super::ids::SliceId;
use super::ownership::Header;
use super::time::Timestamp;

const LOG_LENGTH: usize = 50;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Service {
    pub header: Header,
    /// When its template was made.
    pub registered: Timestamp,
    pub started: Timestamp,
    #[serde(rename = "outline")]
    pub settings: ServiceSettings,
    pub roles: Vec<Role>,
    /// The state that was last written to the log.
    pub state: State,
    /// The service is being deleted, and will be gone once it has no node left.
    pub ending: bool,
    /// The slice that holds its nodes. If it has no nodes for long, it loses the slice and later
    /// gets another.
    pub slice: Option<SliceId>,
    /// The name of every link that it has had. A link's index in this list determines its subnet.
    pub links: Vec<String>,
    pub batches: Vec<Batch>,
    pub batches_made: u64,
    pub log: VecDeque<LogEntry>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Role {
    /// Its cardinality is kept up to date: it is how many VMs the role is to have.
    pub spec: RoleSpec,
    pub phase: Phase,
    /// Oldest first.
    pub vms: Vec<Vm>,
    pub vms_made: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// The role is waiting for its parents. If `held`, its VMs will be created but not started.
    Pending {
        held: bool,
    },
    Held,
    Busy(Task),
    /// The role stays in this phase until the service is recovered.
    Failed(Task),
    Running,
    Cooling {
        until: Timestamp,
    },
    Done,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Task {
    Deploy,
    Scale { cooldown: u32 },
    Undeploy,
}

/// The state of a role or a service. A service has the first of these that any of its roles has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    FailedUndeploying,
    Undeploying,
    FailedDeploying,
    FailedScaling,
    Deploying,
    Scaling,
    Cooldown,
    Warning,
    Running,
    Hold,
    Pending,
    Done,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LogEntry {
    pub at: Timestamp,
    pub is_error: bool,
    pub message: String,
}

impl Service {
    /// Creates a service that has not yet run a step.
    pub fn new(
        header: Header,
        mut spec: ServiceSpec,
        registered: Timestamp,
        now: Timestamp,
    ) -> Result<Self, ServiceError> {
        spec.check()?;
        spec.resolve()?;
        let ServiceSpec { settings, roles } = spec;
        let roles = roles.into_iter();
        Ok(Self {
            header,
            registered,
            started: now,
            roles: roles
                .map(|it| Role::new(it, settings.on_hold, now))
                .collect(),
            settings,
            state: State::Pending,
            ending: false,
            slice: None,
            links: Vec::new(),
            batches: Vec::new(),
            batches_made: 0,
            log: VecDeque::new(),
        })
    }

    pub fn role(&self, name: &str) -> Option<&Role> {
        self.roles.iter().find(|role| role.spec.name == name)
    }

    pub fn vms(&self) -> impl Iterator<Item = (&Role, &Vm)> {
        let roles = self.roles.iter();
        roles.flat_map(|role| role.vms.iter().map(move |vm| (role, vm)))
    }

    /// Records the attributes that a VM reports for itself or another VM. After an error the
    /// service may be partly changed, and must be discarded.
    pub fn report(
        &mut self,
        id: u64,
        set: &Attributes,
        erase: &[String],
    ) -> Result<(), ServiceError> {
        let mut vms = self.roles.iter_mut().flat_map(|role| &mut role.vms);
        vms.find(|vm| vm.id == id)
            .ok_or(ServiceError::NoVm(id))?
            .report(set, erase)
    }

    /// The next time at which a step has work to do without an outside event. Elasticity policies
    /// are not included.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let cooldowns = self.roles.iter().filter_map(|role| match role.phase {
            Phase::Cooling { until } => Some(until),
            _ => None,
        });
        let grace_ends = self.vms().filter_map(|(_, vm)| vm.grace_ends());
        let batches = self.batches.iter().filter(|batch| !batch.blocked);
        let running_roles = self.roles.iter().filter(|_| self.state == State::Running);
        let schedules = running_roles.flat_map(|role| &role.spec.scheduled);
        cooldowns
            .chain(grace_ends)
            .chain(batches.map(|batch| batch.next))
            .chain(schedules.filter_map(ScheduledPolicy::next))
            .min()
    }

    fn specs(&self) -> Vec<&RoleSpec> {
        self.roles.iter().map(|role| &role.spec).collect()
    }

    fn current_state(&self) -> State {
        let first = self.roles.iter().map(Role::state).min();
        match (self.ending, first) {
            (true, Some(State::FailedUndeploying)) => State::FailedUndeploying,
            (true, None | Some(State::Done)) => State::Done,
            (true, Some(_)) => State::Undeploying,
            (false, first) => first.unwrap_or(State::Running),
        }
    }
}

impl Role {
    pub fn state(&self) -> State {
        match self.phase {
            Phase::Pending { .. } => State::Pending,
            Phase::Held => State::Hold,
            Phase::Busy(Task::Deploy) => State::Deploying,
            Phase::Busy(Task::Scale { .. }) => State::Scaling,
            Phase::Busy(Task::Undeploy) => State::Undeploying,
            Phase::Failed(Task::Deploy) => State::FailedDeploying,
            Phase::Failed(Task::Scale { .. }) => State::FailedScaling,
            Phase::Failed(Task::Undeploy) => State::FailedUndeploying,
            Phase::Running if self.active_vms().any(|vm| vm.unhealthy) => State::Warning,
            Phase::Running => State::Running,
            Phase::Cooling { .. } => State::Cooldown,
            Phase::Done => State::Done,
        }
    }

    fn new(mut spec: RoleSpec, held: bool, now: Timestamp) -> Self {
        for policy in &mut spec.scheduled {
            policy.done_until = Some(now);
        }
        Self {
            phase: Phase::Pending {
                held: held || spec.on_hold,
            },
            spec,
            vms: Vec::new(),
            vms_made: 0,
        }
    }

    /// The VMs that are not being terminated.
    fn active_vms(&self) -> impl Iterator<Item = &Vm> {
        self.vms.iter().filter(|vm| !vm.is_terminating())
    }
}

impl State {
    /// The number that both OneFlow's API and `onegate` give a service in this state.
    pub fn number(self) -> u8 {
        match self {
            Self::Pending => 0,
            Self::Deploying => 1,
            Self::Running => 2,
            Self::Undeploying => 3,
            Self::Warning => 4,
            Self::Done => 5,
            Self::FailedUndeploying => 6,
            Self::FailedDeploying => 7,
            Self::Scaling => 8,
            Self::FailedScaling => 9,
            Self::Cooldown => 10,
            Self::Hold => 15,
        }
    }

    pub fn number_in_role(self) -> u8 {
        if self == Self::Hold {
            11
        } else {
            self.number()
        }
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Pending => "PENDING",
            Self::Deploying => "DEPLOYING",
            Self::Running => "RUNNING",
            Self::Undeploying => "UNDEPLOYING",
            Self::Warning => "WARNING",
            Self::Done => "DONE",
            Self::FailedUndeploying => "FAILED_UNDEPLOYING",
            Self::FailedDeploying => "FAILED_DEPLOYING",
            Self::Scaling => "SCALING",
            Self::FailedScaling => "FAILED_SCALING",
            Self::Cooldown => "COOLDOWN",
            Self::Hold => "HOLD",
        })
    }
}
