//! Actions on a role's VMs, and the batches that limit their rate.

use std::collections::{HashSet, VecDeque};

use serde::{Deserialize, Serialize};

use super::limits::MAX_BATCHES;
use super::policy::seconds;
use super::spec::at_most;
use super::vm::ShutdownKind;
use super::{Mode, NodeCommand, NodeState, Phase, Role, ServiceError, ServiceStep, Task, Vm};
use crate::time::Timestamp;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    #[serde(rename = "halt")]
    Shutdown {
        how: ShutdownKind,
        hard: bool,
    },
    Suspend,
    Resume,
    Hold,
    Release,
    Recreate,
    /// Takes a snapshot with this label, which may be empty.
    #[serde(rename = "save")]
    CreateSnapshot(String),
    /// This variant and the next take a snapshot's number or its label.
    Revert(String),
    #[serde(rename = "unsave")]
    DeleteSnapshot(String),
}

/// `number` VMs every `period` seconds. Zero in either means all at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BatchRate {
    pub number: u32,
    pub period: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    pub id: u64,
    pub role: String,
    /// The name that the caller used for the action.
    pub name: String,
    pub action: Action,
    #[serde(rename = "pace")]
    pub rate: BatchRate,
    /// The VMs that the batch has yet to act on, in order.
    pub waiting: VecDeque<u64>,
    pub next: Timestamp,
    /// The batch is due, but is waiting for its VMs to finish another operation.
    pub blocked: bool,
}

impl Action {
    /// Reads the names that OneFlow's API and `onegate` share, older ones included.
    pub fn named(name: &str, arguments: &str) -> Result<Self, ServiceError> {
        if let Some(verb) = name.strip_prefix("disk-snapshot-") {
            let (disk, rest) = arguments.split_once(',').unwrap_or((arguments, ""));
            if disk.trim() != "0" {
                return Err(ServiceError::ActionArguments(
                    "0,SNAPSHOT: a VM's only disk is 0",
                ));
            }
            return Self::named(&format!("snapshot-{verb}"), rest);
        }
        let snapshot = arguments
            .trim()
            .trim_matches('"')
            .chars()
            .take(100)
            .collect::<String>();
        let named = || {
            let missing = ServiceError::ActionArguments("a snapshot's number or name");
            Some(snapshot.clone())
                .filter(|it| !it.is_empty())
                .ok_or(missing)
        };
        let stem = name.strip_suffix("-hard");
        let halt = |how| Self::Shutdown {
            how,
            hard: stem.is_some(),
        };
        Ok(match (stem.unwrap_or(name), name) {
            ("terminate" | "shutdown", _) => halt(ShutdownKind::Terminate),
            ("poweroff", _) => halt(ShutdownKind::PowerOff),
            ("undeploy", _) | (_, "stop") => halt(ShutdownKind::Undeploy),
            ("reboot", _) => halt(ShutdownKind::Reboot),
            (_, "delete") => Self::Shutdown {
                how: ShutdownKind::Terminate,
                hard: true,
            },
            (_, "suspend") => Self::Suspend,
            (_, "resume" | "boot") => Self::Resume,
            (_, "hold") => Self::Hold,
            (_, "release") => Self::Release,
            (_, "delete-recreate") => Self::Recreate,
            (_, "snapshot-create") => Self::CreateSnapshot(snapshot),
            (_, "snapshot-revert") => Self::Revert(named()?),
            (_, "snapshot-delete") => Self::DeleteSnapshot(named()?),
            _ => return Err(ServiceError::UnknownAction(name.chars().take(64).collect())),
        })
    }
}

impl Batch {
    fn group(&self) -> usize {
        match self.rate {
            BatchRate { number: 0, .. } | BatchRate { period: 0, .. } => self.waiting.len(),
            BatchRate { number, .. } => self.waiting.len().min(number as usize),
        }
    }
}

