//! One turn of a service: take in what happened to its VMs, then move each role on as far as it goes.

use std::collections::HashSet;

use super::policy::seconds;
use super::spec::parents_first;
use super::vm::Halt;
use super::{Entry, Fleet, LOG_LENGTH, Mode, Phase, Role, Seen, Service, State, Task, Vm};
use crate::ids::SliverId;
use crate::time::Timestamp;

pub struct Turn<'a> {
    pub(super) service: &'a mut Service,
    pub(super) fleet: &'a mut dyn Fleet,
    pub(super) now: Timestamp,
    /// When a VM that is asked to shut down in this turn is to be killed.
    pub(super) grace_ends: Timestamp,
}

impl<'a> Turn<'a> {
    /// Starts a turn by catching up, so that whatever follows is judged by how things stand.
    pub fn begin(
        service: &'a mut Service,
        fleet: &'a mut dyn Fleet,
        now: Timestamp,
        grace_seconds: u32,
    ) -> Self {
        let mut turn = Self {
            service,
            fleet,
            now,
            grace_ends: now + seconds(grace_seconds),
        };
        turn.each_role(Self::observe);
        turn.replace_stranded();
        turn.advance();
        turn
    }

    /// Goes on with the VMs whose processes have ended, each known by the end of its grace.
    pub fn drained(&mut self, drained: &HashSet<(SliverId, Timestamp)>) {
        self.each_role(|turn, role| {
            for vm in &mut role.vms {
                if vm
                    .grace_ends()
                    .is_some_and(|end| drained.contains(&(vm.node, end)))
                {
                    turn.end_grace(&role.spec.name, vm);
                }
            }
        });
        self.advance();
    }

    pub(super) fn advance(&mut self) {
        self.run_batches();
        self.restate();
        let mut moved = true;
        while std::mem::take(&mut moved) {
            self.each_role(|turn, role| {
                let next = turn.next_phase(role);
                moved |= std::mem::replace(&mut role.phase, next) != next;
            });
            moved |= self.drop_what_is_done();
            // A role that has just come to rest may have freed its children.
            if !moved || self.service.present_state() < State::Cooldown {
                self.restate();
            }
        }
    }

    /// Visits parents before children. The role is out of the service's list meanwhile.
    pub(super) fn each_role(&mut self, mut visit: impl FnMut(&mut Self, &mut Role)) {
        for place in parents_first(&self.service.specs()).unwrap_or_default() {
            let mut role = self.service.roles.remove(place);
            visit(self, &mut role);
            self.service.roles.insert(place, role);
        }
    }

    pub(super) fn note(&mut self, message: String) {
        self.log(false, message);
    }

    pub(super) fn complain(&mut self, role: &str, vm: &Vm, what: &str) {
        self.log(true, format!("Role {role}: VM {} {what}", vm.name));
    }

    /// Logs an error, unless it is the last one over again.
    pub(super) fn complain_once(&mut self, message: String) {
        let last = self.service.log.iter().rfind(|entry| entry.is_error);
        if last.is_none_or(|entry| entry.message != message) {
            self.log(true, message);
        }
    }

    /// Starts a VM on its way out, by the role's shutdown action unless that is overruled.
    pub(super) fn dismiss(&mut self, role: &str, vm: &mut Vm, hard: bool) {
        let grace = Some(self.grace_ends).filter(|_| !hard);
        if let Err(cause) = vm.halt(self.fleet, Halt::Terminate, grace) {
            self.complain(role, vm, &format!("cannot be removed: {cause}"));
        }
    }

    fn log(&mut self, is_error: bool, message: String) {
        let (log, at) = (&mut self.service.log, self.now);
        if log.len() >= LOG_LENGTH {
            log.pop_front();
        }
        log.push_back(Entry {
            at,
            is_error,
            message,
        });
    }

    fn restate(&mut self) {
        let state = self.service.present_state();
        if state != State::Pending && std::mem::replace(&mut self.service.state, state) != state {
            self.note(format!("New state: {state}"));
        }
    }

