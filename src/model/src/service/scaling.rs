//! Changing a role's size, by request or by policy.

use std::collections::HashMap;

use super::policy::Adjustment;
use super::{Mode, Phase, Role, Service, State, Tallies, Task, Turn, Vm};
use crate::ids::SliverId;
use crate::metrics::Figures;
use crate::time::Timestamp;

impl Service {
    /// When an elasticity policy is next to be evaluated.
    pub fn next_evaluation(&self, tallies: &Tallies, now: Timestamp) -> Option<Timestamp> {
        let roles = self.roles.iter().filter(|_| self.state == State::Running);
        let times = roles.flat_map(|role| {
            role.spec.elastic.iter().enumerate().map(|(place, policy)| {
                policy.next_evaluation(tallies.get(&(role.spec.name.clone(), place)), now)
            })
        });
        times.min()
    }

    /// The nodes whose figures an evaluation needs.
    pub fn measured(&self) -> impl Iterator<Item = SliverId> {
        let roles = self.roles.iter().filter(|it| !it.spec.elastic.is_empty());
        roles.flat_map(Role::running).map(|vm| vm.node)
    }
}

impl Turn<'_> {
    /// Scales each role by its first scheduled policy, elasticity policy or minimum that calls
    /// for a change. Elasticity is evaluated only in a turn that has fresh `figures`.
    pub fn apply_policies(
        &mut self,
        tallies: &mut Tallies,
        figures: Option<&HashMap<SliverId, Figures>>,
    ) {
        if self.service.state == State::Running {
            self.each_role(|turn, role| {
                let wanted = role.scheduled_change(turn.now);
                let wanted = wanted.or_else(|| role.elastic_change(tallies, figures?, turn.now));
                let floor = role.spec.min.filter(|min| role.spec.cardinality < *min);
                let wanted = wanted.or(floor.map(|min| (min, None)));
                if let Some((size, cooldown)) = wanted.filter(|_| role.phase == Phase::Running) {
                    tallies.retain(|(name, _), _| *name != role.spec.name);
                    turn.resize(role, size, cooldown);
                }
            });
            self.advance();
        }
        if self.service.state != State::Running {
            tallies.values_mut().for_each(|tally| tally.in_a_row = 0);
        }
    }

    pub(super) fn resize(&mut self, role: &mut Role, size: u32, cooldown: Option<u32>) {
        let from = std::mem::replace(&mut role.spec.cardinality, size);
        let (name, way) = (&role.spec.name, if size > from { "up" } else { "down" });
        self.note(format!(
            "Role {name} scaling {way} from {from} to {size} nodes"
        ));
        let cooldown = cooldown.unwrap_or(role.spec.cooldown());
        role.phase = Phase::Busy(Task::Scale { cooldown });
    }
}

/// A new size, and the cooldown that is to follow if it is not the role's own.
type Change = (u32, Option<u32>);

impl Role {
    fn running(&self) -> impl Iterator<Item = &Vm> {
        self.vms.iter().filter(|vm| vm.mode == Mode::Running)
    }

    /// Several missed times fire once.
    fn scheduled_change(&mut self, now: Timestamp) -> Option<Change> {
        (0..self.spec.scheduled.len()).find_map(|place| {
            let policy = self.spec.scheduled.get_mut(place)?;
            policy.next().filter(|due| *due <= now)?;
            policy.done_until = Some(now);
            let adjustment = policy.adjustment;
            self.change(adjustment)
        })
    }

    fn elastic_change(
        &self,
        tallies: &mut Tallies,
        figures: &HashMap<SliverId, Figures>,
        now: Timestamp,
    ) -> Option<Change> {
        let mean = |name: &str| {
            let values = self
                .running()
                .filter_map(|vm| vm.value(name, figures.get(&vm.node)));
            let (sum, count) = values.fold((0.0, 0.0), |(sum, n), value| (sum + value, n + 1.0));
            (count > 0.0).then(|| f64::round(sum / count * 100.0) / 100.0)
        };
        self.spec
            .elastic
            .iter()
            .enumerate()
            .find_map(|(place, policy)| {
                let key = (self.spec.name.clone(), place);
                if policy.next_evaluation(tallies.get(&key), now) > now {
                    return None;
                }
                let tally = policy.count(tallies.get(&key), policy.expression.evaluate(&mean), now);
                let fires = policy.fires(&tally);
                tallies.insert(key, tally);
                self.change(policy.adjustment).filter(|_| fires)
            })
    }

    fn change(&self, adjustment: Adjustment) -> Option<Change> {
        let size = adjustment
            .amount
            .apply(self.spec.cardinality, self.spec.min?..=self.spec.max?);
        (size != self.spec.cardinality).then_some((size, adjustment.cooldown))
    }
}
