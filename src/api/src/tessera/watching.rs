//! What administrators watch: the audit trail, capacity, and metrics.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::header;
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use tessera_aggregate::access::Admin;
use tessera_aggregate::handles::Aggregate;
use tessera_aggregate::pools::Reader;
use tessera_aggregate::{self as aggregate, Error};
use tessera_model::audit::{AuditEntry, CapacitySample};
use tessera_model::ledger::Usage;
use tessera_model::time::Timestamp;
use tessera_support::telemetry::metrics::{self, Scrape};

use super::{ApiResult, App, Caller, Problem, wire};

const DEFAULT_LIMIT: usize = 100;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct AuditQuery {
    limit: Option<usize>,
    before: Option<u64>,
    slice: Option<String>,
}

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

pub(super) async fn audit(
    State(aggregate): App,
    caller: Caller,
    query: Result<Query<AuditQuery>, QueryRejection>,
) -> ApiResult<Vec<wire::AuditEntry>> {
    let admin = caller.admin()?;
    let query = query.map_err(|refusal| Problem(refusal.status(), refusal.body_text()))?;
    let limit = query.limit.unwrap_or(DEFAULT_LIMIT);
    let entries =
        aggregate
            .site
            .audit_trail(&admin, query.slice.as_deref(), query.before, limit)?;
    Ok(Json(
        entries
            .into_iter()
            .map(Arc::unwrap_or_clone)
            .map(describe_entry)
            .collect(),
    ))
}

pub(super) async fn capacity(State(aggregate): App, caller: Caller) -> ApiResult<Capacity> {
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

pub(super) async fn metrics(
    State(aggregate): App,
    caller: Caller,
) -> Result<impl IntoResponse, Problem> {
    let (admin, scrape) = (caller.admin()?, Scrape::default());
    measure_capacity(&scrape, &aggregate, &admin)?;
    super::cluster::measure(&scrape, &aggregate, &admin)?;
    measure_backlog(&scrape, &aggregate, &admin)?;
    measure_pools(
        &scrape,
        &aggregate,
        &aggregate.pools.pool_reader(Some(&caller))?,
    )?;
    let text = scrape.finish().map_err(Error::internal)?;
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text))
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

fn describe_entry(entry: AuditEntry) -> wire::AuditEntry {
    wire::AuditEntry {
        serial: entry.serial,
        at: entry.at,
        request_id: entry.request_id,
        actor: entry.actor,
        on_behalf_of: entry.on_behalf_of,
        from: entry.from,
        api: entry.api,
        call: entry.call,
        slice: entry.slice,
        changes: entry.changes,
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

fn measure_capacity(
    scrape: &Scrape,
    aggregate: &Aggregate,
    admin: &Admin,
) -> aggregate::Result<()> {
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

fn measure_backlog(scrape: &Scrape, aggregate: &Aggregate, admin: &Admin) -> aggregate::Result<()> {
    let backlog = aggregate.site.backlog(admin)?;
    scrape.gauge(
        "tessera_reconciler_backlog",
        "Slices whose last change has not been carried out yet",
        [],
        [([], backlog.slices)],
    )?;
    Ok(scrape.gauge(
        "tessera_failed_slivers",
        "Nodes and links that failed, and are being tried again",
        [],
        [([], backlog.failed_slivers)],
    )?)
}

fn measure_pools(scrape: &Scrape, aggregate: &Aggregate, reader: &Reader) -> aggregate::Result<()> {
    let pools = aggregate.pools.pool_statuses(reader)?;
    scrape.gauge(
        "tessera_pool_size",
        "How many VMs a pool is to keep ready",
        ["pool"],
        (pools.iter()).map(|it| ([it.pool.name.as_str()], it.pool.size.into())),
    )?;
    let levels = pools.iter().flat_map(|it| {
        let states = [
            ("requested", it.stock.requested),
            ("pending", it.stock.pending),
            ("ready", it.stock.ready),
            ("running", it.stock.running),
            ("completed", it.stock.completed),
        ];
        states.map(|(state, count)| ([it.pool.name.as_str(), state], count as u64))
    });
    let help = "A pool's VMs in each state";
    Ok(scrape.gauge("tessera_pool_vms", help, ["pool", "state"], levels)?)
}