    fn observe(&mut self, role: &mut Role) {
        for mut vm in std::mem::take(&mut role.vms) {
            if self.fleet.see(vm.node).seen != Seen::Gone {
                self.observe_vm(&role.spec.name, &mut vm);
                role.vms.push(vm);
            } else if !vm.is_leaving() {
                self.complain(&role.spec.name, &vm, "is lost: its node was deleted");
                role.shrink();
            }
        }
    }

    fn observe_vm(&mut self, role: &str, vm: &mut Vm) {
        if vm.grace_ends().is_some_and(|end| end <= self.now) {
            self.end_grace(role, vm);
        }
        let sight = self.fleet.see(vm.node);
        if vm.mode == Mode::Running && sight.died > vm.died {
            self.complain(role, vm, "died, and is being started again");
            vm.forget_readiness();
            (vm.died, vm.troubled) = (sight.died, true);
        }
        let failure = match &sight.seen {
            // Shutting down also ends whatever the server was doing in the node.
            _ if vm.grace_ends().is_some() => None,
            Seen::Failed(cause) => Some(cause.clone()),
            Seen::Stuck => Some("it cannot be removed yet: the server's log says why".to_owned()),
            Seen::Changing => vm.failure.clone(),
            _ => sight
                .snapshot_failure
                .or(sight.script_failure.filter(|_| vm.mode == Mode::Running)),
        };
        if let Some(cause) = failure.as_ref().filter(|_| failure != vm.failure) {
            self.complain(role, vm, &format!("failed: {cause}"));
        }
        vm.failure = failure;
        if vm.is_running(&sight.seen, self.service.outline.gated) {
            vm.troubled = false;
        } else if self.has_failed(vm) {
            vm.troubled = true;
        }
    }

    /// A failed start script counts only where the VM's readiness is waited for.
    pub(super) fn has_failed(&self, vm: &Vm) -> bool {
        let sight = self.fleet.see(vm.node);
        let is_awaited =
            vm.mode == Mode::Running && !vm.is_running(&sight.seen, self.service.outline.gated);
        vm.grace_ends().is_none() && matches!(sight.seen, Seen::Failed(_) | Seen::Stuck)
            || is_awaited && sight.script_failure.is_some()
    }

    fn end_grace(&mut self, role: &str, vm: &mut Vm) {
        if let Mode::Draining { then, .. } = vm.mode
            && let Err(cause) = vm.halt(self.fleet, then, None)
        {
            vm.mode = Mode::Running;
            self.complain(role, vm, &format!("cannot be shut down: {cause}"));
        }
    }

    fn next_phase(&mut self, role: &mut Role) -> Phase {
        match role.phase {
            Phase::Done => Phase::Done,
            // The machine keeps trying to remove a node, so this failure can pass by itself.
            Phase::Busy(Task::Undeploy) | Phase::Failed(Task::Undeploy) => self.undeploy(role),
            _ if self.service.ending && self.may_stop(role) => Phase::Busy(Task::Undeploy),
            phase if self.service.ending => phase,
            Phase::Pending { held } => self.set_out(role, held),
            Phase::Busy(task) => self.work(role, task),
            Phase::Cooling { until } if until <= self.now => Phase::Running,
            Phase::Running | Phase::Cooling { .. } => self.keep_up(role),
            phase @ (Phase::Failed(_) | Phase::Held) => phase,
        }
    }

    fn may_stop(&self, role: &Role) -> bool {
        let others = self.service.roles.iter();
        let mut children = others.filter(|other| other.spec.parents.contains(&role.spec.name));
        !self.service.outline.in_order || children.all(|child| child.phase == Phase::Done)
    }

