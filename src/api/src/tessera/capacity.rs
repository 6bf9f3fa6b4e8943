//! The site's limits, and how much of them is in use, for administrators.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use tessera_aggregate::access::Admin;
use tessera_aggregate::{Aggregate, Result};
use tessera_model::audit::CapacitySample;
use tessera_model::ledger::Usage;
use tessera_model::time::Timestamp;
use tessera_support::telemetry::metrics::Scrape;

use super::{ApiResult, App, Caller};

#[derive(Serialize)]
pub(super) struct Capacity {
    limits: Limits,
    held: Held,
    history: Vec<Sample>,
}

#[derive(Serialize)]
struct Sample {
    serial: u64,
    at: Timestamp,
    peak: Held,
    held: Held,
}

#[derive(Serialize)]
struct Held {
    slices: u64,
    nodes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    parked: Option<u64>,
    links: u64,
    memory_mib: u64,
    storage_mib: u64,
}

#[derive(Serialize)]
struct Limits {
    nodes: u64,
    links: u64,
    memory_mib: u64,
    storage_mib: Option<u64>,
}

pub(super) async fn show(State(aggregate): App, caller: Caller) -> ApiResult<Capacity> {
    let admin = caller.admin()?;
    let history = aggregate.site.capacity_history(&admin)?;
    let sample = |it: &Arc<CapacitySample>| Sample {
        serial: it.serial,
        at: it.at,
        peak: it.peak.into(),
        held: it.held.into(),
    };
    Ok(Json(Capacity {
        limits: limits(&aggregate),
        held: aggregate.site.held(&admin)?.into(),
        history: history.iter().map(sample).collect(),
    }))
}

pub(super) fn measure(scrape: &Scrape, aggregate: &Aggregate, admin: &Admin) -> Result<()> {
    let (held, limits) = (aggregate.site.held(admin)?, limits(aggregate));
    let resources = [
        ("slices", held.slices, None),
        ("nodes", held.nodes, Some(limits.nodes)),
        ("links", held.links, Some(limits.links)),
        ("memory_mib", held.memory_mib, Some(limits.memory_mib)),
        ("storage_mib", held.storage_mib, limits.storage_mib),
    ];
    scrape.gauge(
        "tessera_capacity_held",
        "What is held or promised, through any API",
        ["resource"],
        resources.map(|(name, held, _)| ([name], held)),
    )?;
    Ok(scrape.gauge(
        "tessera_capacity_limit",
        "What the site admits",
        ["resource"],
        (resources.into_iter()).filter_map(|(name, _, limit)| Some(([name], limit?))),
    )?)
}

impl From<Usage> for Held {
    fn from(usage: Usage) -> Self {
        Self {
            slices: usage.slices,
            nodes: usage.nodes,
            parked: Some(usage.parked).filter(|parked| *parked > 0),
            links: usage.links,
            memory_mib: usage.memory_mib,
            storage_mib: usage.storage_mib,
        }
    }
}

fn limits(aggregate: &Aggregate) -> Limits {
    let site = aggregate.site.site_limits();
    Limits {
        nodes: site.nodes,
        links: site.links,
        memory_mib: site.memory_mib,
        storage_mib: aggregate.site.settings().capacity.storage_mib,
    }
}
