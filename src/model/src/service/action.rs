//! Actions on a role's VMs, and the batches that pace them.

use std::collections::{HashSet, VecDeque};

use serde::{Deserialize, Serialize};

use super::policy::seconds;
use super::spec::at_most;
use super::vm::Halt;
use super::{Mode, NodeOrder, Phase, Role, Seen, ServiceError, Task, Turn, Vm};
use crate::time::Timestamp;

const MAX_BATCHES: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Halt {
        how: Halt,
        hard: bool,
    },
    Suspend,
    Resume,
    Hold,
    Release,
    Recreate,
    /// With a label, which may be empty.
    Save(String),
    /// These two take a snapshot's number or its label.
    Revert(String),
    Unsave(String),
}

/// `number` VMs every `period` seconds. Zero in either means all at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pace {
    pub number: u32,
    pub period: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    pub id: u64,
    pub role: String,
    /// The action, under the name that it was asked for by.
    pub name: String,
    pub action: Action,
    pub pace: Pace,
    /// The VMs that it has yet to reach, in order.
    pub waiting: VecDeque<u64>,
    pub next: Timestamp,
    /// It is due, and waits for its VMs to finish something else.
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
        let halt = |how| Self::Halt {
            how,
            hard: stem.is_some(),
        };
        Ok(match (stem.unwrap_or(name), name) {
            ("terminate" | "shutdown", _) => halt(Halt::Terminate),
            ("poweroff", _) => halt(Halt::PowerOff),
            ("undeploy", _) | (_, "stop") => halt(Halt::Undeploy),
            ("reboot", _) => halt(Halt::Reboot),
            (_, "delete") => Self::Halt {
                how: Halt::Terminate,
                hard: true,
            },
            (_, "suspend") => Self::Suspend,
            (_, "resume" | "boot") => Self::Resume,
            (_, "hold") => Self::Hold,
            (_, "release") => Self::Release,
            (_, "delete-recreate") => Self::Recreate,
            (_, "snapshot-create") => Self::Save(snapshot),
            (_, "snapshot-revert") => Self::Revert(named()?),
            (_, "snapshot-delete") => Self::Unsave(named()?),
            _ => return Err(ServiceError::UnknownAction(name.chars().take(64).collect())),
        })
    }
}

impl Batch {
    fn group(&self) -> usize {
        match self.pace {
            Pace { number: 0, .. } | Pace { period: 0, .. } => self.waiting.len(),
            Pace { number, .. } => self.waiting.len().min(number as usize),
        }
    }
}

impl Turn<'_> {
    /// Queues an action for the VMs that `is_meant` picks, a batch for each of their roles.
    pub(super) fn queue(
        &mut self,
        name: &str,
        action: &Action,
        pace: Pace,
        is_meant: impl Fn(&Role, Option<&Vm>) -> bool,
    ) -> Result<(), ServiceError> {
        let service = &mut *self.service;
        for role in &mut service.roles {
            let vms = role.staying().filter(|vm| is_meant(role, Some(vm)));
            let waiting: VecDeque<u64> = vms.map(|vm| vm.id).collect();
            if !waiting.is_empty() {
                service.batches_made += 1;
                service.batches.push(Batch {
                    id: service.batches_made,
                    role: role.spec.name.clone(),
                    name: name.to_owned(),
                    action: action.clone(),
                    pace,
                    waiting,
                    next: self.now,
                    blocked: false,
                });
            } else if is_meant(role, None) {
                // These two also apply to the VMs that a role has yet to make.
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

    /// A batch that is late, as after a restart, keeps its pace and does not catch up.
    pub(super) fn run_batches(&mut self) {
        for mut batch in std::mem::take(&mut self.service.batches) {
            batch.blocked = batch.next <= self.now && self.is_blocked(&batch);
            if batch.next <= self.now && !batch.blocked {
                let group = Vec::from_iter(batch.waiting.drain(..batch.group()));
                batch.next = self.now + seconds(batch.pace.period);
                self.each_role(|turn, role| turn.act_on_group(role, &batch, &group));
            }
            let role = self.service.role(&batch.role);
            let staying = role.into_iter().flat_map(Role::staying);
            let present: HashSet<u64> = staying.map(|vm| vm.id).collect();
            batch.waiting.retain(|id| present.contains(id));
            if !batch.waiting.is_empty() {
                self.service.batches.push(batch);
            }
        }
    }

    /// Only a hard action overtakes a shutdown, a snapshot or an earlier action that waits for one.
    fn is_blocked(&self, batch: &Batch) -> bool {
        let needs_rest = matches!(batch.action, Action::Save(_) | Action::Revert(_));
        let is_busy = |vm: &Vm| {
            let sight = self.fleet.see(vm.node);
            vm.grace_ends().is_some()
                || sight.is_saving
                || needs_rest && sight.seen == Seen::Changing
        };
        let group = Vec::from_iter(batch.waiting.iter().take(batch.group()));
        let role = self.service.role(&batch.role);
        let mut vms = role
            .into_iter()
            .flat_map(Role::staying)
            .filter(|vm| group.contains(&&vm.id));
        let mut earlier = self.service.batches.iter();
        !matches!(batch.action, Action::Halt { hard: true, .. })
            && (vms.any(is_busy) || earlier.any(|it| it.blocked && it.role == batch.role))
    }

    fn act_on_group(&mut self, role: &mut Role, batch: &Batch, group: &[u64]) {
        let mut vms = std::mem::take(&mut role.vms);
        for vm in vms
            .iter_mut()
            .filter(|vm| group.contains(&vm.id) && !vm.is_leaving())
        {
            match self.act(vm, &batch.action) {
                Err(cause) => {
                    self.complain(&batch.role, vm, &format!("cannot {}: {cause}", batch.name))
                }
                Ok(()) if vm.is_leaving() => role.shrink(),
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
                &Action::Halt {
                    how: how @ Halt::Terminate,
                    hard,
                },
                _,
            )
            | (&Action::Halt { how, hard }, Running | Suspended | Draining { .. })
            | (
                &Action::Halt {
                    how: how @ Halt::Undeploy,
                    hard,
                },
                Off,
            ) => vm.halt(self.fleet, how, Some(self.grace_ends).filter(|_| !hard)),
            (Action::Suspend, Running) => {
                self.fleet.order(vm.node, NodeOrder::Pause)?;
                vm.mode = Suspended;
                Ok(())
            }
            (Action::Resume, Suspended | Off | Undeployed) | (Action::Release, Held) => {
                vm.start(self.fleet)
            }
            (Action::Recreate, _) => {
                vm.node = self.fleet.remake(vm.node)?;
                vm.reported.clear();
                vm.snapshots_made = 0;
                vm.start(self.fleet)
            }
            (Action::Save(label), Running | Suspended | Off | Undeployed) => {
                let name = format!("{}-{label}", vm.snapshots_made);
                self.fleet
                    .order(vm.node, NodeOrder::Save(name.trim_end_matches('-').into()))?;
                vm.snapshots_made += 1;
                Ok(())
            }
            (Action::Revert(snapshot), Running | Off | Undeployed) => {
                self.fleet
                    .order(vm.node, NodeOrder::Revert(snapshot.clone()))?;
                vm.forget_readiness();
                Ok(())
            }
            (Action::Unsave(snapshot), _) => self
                .fleet
                .order(vm.node, NodeOrder::Unsave(snapshot.clone())),
            (Action::Hold, Held) => Ok(()),
            (_, mode) => Err(format!("it is {}", mode.word())),
        }
    }
}