    fn set_out(&mut self, role: &mut Role, held: bool) -> Phase {
        let parents = role.spec.parents.iter();
        let parents: Vec<&Role> = parents.filter_map(|it| self.service.role(it)).collect();
        let is_held = |it: &&Role| matches!(it.phase, Phase::Held | Phase::Pending { held: true });
        let is_past = |it: &&Role| {
            matches!(
                it.phase,
                Phase::Held | Phase::Running | Phase::Cooling { .. }
            )
        };
        let held = held || parents.iter().any(is_held);
        if self.service.outline.in_order && !parents.iter().all(is_past) {
            return Phase::Pending { held };
        }
        if held {
            return match self.make_missing(role, false) {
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

    /// Brings a role to its cardinality, and waits until every VM has arrived or left.
    fn work(&mut self, role: &mut Role, task: Task) -> Phase {
        self.dismiss_beyond(role, role.spec.cardinality as usize);
        if let Err(cause) = self.make_missing(role, true) {
            return self.fail(role, task, &cause);
        }
        if role.vms.iter().any(|vm| self.has_failed(vm)) {
            return Phase::Failed(task);
        }
        let has_arrived = |vm: &Vm| {
            matches!(vm.mode, Mode::Suspended | Mode::Off | Mode::Undeployed)
                || vm.is_running(&self.fleet.see(vm.node).seen, self.service.outline.gated)
        };
        match task {
            _ if !role.vms.iter().all(has_arrived) => Phase::Busy(task),
            Task::Scale { cooldown } if cooldown > 0 => Phase::Cooling {
                until: self.now + seconds(cooldown),
            },
            _ => Phase::Running,
        }
    }

    /// Replaces failed VMs as far as the role's minimum needs them. One that is still on a lost
    /// machine cannot be replaced, and is waited for.
    fn keep_up(&mut self, role: &mut Role) -> Phase {
        let is_broken =
            |turn: &Self, vm: &Vm| turn.has_failed(vm) && !turn.fleet.see(vm.node).is_stranded;
        let needed = role.spec.cardinality.min(role.spec.min.unwrap_or(0)) as usize;
        if role.staying().filter(|vm| !is_broken(self, vm)).count() >= needed {
            return role.phase;
        }
        self.discard(role, is_broken);
        role.spec.cardinality = needed as u32;
        let name = &role.spec.name;
        self.note(format!(
            "Role {name} is below its minimum of {needed} nodes: replacing"
        ));
        self.refilling(role)
    }

    /// The phase in which a role at rest makes the VMs that it lacks. A cooldown goes on after it.
    pub(super) fn refilling(&self, role: &Role) -> Phase {
        let cooldown = match role.phase {
            Phase::Cooling { until } => (until - self.now).num_seconds().try_into().unwrap_or(0),
            _ => 0,
        };
        Phase::Busy(Task::Scale { cooldown })
    }

    fn undeploy(&mut self, role: &mut Role) -> Phase {
        self.dismiss_beyond(role, 0);
        let is_stuck = |vm: &Vm| self.fleet.see(vm.node).seen == Seen::Stuck;
        if role.vms.is_empty() {
            Phase::Done
        } else if role.vms.iter().any(is_stuck) {
            Phase::Failed(Task::Undeploy)
        } else {
            Phase::Busy(Task::Undeploy)
        }
    }

    /// The oldest go first.
    fn dismiss_beyond(&mut self, role: &mut Role, size: usize) {
        let hard = role
            .spec
            .hard_shutdown
            .unwrap_or(self.service.outline.hard_shutdown);
        let surplus = role.staying().count().saturating_sub(size);
        for vm in role
            .vms
            .iter_mut()
            .filter(|vm| !vm.is_leaving())
            .take(surplus)
        {
            self.dismiss(&role.spec.name, vm, hard);
        }
    }

    /// Removes VMs at once, leaving the role's cardinality to ask for new ones.
    pub(super) fn discard(&mut self, role: &mut Role, is_bad: impl Fn(&Self, &Vm) -> bool) {
        for vm in role.vms.iter_mut().filter(|vm| vm.mode != Mode::Removing) {
            if is_bad(self, vm) {
                self.dismiss(&role.spec.name, vm, true);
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
    fn drop_what_is_done(&mut self) -> bool {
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
        let is_spent = |role: &Role| role.phase == Phase::Running && role.vms.is_empty();
        let has_run = service.roles.iter().any(|role| role.vms_made > 0);
        service.ending = !done.is_empty() && service.roles.is_empty()
            || service.outline.transient && has_run && service.roles.iter().all(is_spent);
        service.ending
    }
}

impl Role {
    /// Takes one VM off the cardinality, unless the minimum calls for another in its place.
    pub(super) fn shrink(&mut self) {
        if self.spec.cardinality > self.spec.min.unwrap_or(0) {
            self.spec.cardinality -= 1;
        }
    }
}
