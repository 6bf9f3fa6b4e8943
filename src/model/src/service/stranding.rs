//! Replacing the VMs of lost machines.
//!
//! A lost machine may come back with its VMs' files, so they are given up only when others can take
//! their places. All roles go in one step, as linked VMs may have to move together.

use super::{Mode, Phase, Role, Task, Turn, Vm};

impl Turn<'_> {
    pub(super) fn replace_stranded(&mut self) {
        let vms = self.service.vms().map(|(_, vm)| vm);
        let nodes = Vec::from_iter(vms.filter(|vm| self.is_wanted_back(vm)).map(|vm| vm.node));
        if nodes.is_empty() || self.service.ending {
            return;
        }
        match self.fleet.should_replace(&nodes) {
            Ok(true) => self.each_role(Self::abandon_stranded),
            Ok(false) => {}
            Err(cause) => self.complain_once(format!(
                "The VMs of a lost machine wait for its return, or for room elsewhere: {cause}"
            )),
        }
    }

    fn abandon_stranded(&mut self, role: &mut Role) {
        let count = role.vms.iter().filter(|vm| self.is_wanted_back(vm)).count();
        if count == 0 {
            return;
        }
        let name = &role.spec.name;
        self.note(format!(
            "Role {name} has lost the machines of {count} nodes: replacing"
        ));
        self.discard(role, Self::is_wanted_back);
        role.phase = match role.phase {
            Phase::Running | Phase::Cooling { .. } => self.refilling(role),
            Phase::Failed(task @ (Task::Deploy | Task::Scale { .. })) => Phase::Busy(task),
            phase => phase,
        };
    }

    /// Whether a VM should be running, and its machine is lost.
    fn is_wanted_back(&self, vm: &Vm) -> bool {
        vm.mode == Mode::Running && self.fleet.see(vm.node).is_stranded
    }
}
