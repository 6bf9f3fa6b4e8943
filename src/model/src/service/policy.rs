//! Scaling policies: when a role's size changes automatically, and by how much.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use chrono::{SubsecRound, TimeDelta};
use croner::Cron;
use serde::{Deserialize, Serialize};

use super::expression::{Evaluation, Expression};
use crate::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Adjustment {
    pub amount: Amount,
    /// The cooldown in seconds, which overrides the role's for this one operation.
    pub cooldown: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Amount {
    By(i32),
    To(i32),
    Percent { percent: i32, least_step: u32 },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ElasticityPolicy {
    pub adjustment: Adjustment,
    pub expression: Expression,
    /// Seconds between evaluations. Zero is treated as one.
    pub period: u32,
    /// How many evaluations in a row must hold.
    pub periods: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScheduledPolicy {
    pub adjustment: Adjustment,
    pub when: When,
    /// Due times up to this one have been dealt with. `None` in a template.
    pub done_until: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum When {
    Once(Timestamp),
    /// Five fields of cron, in UTC.
    Recurring(String),
}

/// The latest evaluations of an elasticity policy. This changes every period, so it is not stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EvaluationStreak {
    pub at: Timestamp,
    pub in_a_row: u32,
    pub shown: String,
}

/// A service's evaluation streaks, by role name and policy index.
pub type EvaluationStreaks = HashMap<(String, usize), EvaluationStreak>;

impl Amount {
    /// The new size for a role of `size`. A limit can stop a change, but never reverses its
    /// direction.
    pub fn apply(self, size: u32, limits: RangeInclusive<u32>) -> u32 {
        let now = i64::from(size);
        let wanted = match self {
            Self::By(change) => now + i64::from(change),
            Self::To(size) => size.into(),
            Self::Percent {
                percent,
                least_step,
            } => {
                let step = now * i64::from(percent).abs() / 100;
                now + i64::from(percent.signum()) * step.max(least_step.into()).max(1)
            }
        };
        let wanted = u32::try_from(wanted.max(0)).unwrap_or(u32::MAX);
        wanted.clamp(size.min(*limits.start()), size.max(*limits.end()))
    }
}

impl ElasticityPolicy {
    pub fn next_evaluation(&self, streak: Option<&EvaluationStreak>, now: Timestamp) -> Timestamp {
        streak.map_or(now, |streak| streak.at + seconds(self.period.max(1)))
    }

    pub fn count(
        &self,
        earlier: Option<&EvaluationStreak>,
        evaluation: Evaluation,
        at: Timestamp,
    ) -> EvaluationStreak {
        let before = earlier.map_or(0, |streak| streak.in_a_row);
        EvaluationStreak {
            at,
            in_a_row: if evaluation.holds {
                before.saturating_add(1)
            } else {
                0
            },
            shown: evaluation.shown,
        }
    }

    pub fn fires(&self, streak: &EvaluationStreak) -> bool {
        streak.in_a_row >= self.periods.max(1)
    }
}

impl ScheduledPolicy {
    /// The first due time that has not been dealt with, which may be in the past.
    pub fn next(&self) -> Option<Timestamp> {
        let after = self.done_until?.trunc_subsecs(0);
        match &self.when {
            When::Once(at) => Some(*at).filter(|at| *at > after),
            When::Recurring(fields) => {
                let cron: Cron = fields.parse().ok()?;
                cron.find_next_occurrence(&after, false).ok()
            }
        }
    }
}

impl When {
    /// The error says what is wrong with the fields.
    pub fn recurring(fields: &str) -> Result<Self, String> {
        if fields.split_whitespace().count() != 5 || fields.len() > 256 || !fields.is_ascii() {
            return Err("give five fields of cron, as in \"0 2 * * 1-5\"".to_owned());
        }
        let fields = fields.trim();
        let cron = fields.parse::<Cron>().map_err(|error| error.to_string())?;
        // Searching for a day that never occurs covers thousands of years, and every step would
        // repeat it.
        if cron
            .find_next_occurrence(&Timestamp::UNIX_EPOCH, true)
            .is_err()
        {
            return Err("no year has such a day".to_owned());
        }
        Ok(Self::Recurring(fields.to_owned()))
    }
}

pub(super) fn seconds(count: u32) -> TimeDelta {
    TimeDelta::seconds(count.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::{format, parse};

    #[test]
    fn adjustments_stop_at_the_limits() {
        let percent = |percent, least_step| Amount::Percent {
            percent,
            least_step,
        };
        for (amount, size, next) in [
            (Amount::By(3), 2, 5),
            (Amount::By(i32::MAX), 2, 20),
            (Amount::By(-9), 4, 2),
            (Amount::By(1), 25, 25),
            (Amount::By(-1), 25, 24),
            (Amount::To(7), 4, 7),
            (Amount::To(0), 4, 2),
            (percent(25, 0), 10, 12),
            (percent(-25, 0), 10, 8),
            (percent(10, 3), 10, 13),
            (percent(50, 0), 0, 1),
            (percent(0, 2), 5, 5),
        ] {
            assert_eq!(amount.apply(size, 2..=20), next, "{amount:?} from {size}");
        }
    }

    #[test]
    fn only_times_after_the_last_check_are_due() {
        let next = |when| {
            let policy = ScheduledPolicy {
                adjustment: Adjustment {
                    amount: Amount::By(1),
                    cooldown: None,
                },
                when,
                done_until: parse("2030-01-10T02:00:00Z").ok(),
            };
            policy.next().map(format)
        };
        let nightly = When::recurring("0 2 1-10 * * ").unwrap();
        assert_eq!(next(nightly).unwrap(), "2030-02-01T02:00:00Z");
        assert_eq!(next(When::Once(parse("2030-01-09").unwrap())), None);
        assert!(When::recurring("61 * * * *").is_err());
    }
}
