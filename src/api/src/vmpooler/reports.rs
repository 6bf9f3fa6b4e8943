//! Reports on the current state of the pools.

use axum::extract::State;
use serde_json::{Value, json};
use tessera_aggregate::pools::{PoolStatus, Stock};

use super::summary::{Task, task};
use super::{ApiResult, App, QueryParams, ReadAccess, format_time, report, rounded};

pub(super) async fn status(
    State(aggregate): App,
    ReadAccess(reader): ReadAccess,
    query: QueryParams,
) -> ApiResult {
    let (pools, today) = (
        aggregate.pools.pool_statuses(&reader)?,
        aggregate.pools.pool_history(&reader, None, None)?,
    );
    let mut body = json!({
        "capacity": capacity(&pools),
        "queue": queue(&aggregate.pools.total_stock(&reader)?),
        "clone": task(&today, Task::Clone),
        "boot": task(&today, Task::Boot),
        "pools": pools.iter().map(|status| (&status.pool.name, pool(status))).collect::<Value>(),
    });
    if let (Some(view), Some(sections)) = (query.list("view"), body.as_object_mut()) {
        sections.retain(|section, _| view.contains(&section.as_str()));
    }
    body["status"] = health(&pools);
    body["status"]["uptime"] = rounded(aggregate.site.uptime().as_secs_f64(), 1).into();
    report(body)
}

pub(super) async fn poolstat(
    State(aggregate): App,
    ReadAccess(reader): ReadAccess,
    query: QueryParams,
) -> ApiResult {
    let asked = query.list("pool").unwrap_or_default();
    let pools = aggregate.pools.pool_statuses(&reader)?;
    let is_asked = |status: &&PoolStatus| {
        let mut names = status.pool.aliases.iter().chain([&status.pool.name]);
        names.any(|name| asked.contains(&name.as_str()))
    };
    let entries = pools
        .iter()
        .filter(is_asked)
        .map(|status| (&status.pool.name, pool_summary(status)));
    report(json!({"pools": entries.collect::<Value>()}))
}

pub(super) async fn total_running(
    State(aggregate): App,
    ReadAccess(reader): ReadAccess,
) -> ApiResult {
    report(json!({"running": aggregate.pools.total_stock(&reader)?.running}))
}

fn capacity(pools: &[PoolStatus]) -> Value {
    let current: usize = pools.iter().map(|status| status.stock.ready).sum();
    let total: u64 = pools.iter().map(|status| u64::from(status.pool.size)).sum();
    let percent = if total == 0 {
        0.0
    } else {
        100.0 * current as f64 / total as f64
    };
    json!({"current": current, "total": total, "percent": rounded(percent, 1)})
}

/// A VM's disk is created in the same step as the VM, so `cloning` is always 0.
fn queue(stock: &Stock) -> Value {
    let Stock {
        requested,
        pending,
        ready,
        running,
        completed,
    } = stock;
    json!({
        "requested": requested,
        "pending": pending,
        "cloning": 0,
        "booting": pending,
        "ready": ready,
        "running": running,
        "completed": completed,
        "total": requested + pending + ready + running + completed,
    })
}

fn pool_summary(status: &PoolStatus) -> Value {
    let mut entry = json!({"ready": status.stock.ready, "max": status.pool.size});
    if !status.pool.aliases.is_empty() {
        entry["alias"] = json!(status.pool.aliases);
    }
    if let Some(reason) = &status.error {
        entry["error"] = json!(reason);
    }
    entry
}

/// `pending` omits on-demand VMs that would take the total past `max`, which vmfloaty cannot draw.
fn pool(status: &PoolStatus) -> Value {
    let mut entry = pool_summary(status);
    entry["running"] = status.stock.running.into();
    entry["pending"] = status
        .stock
        .pending
        .min((status.pool.size as usize).saturating_sub(status.stock.ready))
        .into();
    entry["lastBoot"] = status.last_boot.map(format_time).unwrap_or_default().into();
    entry
}

fn health(pools: &[PoolStatus]) -> Value {
    let empty = pools
        .iter()
        .filter(|status| status.pool.size > 0 && status.stock.ready == 0);
    let empty: Vec<&str> = empty.map(|status| status.pool.name.as_str()).collect();
    if empty.is_empty() {
        json!({"ok": true, "message": "Battle station fully armed and operational."})
    } else {
        json!({"ok": false, "message": format!("Found {} empty pools.", empty.len()), "empty": empty})
    }
}
