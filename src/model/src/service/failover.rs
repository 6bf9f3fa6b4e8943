//! Failover: replacing the VMs of lost machines.
//!
//! A lost machine may come back with its VMs' files, so the VMs are given up only when they can be
//! replaced. All roles fail over in one step, because linked VMs may have to move together.

use super::{Mode, Phase, Role, ServiceStep, Task, Vm};

impl ServiceStep<'_> {
    pub(super) fn fail_over(&mut self) {
        let vms = self.service.vms().map(|(_, vm)| vm);
        let nodes = Vec::from_iter(vms.filter(|vm| self.needs_failover(vm)).map(|vm| vm.node));
        if nodes.is_empty() || self.service.ending {
            return;
        }
        match self.fleet.should_replace(&nodes) {
            Ok(true) => self.each_role(Self::replace_lost_vms),
            Ok(false) => {}
            Err(cause) => self.log_error_once(format!(
                "The VMs of a lost machine wait for its return, or for room elsewhere: {cause}"
            )),
        }
    }

    fn replace_lost_vms(&mut self, role: &mut Role) {
        let count = role.vms.iter().filter(|vm| self.needs_failover(vm)).count();
        if count == 0 {
            return;
        }
        let name = &role.spec.name;
        self.log_info(format!(
            "Role {name} has lost the machines of {count} nodes: replacing"
        ));
        self.discard(role, Self::needs_failover);
        role.phase = match role.phase {
            Phase::Running | Phase::Cooling { .. } => self.replacement_phase(role),
            Phase::Failed(task @ (Task::Deploy | Task::Scale { .. })) => Phase::Busy(task),
            phase => phase,
        };
    }

    /// Whether a VM should be running, and its machine is lost.
    fn needs_failover(&self, vm: &Vm) -> bool {
        vm.mode == Mode::Running && self.fleet.observe(vm.node).is_on_lost_machine
    }
}
