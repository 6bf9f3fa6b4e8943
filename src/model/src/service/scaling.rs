//! Changing a role's size, by request or by policy.

use std::collections::HashMap;

use super::policy::Adjustment;
use super::{EvaluationStreaks, Mode, Phase, Role, Service, ServiceStep, State, Task, Vm};
use crate::ids::SliverId;
use crate::metrics::NodeMetrics;
use crate::time::Timestamp;

impl Service {
    /// When an elasticity policy is next to be evaluated.
    pub fn next_evaluation(
        &self,
        streaks: &EvaluationStreaks,
        now: Timestamp,
    ) -> Option<Timestamp> {
        let roles = self.roles.iter().filter(|_| self.state == State::Running);
        let times = roles.flat_map(|role| {
            role.spec.elastic.iter().enumerate().map(|(index, policy)| {
                policy.next_evaluation(streaks.get(&(role.spec.name.clone(), index)), now)
            })
        });
        times.min()
    }

    /// The nodes whose metrics an evaluation needs.
    pub fn measured(&self) -> impl Iterator<Item = SliverId> {
        let roles = self.roles.iter().filter(|it| !it.spec.elastic.is_empty());
        roles.flat_map(Role::running).map(|vm| vm.node)
    }
}

impl ServiceStep<'_> {
    /// Scales each role by the first scheduled policy, elasticity policy or minimum that calls for
    /// a change. Elasticity is evaluated only in a step that has fresh `metrics`.
    pub fn apply_policies(
        &mut self,
        streaks: &mut EvaluationStreaks,
        metrics: Option<&HashMap<SliverId, NodeMetrics>>,
    ) {
        if self.service.state == State::Running {
            self.each_role(|step, role| {
                let wanted = role.scheduled_change(step.now);
                let wanted = wanted.or_else(|| role.elastic_change(streaks, metrics?, step.now));
                let floor = role.spec.min.filter(|min| role.spec.cardinality < *min);
                let wanted = wanted.or(floor.map(|min| (min, None)));
                if let Some((size, cooldown)) = wanted.filter(|_| role.phase == Phase::Running) {
                    streaks.retain(|(name, _), _| *name != role.spec.name);
                    step.resize(role, size, cooldown);
                }
            });
            self.advance();
        }
        if self.service.state != State::Running {
            streaks.values_mut().for_each(|streak| streak.in_a_row = 0);
        }
    }

    pub(super) fn resize(&mut self, role: &mut Role, size: u32, cooldown: Option<u32>) {
        let from = std::mem::replace(&mut role.spec.cardinality, size);
        let (name, way) = (&role.spec.name, if size > from { "up" } else { "down" });
        self.log_info(format!(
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

    /// A policy that has missed several due times fires only once.
    fn scheduled_change(&mut self, now: Timestamp) -> Option<Change> {
        (0..self.spec.scheduled.len()).find_map(|index| {
            let policy = self.spec.scheduled.get_mut(index)?;
            policy.next().filter(|due| *due <= now)?;
            policy.done_until = Some(now);
            let adjustment = policy.adjustment;
            self.change(adjustment)
        })
    }

    fn elastic_change(
        &self,
        streaks: &mut EvaluationStreaks,
        metrics: &HashMap<SliverId, NodeMetrics>,
        now: Timestamp,
    ) -> Option<Change> {
        let mean = |name: &str| {
            let values = self
                .running()
                .filter_map(|vm| vm.value(name, metrics.get(&vm.node)));
            let (sum, count) = values.fold((0.0, 0.0), |(sum, n), value| (sum + value, n + 1.0));
            (count > 0.0).then(|| f64::round(sum / count * 100.0) / 100.0)
        };
        self.spec
            .elastic
            .iter()
            .enumerate()
            .find_map(|(index, policy)| {
                let key = (self.spec.name.clone(), index);
                if policy.next_evaluation(streaks.get(&key), now) > now {
                    return None;
                }
                let streak =
                    policy.count(streaks.get(&key), policy.expression.evaluate(&mean), now);
                let fires = policy.fires(&streak);
                streaks.insert(key, streak);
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
