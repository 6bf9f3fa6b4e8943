//! Services: roles of like VMs that start in order, and grow and shrink by policy.
//!
//! A [`Service`] is a state machine that is given the time and a [`Fleet`] at each [`Turn`]. A turn
//! starts from what it sees, not from what it was told, so one more is always harmless and the
//! first after a restart is like any other. Only roles have a state of their own; the service's
//! follows from theirs.

mod action;
mod contents;
mod error;
mod expression;
mod fleet;
mod making;
mod orders;
mod policy;
mod progress;
mod scaling;
mod spec;
mod stranding;
mod vm;

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::fmt;

use serde::{Deserialize, Serialize};

pub use self::action::{Action, Batch, Pace};
pub use self::contents::{
    Attributes, Contents, NodeTemplate, Recipe, Reference, rationed, substitute,
};
pub use self::error::ServiceError;
pub use self::expression::Expression;
pub use self::fleet::{Fleet, NodeOrder, Seen, Sight};
pub use self::orders::Order;
pub use self::policy::{Adjustment, Amount, Elastic, Scheduled, Tallies, When};
pub use self::progress::Turn;
pub use self::spec::{
    Inputs, MAX_ROLES, Network, Outline, RoleSpec, ServiceSpec, ServiceTemplate, Source, at_most,
};
pub use self::vm::{Halt, Mode, Vm};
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
    pub outline: Outline,
    pub roles: Vec<Role>,
    /// As last logged.
    pub state: State,
    /// It has been told to go, and will once it has no node left.
    pub ending: bool,
    /// Where its nodes are. A service that has none for long loses its slice, and gets another.
    pub slice: Option<SliceId>,
    /// The name of each link that it has had. The place in this list gives the link's subnet.
    pub links: Vec<String>,
    pub batches: Vec<Batch>,
    pub batches_made: u64,
    pub log: VecDeque<Entry>,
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
    /// Waiting for its parents. If `held`, its VMs will then be made but not started.
    Pending {
        held: bool,
    },
    Held,
    Busy(Task),
    /// Stays until the service is recovered.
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

/// How a role or a service is doing. A service has the first of these that any of its roles has.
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
pub struct Entry {
    pub at: Timestamp,
    pub is_error: bool,
    pub message: String,
}

impl Service {
    /// A service that has yet to take its first turn.
    pub fn new(
        header: Header,
        mut spec: ServiceSpec,
        registered: Timestamp,
        now: Timestamp,
    ) -> Result<Self, ServiceError> {
        spec.check()?;
        spec.resolve()?;
        let ServiceSpec { outline, roles } = spec;
        let roles = roles.into_iter();
        Ok(Self {
            header,
            registered,
            started: now,
            roles: roles
                .map(|it| Role::new(it, outline.on_hold, now))
                .collect(),
            outline,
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

    /// Takes in what a VM says of itself or of another. After a refusal it must not be kept.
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

    /// When a turn next has something to do though nothing else happens, elasticity aside.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let cooldowns = self.roles.iter().filter_map(|role| match role.phase {
            Phase::Cooling { until } => Some(until),
            _ => None,
        });
        let graces = self.vms().filter_map(|(_, vm)| vm.grace_ends());
        let batches = self.batches.iter().filter(|batch| !batch.blocked);
        let policed = self.roles.iter().filter(|_| self.state == State::Running);
        let schedules = policed.flat_map(|role| &role.spec.scheduled);
        cooldowns
            .chain(graces)
            .chain(batches.map(|batch| batch.next))
            .chain(schedules.filter_map(Scheduled::next))
            .min()
    }

    fn specs(&self) -> Vec<&RoleSpec> {
        self.roles.iter().map(|role| &role.spec).collect()
    }

    fn present_state(&self) -> State {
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
            Phase::Running if self.staying().any(|vm| vm.troubled) => State::Warning,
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

    /// The VMs that are not on their way out.
    fn staying(&self) -> impl Iterator<Item = &Vm> {
        self.vms.iter().filter(|vm| !vm.is_leaving())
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
