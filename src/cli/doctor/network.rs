//! The settings of the host's network stack that all nodes share.
//!
//! Most labs work with Linux's defaults. So a default is reported with its remedy, and is a warning
//! only once it has made a node lose packets.

use tessera_support::kernel::{self, ALLOWED_CONGESTION_CONTROL, NeighbourTable};

use super::{Observations, Verdict};

const TOPIC: &str = "network";

pub(super) fn check(observations: &mut Observations) {
    let ipv4 = NeighbourTable::IPV4;
    if let Some(limit) = ipv4.limit() {
        let remedy = match ipv4.is_small() {
            true => format!("; for more, run `{}`", ipv4.remedy()),
            false => String::new(),
        };
        let text = format!(
            "nodes together can know {limit} neighbours, enough for a LAN of {}{remedy}",
            limit.isqrt()
        );
        observations.add(TOPIC, Verdict::Ok, text);
    }
    for table in NeighbourTable::ALL {
        if let times @ 1.. = table.overflows() {
            observations.add_with_remedy(
                TOPIC,
                Verdict::Warning.unless(!table.is_small()),
                format_args!(
                    "packets lost to a full table of {} neighbours since the host booted: {times}",
                    table.protocol
                ),
                format_args!("run `{}`", table.remedy()),
            );
        }
    }
    if let Some(text) = congestion_controls(&kernel::words(ALLOWED_CONGESTION_CONTROL)) {
        observations.add(TOPIC, Verdict::Ok, text);
    }
}

fn congestion_controls(allowed: &[String]) -> Option<String> {
    let usual = kernel::CONGESTION_CONTROLS.into_iter();
    let missing = Vec::from_iter(usual.filter(|name| allowed.iter().all(|it| it != name)));
    let (allowed, missing) = (allowed.join(" "), missing.join(" "));
    let fact = format!("nodes can choose these TCP congestion controls: {allowed}");
    match (allowed.is_empty(), missing.is_empty()) {
        (true, _) => None,
        (_, true) => Some(fact),
        _ => Some(format!(
            "{fact}; to add {missing}, run `sudo modprobe -a {}` and `sudo sysctl -w \
             {ALLOWED_CONGESTION_CONTROL}='{allowed} {missing}'`",
            kernel::MODULES.join(" ")
        )),
    }
}
