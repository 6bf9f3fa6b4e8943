//! Exponential backoff for pools that fail to make VMs, with the reason for each.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const FIRST_BACK_OFF: Duration = Duration::from_secs(1);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Troubles(Mutex<HashMap<String, Trouble>>);

struct Trouble {
    reason: String,
    back_off: Duration,
    retry_at: Instant,
}

impl Troubles {
    pub(crate) fn reason(&self, pool: &str) -> Option<String> {
        self.0
            .lock()
            .get(pool)
            .map(|trouble| trouble.reason.clone())
    }

    pub(crate) fn clear(&self, pools: &[String]) {
        self.0.lock().retain(|pool, _| !pools.contains(pool));
    }

    /// Failures of VMs that were started together count as one.
    pub(super) fn add(&self, pool: &str, reason: String) {
        let (mut troubles, now) = (self.0.lock(), Instant::now());
        let back_off = match troubles.get(pool) {
            Some(trouble) if trouble.retry_at > now => return,
            Some(trouble) => (trouble.back_off * 2).min(LONGEST_BACK_OFF),
            None => FIRST_BACK_OFF,
        };
        tracing::warn!(pool, ?reason, ?back_off, "a pool cannot make a VM");
        troubles.insert(
            pool.to_owned(),
            Trouble {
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
            .is_some_and(|trouble| trouble.retry_at > Instant::now())
    }

    pub(super) fn next_retry(&self) -> Option<Duration> {
        let now = Instant::now();
        self.0
            .lock()
            .values()
            .filter_map(|trouble| trouble.retry_at.checked_duration_since(now))
            .min()
    }
}
