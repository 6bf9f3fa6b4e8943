//! Prometheus metrics.
//!
//! Counters and histograms are updated as events happen. Gauges are read from the store at each
//! scrape, so they cannot drift and cost nothing while nobody scrapes.

use std::sync::LazyLock;
use std::time::Duration;

pub use prometheus::Error as MetricsError;
use prometheus::{
    GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounterVec, Opts, Registry, Result,
    TextEncoder,
};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
const CALL_SECONDS: [f64; 10] = [0.0005, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1., 5., 30.];
const BOOT_SECONDS: [f64; 10] = [0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1., 2.5, 10., 60.];

static EVENTS: LazyLock<Result<Events>> = LazyLock::new(Events::new);

/// The gauges of one scrape.
#[derive(Default)]
pub struct Scrape(Registry);

/// Labels must never be text from a caller, because each new value stays in memory for as long as
/// the server runs.
pub fn count_call(api: &str, method: &str, code: &str, duration: Duration) {
    if let Ok(events) = &*EVENTS {
        events.calls.with_label_values(&[api, method, code]).inc();
        let seconds = events.call_seconds.with_label_values(&[api, method]);
        seconds.observe(duration.as_secs_f64());
    }
}

pub fn count_boot(duration: Duration) {
    if let Ok(events) = &*EVENTS {
        events.boot_seconds.observe(duration.as_secs_f64());
    }
}

impl Scrape {
    pub fn gauge<'a, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([&'a str; N], u64)>,
    ) -> Result<()> {
        let gauge = GaugeVec::new(Opts::new(name, help), &labels)?;
        for (label_values, value) in samples {
            gauge
                .get_metric_with_label_values(&label_values)?
                .set(value as f64);
        }
        self.0.register(Box::new(gauge))
    }

    /// Encodes the gauges, counters and histograms in Prometheus's text format.
    pub fn finish(self) -> Result<String> {
        let events = EVENTS.as_ref();
        let events = events.map_err(|error| prometheus::Error::Msg(error.to_string()))?;
        self.0.register(Box::new(events.calls.clone()))?;
        self.0.register(Box::new(events.call_seconds.clone()))?;
        self.0.register(Box::new(events.boot_seconds.clone()))?;
        TextEncoder::new().encode_to_string(&self.0.gather())
    }
}

struct Events {
    calls: IntCounterVec,
    call_seconds: HistogramVec,
    boot_seconds: Histogram,
}

impl Events {
    fn new() -> Result<Self> {
        let calls = Opts::new("tessera_calls_total", "Calls answered");
        let call_seconds = HistogramOpts::new("tessera_call_seconds", "Time to answer a call");
        let boot_seconds = HistogramOpts::new(
            "tessera_node_boot_seconds",
            "Time from a node's turn to boot until it can be logged in to",
        );
        Ok(Self {
            calls: IntCounterVec::new(calls, &["api", "method", "code"])?,
            call_seconds: HistogramVec::new(
                call_seconds.buckets(CALL_SECONDS.into()),
                &["api", "method"],
            )?,
            boot_seconds: Histogram::with_opts(boot_seconds.buckets(BOOT_SECONDS.into()))?,
        })
    }
}