impl ServiceStep<'_> {
    /// Queues an action for the VMs that `is_selected` accepts, with one batch for each role.
    pub(super) fn queue(
        &mut self,
        name: &str,
        action: &Action,
        rate: BatchRate,
        is_selected: impl Fn(&Role, Option<&Vm>) -> bool,
    ) -> Result<(), ServiceError> {
        let service = &mut *self.service;
        for role in &mut service.roles {
            let vms = role.active_vms().filter(|vm| is_selected(role, Some(vm)));
            let waiting: VecDeque<u64> = vms.map(|vm| vm.id).collect();
            if !waiting.is_empty() {
                service.batches_made += 1;
                service.batches.push(Batch {
                    id: service.batches_made,
                    role: role.spec.name.clone(),
                    name: name.to_owned(),
                    action: action.clone(),
                    rate,
                    waiting,
                    next: self.now,
                    blocked: false,
                });
            } else if is_selected(role, None) {
                // Hold and release also apply to the VMs that a role has yet to create.
                role.phase = match (action, role.phase) {
                    (Action::Hold, Phase::Pending { .. }) => Phase::Pending { held: true },
                    (Action::Release, Phase::Pending { .. } | Phase::Held) => {
                        Phase::Pending { held: false }
                    }
                    (_, phase) => phase,
                };
            }
        }
        at_most(
            service.batches.len(),
            MAX_BATCHES,
            "pending actions in a service",
        )
    }

    /// Runs the due batches. A late batch, as after a restart, keeps its rate and does not catch
    /// up.
    pub(super) fn run_batches(&mut self) {
        for mut batch in std::mem::take(&mut self.service.batches) {
            batch.blocked = batch.next <= self.now && self.is_blocked(&batch);
            if batch.next <= self.now && !batch.blocked {
                let group = Vec::from_iter(batch.waiting.drain(..batch.group()));
                batch.next = self.now + seconds(batch.rate.period);
                self.each_role(|step, role| step.act_on_group(role, &batch, &group));
            }
            let role = self.service.role(&batch.role);
            let active_vms = role.into_iter().flat_map(Role::active_vms);
            let present: HashSet<u64> = active_vms.map(|vm| vm.id).collect();
            batch.waiting.retain(|id| present.contains(id));
            if !batch.waiting.is_empty() {
                self.service.batches.push(batch);
            }
        }
    }

    /// A batch waits for a shutdown, a snapshot or an earlier blocked batch, unless its action is
    /// hard.
    fn is_blocked(&self, batch: &Batch) -> bool {
        let needs_stable_node =
            matches!(batch.action, Action::CreateSnapshot(_) | Action::Revert(_));
        let is_busy = |vm: &Vm| {
            let observed = self.fleet.observe(vm.node);
            vm.grace_ends().is_some()
                || observed.is_saving
                || needs_stable_node && observed.state == NodeState::Changing
        };
        let group = Vec::from_iter(batch.waiting.iter().take(batch.group()));
        let role = self.service.role(&batch.role);
        let mut vms = role
            .into_iter()
            .flat_map(Role::active_vms)
            .filter(|vm| group.contains(&&vm.id));
        let mut earlier = self.service.batches.iter();
        !matches!(batch.action, Action::Shutdown { hard: true, .. })
            && (vms.any(is_busy) || earlier.any(|it| it.blocked && it.role == batch.role))
    }

    fn act_on_group(&mut self, role: &mut Role, batch: &Batch, group: &[u64]) {
        let mut vms = std::mem::take(&mut role.vms);
        for vm in vms
            .iter_mut()
            .filter(|vm| group.contains(&vm.id) && !vm.is_terminating())
        {
            match self.act(vm, &batch.action) {
                Err(cause) => {
                    self.log_vm_error(&batch.role, vm, &format!("cannot {}: {cause}", batch.name))
                }
                Ok(()) if vm.is_terminating() => role.shrink(),
                Ok(()) if role.phase == Phase::Held && vm.mode == Mode::Running => {
                    role.phase = Phase::Busy(Task::Deploy);
                }
                Ok(()) => {}
            }
        }
        role.vms = vms;
    }

    fn act(&mut self, vm: &mut Vm, action: &Action) -> Result<(), String> {
        use Mode::{Draining, Held, Off, Running, Suspended, Undeployed};
        match (action, vm.mode) {
            (
                &Action::Shutdown {
                    how: how @ ShutdownKind::Terminate,
                    hard,
                },
                _,
            )
            | (&Action::Shutdown { how, hard }, Running | Suspended | Draining { .. })
            | (
                &Action::Shutdown {
                    how: how @ ShutdownKind::Undeploy,
                    hard,
                },
                Off,
            ) => vm.halt(self.fleet, how, Some(self.grace_ends).filter(|_| !hard)),
            (Action::Suspend, Running) => {
                self.fleet.command(vm.node, NodeCommand::Pause)?;
                vm.mode = Suspended;
                Ok(())
            }
            (Action::Resume, Suspended | Off | Undeployed) | (Action::Release, Held) => {
                vm.start(self.fleet)
            }
            (Action::Recreate, _) => {
                vm.node = self.fleet.recreate(vm.node)?;
                vm.reported.clear();
                vm.snapshots_made = 0;
                vm.start(self.fleet)
            }
            (Action::CreateSnapshot(label), Running | Suspended | Off | Undeployed) => {
                let name = format!("{}-{label}", vm.snapshots_made);
                self.fleet.command(
                    vm.node,
                    NodeCommand::CreateSnapshot(name.trim_end_matches('-').into()),
                )?;
                vm.snapshots_made += 1;
                Ok(())
            }
            (Action::Revert(snapshot), Running | Off | Undeployed) => {
                self.fleet
                    .command(vm.node, NodeCommand::Revert(snapshot.clone()))?;
                vm.forget_readiness();
                Ok(())
            }
            (Action::DeleteSnapshot(snapshot), _) => self
                .fleet
                .command(vm.node, NodeCommand::DeleteSnapshot(snapshot.clone())),
            (Action::Hold, Held) => Ok(()),
            (_, mode) => Err(format!("it is {}", mode.word())),
        }
    }
}
