//! A running node's resource use: the driver's counters, and the rates between two readings.

use std::time::Duration;

/// Counters start at boot. A counter may fall if the driver can count only live processes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NodeCounters {
    pub cpu: Duration,
    pub memory_bytes: u64,
    pub received_bytes: u64,
    pub sent_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rates {
    /// 100 is one core.
    pub cpu_percent: f64,
    pub received_per_second: f64,
    pub sent_per_second: f64,
}

/// The counters, with the rates since the previous reading if there was one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NodeMetrics {
    pub counters: NodeCounters,
    pub rates: Option<Rates>,
}

impl NodeCounters {
    /// Returns `None` if a counter fell between the readings, as it does after a reboot.
    pub fn rates_since(&self, earlier: &Self, elapsed: Duration) -> Option<Rates> {
        let seconds = Some(elapsed.as_secs_f64()).filter(|seconds| *seconds > 0.0)?;
        let rate = |now: u64, then: u64| Some(now.checked_sub(then)? as f64 / seconds);
        Some(Rates {
            cpu_percent: self.cpu.checked_sub(earlier.cpu)?.as_secs_f64() / seconds * 100.0,
            received_per_second: rate(self.received_bytes, earlier.received_bytes)?,
            sent_per_second: rate(self.sent_bytes, earlier.sent_bytes)?,
        })
    }
}
