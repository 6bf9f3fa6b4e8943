//! One step of a service's state machine: observe its VMs, then advance each role as far as
//! possible.

use std::collections::HashSet;

use super::policy::seconds;
use super::spec::parents_first;
use super::vm::ShutdownKind;
use super::{Fleet, LOG_LENGTH, LogEntry, Mode, NodeState, Phase, Role, Service, State, Task, Vm};
use crate::ids::SliverId;
use crate::time::Timestamp;

pub struct ServiceStep<'a> {
    pub(super) service: &'a mut Service,
    pub(super) fleet: &'a mut dyn Fleet,
    pub(super) now: Timestamp,
    /// When a VM that is asked to shut down in this step will be killed.
    pub(super) grace_ends: Timestamp,
}

impl<'a> ServiceStep<'a> {
    /// Starts a step by observing the nodes, so that later commands see the current state.
    pub fn begin(
        service: &'a mut Service,
        fleet: &'a mut dyn Fleet,
        now: Timestamp,
        grace_seconds: u32,
    ) -> Self {
        let mut step = Self {
            service,
            fleet,
            now,
            grace_ends: now + seconds(grace_seconds),
        };
        step.each_role(Self::observe);
        step.fail_over();
        step.advance();
        step
    }

    /// Finishes the shutdown of VMs whose processes have exited. Each is identified by its node and
    /// the end of its grace period.
    pub fn finish_shutdowns(&mut self, drained: &HashSet<(SliverId, Timestamp)>) {
        self.each_role(|step, role| {
            for vm in &mut role.vms {
                if vm
                    .grace_ends()
                    .is_some_and(|end| drained.contains(&(vm.node, end)))
                {
                    step.end_grace(&role.spec.name, vm);
                }
            }
        });
        self.advance();
    }

    pub(super) fn advance(&mut self) {
        self.run_batches();
        self.update_state();
        let mut moved = true;
        while std::mem::take(&mut moved) {
            self.each_role(|step, role| {
                let next = step.next_phase(role);
                moved |= std::mem::replace(&mut role.phase, next) != next;
            });
            moved |= self.remove_finished_roles();
            // A role that has just finished deploying may have unblocked its children.
            if !moved || self.service.current_state() < State::Cooldown {
                self.update_state();
            }
        }
    }

    /// Visits parents before children. Each role is taken out of the service's list during its
    /// visit.
    pub(super) fn each_role(&mut self, mut visit: impl FnMut(&mut Self, &mut Role)) {
        for index in parents_first(&self.service.specs()).unwrap_or_default() {
            let mut role = self.service.roles.remove(index);
            visit(self, &mut role);
            self.service.roles.insert(index, role);
        }
    }

    pub(super) fn log_info(&mut self, message: String) {
        self.log(false, message);
    }

    pub(super) fn log_vm_error(&mut self, role: &str, vm: &Vm, what: &str) {
        self.log(true, format!("Role {role}: VM {} {what}", vm.name));
    }

    /// Logs an error, unless it repeats the previous error.
    pub(super) fn log_error_once(&mut self, message: String) {
        let last = self.service.log.iter().rfind(|entry| entry.is_error);
        if last.is_none_or(|entry| entry.message != message) {
            self.log(true, message);
        }
    }

    /// Starts to terminate a VM, with a grace period unless `hard` is set.
    pub(super) fn terminate(&mut self, role: &str, vm: &mut Vm, hard: bool) {
        let grace = Some(self.grace_ends).filter(|_| !hard);
        if let Err(cause) = vm.halt(self.fleet, ShutdownKind::Terminate, grace) {
            self.log_vm_error(role, vm, &format!("cannot be removed: {cause}"));
        }
    }

    fn log(&mut self, is_error: bool, message: String) {
        let (log, at) = (&mut self.service.log, self.now);
        if log.len() >= LOG_LENGTH {
            log.pop_front();
        }
        log.push_back(LogEntry {
            at,
            is_error,
            message,
        });
    }

    fn update_state(&mut self) {
        let state = self.service.current_state();
        if state != State::Pending && std::mem::replace(&mut self.service.state, state) != state {
            self.log_info(format!("New state: {state}"));
        }
    }

    fn observe(&mut self, role: &mut Role) {
        for mut vm in std::mem::take(&mut role.vms) {
            if self.fleet.observe(vm.node).state != NodeState::Gone {
                self.observe_vm(&role.spec.name, &mut vm);
                role.vms.push(vm);
            } else if !vm.is_terminating() {
                self.log_vm_error(&role.spec.name, &vm, "is lost: its node was deleted");
                role.shrink();
            }
        }
    }

