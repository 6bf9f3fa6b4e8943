//! The commands that users and a service's own VMs can give it, and the states that allow each.

use super::spec::check_roles;
use super::{
    Action, BatchRate, Mode, Phase, Role, RoleSpec, ServiceError, ServiceSpec, ServiceStep, State,
    Task,
};

pub enum ServiceCommand {
    Scale {
        role: String,
        size: u32,
        force: bool,
    },
    AddRole(Box<RoleSpec>),
    RemoveRole(String),
    /// A whole definition, which may differ from the present one in limits, policies and contents.
    Revise(Box<ServiceSpec>),
    /// `name` is the caller's name for the action. Without a `role`, the action applies to all
    /// roles.
    Act {
        role: Option<String>,
        name: String,
        action: Action,
        rate: BatchRate,
    },
    ActOnVm {
        vm: u64,
        name: String,
        action: Action,
    },
    Cancel {
        role: Option<String>,
        batch: u64,
    },
    Release,
    Recover,
    /// With `hard`, no VM is given time to shut down.
    Delete {
        hard: bool,
    },
}

type Outcome = Result<(), ServiceError>;

impl ServiceStep<'_> {
    /// Carries out a command. After an error the service and its fleet may be partly changed, and
    /// must be discarded.
    pub fn handle(&mut self, command: ServiceCommand) -> Outcome {
        match command {
            ServiceCommand::Scale { role, size, force } => self.scale(&role, size, force)?,
            ServiceCommand::AddRole(role) => self.add_role(*role)?,
            ServiceCommand::RemoveRole(name) => {
                self.require("remove a role", &[State::Running, State::Warning])?;
                self.role_named(&name)?.phase = Phase::Busy(Task::Undeploy);
                self.log_info(format!("Removing role {name}"));
            }
            ServiceCommand::Revise(spec) => self.revise(*spec)?,
            ServiceCommand::Act {
                role,
                name,
                action,
                rate,
            } => {
                role.as_ref()
                    .map(|name| self.role_named(name))
                    .transpose()?;
                self.queue(&name, &action, rate, |it, _| {
                    is_among(&it.spec.name, role.as_ref())
                })?;
            }
            ServiceCommand::ActOnVm { vm, name, action } => {
                self.service
                    .vms()
                    .find(|(_, it)| it.id == vm)
                    .ok_or(ServiceError::NoVm(vm))?;
                let rate = BatchRate::default();
                self.queue(&name, &action, rate, |_, it| {
                    it.is_some_and(|it| it.id == vm)
                })?;
            }
            ServiceCommand::Cancel { role, batch } => self.cancel(role.as_ref(), batch)?,
            ServiceCommand::Release => self.release()?,
            ServiceCommand::Recover => self.each_role(Self::recover),
            ServiceCommand::Delete { hard } => self.delete(hard),
        }
        self.advance();
        Ok(())
    }

    fn scale(&mut self, name: &str, size: u32, force: bool) -> Outcome {
        // A failed scaling may have asked for too many VMs, so scaling down must be allowed.
        self.require("scale", &[State::Running, State::FailedScaling])?;
        let role = self.role_named(name)?;
        if !force {
            role.spec.check_size(size)?;
        }
        if size == role.spec.cardinality {
            return Err(ServiceError::SameCardinality(name.to_owned(), size));
        }
        if !matches!(
            role.phase,
            Phase::Running | Phase::Failed(Task::Scale { .. })
        ) {
            let (action, state) = ("scale that role", role.state());
            return Err(ServiceError::WrongState { action, state });
        }
        self.each_role(|step, role| {
            if role.spec.name == name {
                step.discard(role, Self::has_failed);
                step.resize(role, size, None);
            }
        });
        Ok(())
    }

    fn add_role(&mut self, mut spec: RoleSpec) -> Outcome {
        check_roles(&[self.service.specs(), vec![&spec]].concat())?;
        spec.check_size(spec.cardinality)?;
        spec.resolve(&self.service.settings)?;
        self.require("add a role", &[State::Running])?;
        self.log_info(format!("Adding role {}", spec.name));
        self.service.roles.push(Role::new(spec, false, self.now));
        Ok(())
    }

    fn revise(&mut self, mut spec: ServiceSpec) -> Outcome {
        self.require("update", &[State::Running, State::Warning, State::Hold])?;
        check_roles(&Vec::from_iter(&spec.roles))?;
        spec.resolve()?;
        let (old, new) = (&self.service.settings, &spec.settings);
        unchanged([
            ("name", old.name == new.name),
            ("deployment", old.in_order == new.in_order),
            ("ready_status_gate", old.gated == new.gated),
            ("custom_attrs_values", old.inputs == new.inputs),
            ("networks_values", old.networks == new.networks),
            ("roles", self.service.roles.len() == spec.roles.len()),
        ])?;
        self.service.settings = spec.settings;
        let now = self.now;
        for mut new in spec.roles {
            let role = self.role_named(&new.name);
            let old = &mut role.map_err(|_| ServiceError::Immutable("roles"))?.spec;
            unchanged([
                ("cardinality", old.cardinality == new.cardinality),
                ("parents", old.parents == new.parents),
                ("vm_template", old.template == new.template),
            ])?;
            for policy in &mut new.scheduled {
                policy.done_until = Some(now);
            }
            *old = new;
        }
        Ok(())
    }

    fn cancel(&mut self, role: Option<&String>, id: u64) -> Outcome {
        let batches = &mut self.service.batches;
        let index = batches
            .iter()
            .position(|it| it.id == id && is_among(&it.role, role));
        let batch = batches.remove(index.ok_or(ServiceError::NoBatch(id))?);
        let (role, name, left) = (batch.role, batch.name, batch.waiting.len());
        self.log_info(format!(
            "Role {role}: {name} cancelled, with {left} VMs to go"
        ));
        Ok(())
    }

    fn release(&mut self) -> Outcome {
        let mut outcome = Err(ServiceError::NotHeld);
        for role in &mut self.service.roles {
            let has_held = role.phase == Phase::Busy(Task::Deploy)
                && role.vms.iter().any(|vm| vm.mode == Mode::Held);
            if has_held || matches!(role.phase, Phase::Held | Phase::Pending { held: true }) {
                role.phase = Phase::Pending { held: false };
                outcome = Ok(());
            }
        }
        outcome
    }

    /// Does nothing to a healthy role, so it is safe in every state.
    fn recover(&mut self, role: &mut Role) {
        role.phase = match role.phase {
            Phase::Failed(Task::Deploy) if role.vms.is_empty() && role.vms_made == 0 => {
                let held = role.spec.on_hold || self.service.settings.on_hold;
                Phase::Pending { held }
            }
            Phase::Busy(task) | Phase::Failed(task) => {
                self.discard(role, |step, vm| {
                    task == Task::Undeploy || step.has_failed(vm)
                });
                Phase::Busy(task)
            }
            Phase::Running if role.state() == State::Warning => {
                self.discard(role, |_, vm| vm.unhealthy);
                Phase::Busy(Task::Scale { cooldown: 0 })
            }
            Phase::Cooling { .. } => Phase::Running,
            phase => phase,
        };
    }

    fn delete(&mut self, hard: bool) {
        self.service.ending = true;
        self.service.batches.clear();
        if hard {
            self.each_role(|step, role| {
                role.spec.hard_shutdown = Some(true);
                step.discard(role, |_, vm| vm.grace_ends().is_some());
            });
        }
    }

    fn require(&self, action: &'static str, allowed: &[State]) -> Outcome {
        match self.service.state {
            state if allowed.contains(&state) => Ok(()),
            state => Err(ServiceError::WrongState { action, state }),
        }
    }

    fn role_named(&mut self, name: &str) -> Result<&mut Role, ServiceError> {
        let role = self
            .service
            .roles
            .iter_mut()
            .find(|it| it.spec.name == name);
        role.ok_or_else(|| ServiceError::NoRole(name.chars().take(64).collect()))
    }
}

fn is_among(role: &String, only: Option<&String>) -> bool {
    only.is_none_or(|only| only == role)
}

fn unchanged<const N: usize>(keys: [(&'static str, bool); N]) -> Outcome {
    match keys.into_iter().find(|(_, is_same)| !is_same) {
        Some((key, _)) => Err(ServiceError::Immutable(key)),
        None => Ok(()),
    }
}
