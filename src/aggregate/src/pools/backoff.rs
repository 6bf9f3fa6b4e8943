//! Exponential backoff for pools that fail to make VMs, with the reason for each.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Backoff(Mutex<HashMap<String, Failure>>);

struct Failure {
    reason: String,
    back_off: Duration,
    retry_at: Instant,
}

impl Backoff {
    pub(super) fn reason(&self, pool: &str) -> Option<String> {
        self.0
            .lock()
            .get(pool)
            .map(|failure| failure.reason.clone())
    }

    pub(super) fn clear(&self, pools: &[String]) {
        self.0.lock().retain(|pool, _| !pools.contains(pool));
    }

    /// Failures of VMs that were started together count as one.
    pub(super) fn add(&self, pool: &str, reason: String) {
        let (mut failures, now) = (self.0.lock(), Instant::now());
        let back_off = match failures.get(pool) {
            Some(failure) if failure.retry_at > now => return,
            Some(failure) => (failure.back_off * 2).min(MAX_BACKOFF),
            None => FIRST_BACKOFF,
        };
        tracing::warn!(pool, ?reason, ?back_off, "a pool cannot make a VM");
        failures.insert(
            pool.to_owned(),
            Failure {
                reason,
                back_off,
                retry_at: now + back_off,
            },
        );
    }

    pub(super) fn is_backing_off(&self, pool: &str) -> bool {
        self.0
            .lock()
            .get(pool)
            .is_some_and(|failure| failure.retry_at > Instant::now())
    }

    pub(super) fn next_retry(&self) -> Option<Duration> {
        let now = Instant::now();
        self.0
            .lock()
            .values()
            .filter_map(|failure| failure.retry_at.checked_duration_since(now))
            .min()
    }
}