    fn observe_vm(&mut self, role: &str, vm: &mut Vm) {
        if vm.grace_ends().is_some_and(|end| end <= self.now) {
            self.end_grace(role, vm);
        }
        let observed = self.fleet.observe(vm.node);
        if vm.mode == Mode::Running && observed.died > vm.died {
            self.log_vm_error(role, vm, "died, and is being started again");
            vm.forget_readiness();
            (vm.died, vm.unhealthy) = (observed.died, true);
        }
        let failure = match &observed.state {
            // A shutdown also ends the server's own commands in the node, so their failures are
            // ignored.
            _ if vm.grace_ends().is_some() => None,
            NodeState::Failed(cause) => Some(cause.clone()),
            NodeState::Stuck => {
                Some("it cannot be removed yet: the server's log says why".to_owned())
            }
            NodeState::Changing => vm.failure.clone(),
            _ => observed
                .snapshot_failure
                .or(observed.script_failure.filter(|_| vm.mode == Mode::Running)),
        };
        if let Some(cause) = failure.as_ref().filter(|_| failure != vm.failure) {
            self.log_vm_error(role, vm, &format!("failed: {cause}"));
        }
        vm.failure = failure;
        if vm.is_running(&observed.state, self.service.settings.gated) {
            vm.unhealthy = false;
        } else if self.has_failed(vm) {
            vm.unhealthy = true;
        }
    }

    /// A failed start script counts only where the VM's readiness is waited for.
    pub(super) fn has_failed(&self, vm: &Vm) -> bool {
        let observed = self.fleet.observe(vm.node);
        let is_awaited = vm.mode == Mode::Running
            && !vm.is_running(&observed.state, self.service.settings.gated);
        vm.grace_ends().is_none()
            && matches!(observed.state, NodeState::Failed(_) | NodeState::Stuck)
            || is_awaited && observed.script_failure.is_some()
    }

    fn end_grace(&mut self, role: &str, vm: &mut Vm) {
        if let Mode::Draining { then, .. } = vm.mode
            && let Err(cause) = vm.halt(self.fleet, then, None)
        {
            vm.mode = Mode::Running;
            self.log_vm_error(role, vm, &format!("cannot be shut down: {cause}"));
        }
    }

    fn next_phase(&mut self, role: &mut Role) -> Phase {
        match role.phase {
            Phase::Done => Phase::Done,
            // The reconciler keeps trying to remove a node, so this failure can clear by itself.
            Phase::Busy(Task::Undeploy) | Phase::Failed(Task::Undeploy) => self.undeploy(role),
            _ if self.service.ending && self.may_stop(role) => Phase::Busy(Task::Undeploy),
            phase if self.service.ending => phase,
            Phase::Pending { held } => self.start_role(role, held),
            Phase::Busy(task) => self.converge(role, task),
            Phase::Cooling { until } if until <= self.now => Phase::Running,
            Phase::Running | Phase::Cooling { .. } => self.maintain_minimum(role),
            phase @ (Phase::Failed(_) | Phase::Held) => phase,
        }
    }

    fn may_stop(&self, role: &Role) -> bool {
        let others = self.service.roles.iter();
        let mut children = others.filter(|other| other.spec.parents.contains(&role.spec.name));
        !self.service.settings.in_order || children.all(|child| child.phase == Phase::Done)
    }

    fn start_role(&mut self, role: &mut Role, held: bool) -> Phase {
        let parents = role.spec.parents.iter();
        let parents: Vec<&Role> = parents.filter_map(|it| self.service.role(it)).collect();
        let is_held = |it: &&Role| matches!(it.phase, Phase::Held | Phase::Pending { held: true });
        let is_deployed = |it: &&Role| {
            matches!(
                it.phase,
                Phase::Held | Phase::Running | Phase::Cooling { .. }
            )
        };
        let held = held || parents.iter().any(is_held);
        if self.service.settings.in_order && !parents.iter().all(is_deployed) {
            return Phase::Pending { held };
        }
        if held {
            return match self.create_missing_vms(role, false) {
                Ok(()) => Phase::Held,
                Err(cause) => self.fail(role, Task::Deploy, &cause),
            };
        }
        let mut waiting = role.vms.iter_mut().filter(|vm| vm.mode == Mode::Held);
        match waiting.try_for_each(|vm| vm.start(self.fleet)) {
            Ok(()) => Phase::Busy(Task::Deploy),
            Err(cause) => self.fail(role, Task::Deploy, &cause),
        }
    }

