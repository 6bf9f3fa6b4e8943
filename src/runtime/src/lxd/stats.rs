//! Reads a node's resource usage, as the engine measures it from outside.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;
use tessera_model::metrics::NodeCounters;

use super::instance::Instance;
use super::project::{Project, QUERY_TIMEOUT};
use crate::error::{Context, Result};

#[derive(Deserialize)]
struct State {
    pid: i64,
    cpu: Usage,
    memory: Usage,
    network: Option<BTreeMap<String, Interface>>,
}

/// Nanoseconds or bytes, and -1 where the member cannot tell.
#[derive(Deserialize)]
struct Usage {
    usage: i64,
}

#[derive(Deserialize)]
struct Interface {
    counters: Counters,
}

#[derive(Deserialize)]
struct Counters {
    bytes_received: u64,
    bytes_sent: u64,
}

/// Returns `None` if the node is not running.
pub async fn read(project: &Project, instance: &Instance<'_>) -> Result<Option<NodeCounters>> {
    let state = project
        .engine
        .get_within(instance.route(["state"]), QUERY_TIMEOUT);
    let state: State = state.await.doing("measure the node")?;
    let mut reading = NodeCounters {
        cpu: Duration::from_nanos(state.cpu.usage.try_into().unwrap_or(0)),
        memory_bytes: state.memory.usage.try_into().unwrap_or(0),
        ..NodeCounters::default()
    };
    for (_, Interface { counters }) in state.network.iter().flatten().filter(|it| it.0 != "lo") {
        reading.received_bytes = (reading.received_bytes).saturating_add(counters.bytes_received);
        reading.sent_bytes = reading.sent_bytes.saturating_add(counters.bytes_sent);
    }
    Ok((state.pid > 0).then_some(reading))
}