    /// Brings a role to its cardinality, and waits until every VM is deployed or removed.
    fn converge(&mut self, role: &mut Role, task: Task) -> Phase {
        self.terminate_surplus(role, role.spec.cardinality as usize);
        if let Err(cause) = self.create_missing_vms(role, true) {
            return self.fail(role, task, &cause);
        }
        if role.vms.iter().any(|vm| self.has_failed(vm)) {
            return Phase::Failed(task);
        }
        let is_deployed = |vm: &Vm| {
            matches!(vm.mode, Mode::Suspended | Mode::Off | Mode::Undeployed)
                || vm.is_running(
                    &self.fleet.observe(vm.node).state,
                    self.service.settings.gated,
                )
        };
        match task {
            _ if !role.vms.iter().all(is_deployed) => Phase::Busy(task),
            Task::Scale { cooldown } if cooldown > 0 => Phase::Cooling {
                until: self.now + seconds(cooldown),
            },
            _ => Phase::Running,
        }
    }

    /// Replaces as many failed VMs as the role's minimum requires. A VM that is still on a lost
    /// machine cannot be replaced, so the role waits for it.
    fn maintain_minimum(&mut self, role: &mut Role) -> Phase {
        let is_broken = |step: &Self, vm: &Vm| {
            step.has_failed(vm) && !step.fleet.observe(vm.node).is_on_lost_machine
        };
        let needed = role.spec.cardinality.min(role.spec.min.unwrap_or(0)) as usize;
        if role.active_vms().filter(|vm| !is_broken(self, vm)).count() >= needed {
            return role.phase;
        }
        self.discard(role, is_broken);
        role.spec.cardinality = needed as u32;
        let name = &role.spec.name;
        self.log_info(format!(
            "Role {name} is below its minimum of {needed} nodes: replacing"
        ));
        self.replacement_phase(role)
    }

    /// The phase in which an idle role creates its missing VMs. A running cooldown resumes
    /// afterwards.
    pub(super) fn replacement_phase(&self, role: &Role) -> Phase {
        let cooldown = match role.phase {
            Phase::Cooling { until } => (until - self.now).num_seconds().try_into().unwrap_or(0),
            _ => 0,
        };
        Phase::Busy(Task::Scale { cooldown })
    }

    fn undeploy(&mut self, role: &mut Role) -> Phase {
        self.terminate_surplus(role, 0);
        let is_stuck = |vm: &Vm| self.fleet.observe(vm.node).state == NodeState::Stuck;
        if role.vms.is_empty() {
            Phase::Done
        } else if role.vms.iter().any(is_stuck) {
            Phase::Failed(Task::Undeploy)
        } else {
            Phase::Busy(Task::Undeploy)
        }
    }

    /// Terminates the VMs beyond `size`, oldest first.
    fn terminate_surplus(&mut self, role: &mut Role, size: usize) {
        let hard = role
            .spec
            .hard_shutdown
            .unwrap_or(self.service.settings.hard_shutdown);
        let surplus = role.active_vms().count().saturating_sub(size);
        for vm in role
            .vms
            .iter_mut()
            .filter(|vm| !vm.is_terminating())
            .take(surplus)
        {
            self.terminate(&role.spec.name, vm, hard);
        }
    }

    /// Removes VMs at once. The role's cardinality is unchanged, so they will be replaced.
    pub(super) fn discard(&mut self, role: &mut Role, is_bad: impl Fn(&Self, &Vm) -> bool) {
        for vm in role.vms.iter_mut().filter(|vm| vm.mode != Mode::Removing) {
            if is_bad(self, vm) {
                self.terminate(&role.spec.name, vm, true);
            }
        }
    }

    fn fail(&mut self, role: &Role, task: Task, cause: &str) -> Phase {
        self.log(
            true,
            format!("Role {}: cannot make its VMs: {cause}", role.spec.name),
        );
        Phase::Failed(task)
    }

    /// Drops removed roles, and says whether that, or the loss of its last VM, ends the service.
    fn remove_finished_roles(&mut self) -> bool {
        let service = &mut *self.service;
        if service.ending {
            return false;
        }
        let done = Vec::from_iter(
            service
                .roles
                .extract_if(.., |role| role.phase == Phase::Done),
        );
        for role in &mut service.roles {
            let parents = &mut role.spec.parents;
            parents.retain(|parent| done.iter().all(|gone| gone.spec.name != *parent));
        }
        let is_finished = |role: &Role| role.phase == Phase::Running && role.vms.is_empty();
        let has_run = service.roles.iter().any(|role| role.vms_made > 0);
        service.ending = !done.is_empty() && service.roles.is_empty()
            || service.settings.transient && has_run && service.roles.iter().all(is_finished);
        service.ending
    }
}

impl Role {
    /// Lowers the cardinality by one, unless the role's minimum requires a replacement.
    pub(super) fn shrink(&mut self) {
        if self.spec.cardinality > self.spec.min.unwrap_or(0) {
            self.spec.cardinality -= 1;
        }
    }
}
