//! How the pools stand, live.

use axum::extract::State;
use serde_json::{Value, json};
use tessera_aggregate::pools::{PoolStatus, Stock};

use super::summary::{Task, task};
use super::{Answer, App, Options, Reading, bare, rounded, stamp};

pub(super) async fn status(
    State(aggregate): App,
    Reading(reader): Reading,
    options: Options,
) -> Answer {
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
    if let (Some(view), Some(sections)) = (options.list("view"), body.as_object_mut()) {
        sections.retain(|section, _| view.contains(&section.as_str()));
    }
    body["status"] = health(&pools);
    body["status"]["uptime"] = rounded(aggregate.site.uptime().as_secs_f64(), 1).into();
    bare(body)
}

pub(super) async fn poolstat(
    State(aggregate): App,
    Reading(reader): Reading,
    options: Options,
) -> Answer {
    let asked = options.list("pool").unwrap_or_default();
    let pools = aggregate.pools.pool_statuses(&reader)?;
    let is_asked = |status: &&PoolStatus| {
        let mut names = status.pool.aliases.iter().chain([&status.pool.name]);
        names.any(|name| asked.contains(&name.as_str()))
    };
    let entries = pools
        .iter()
        .filter(is_asked)
        .map(|status| (&status.pool.name, brief(status)));
    bare(json!({"pools": entries.collect::<Value>()}))
}

pub(super) async fn total_running(State(aggregate): App, Reading(reader): Reading) -> Answer {
    bare(json!({"running": aggregate.pools.total_stock(&reader)?.running}))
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

/// A VM is on disk in the same step that makes it, so none is ever seen cloning.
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

fn brief(status: &PoolStatus) -> Value {
    let mut entry = json!({"ready": status.stock.ready, "max": status.pool.size});
    if !status.pool.aliases.is_empty() {
        entry["alias"] = json!(status.pool.aliases);
    }
    if let Some(reason) = &status.trouble {
        entry["error"] = json!(reason);
    }
    entry
}

/// `pending` leaves out VMs on order that would take it past `max`, which vmfloaty cannot draw.
fn pool(status: &PoolStatus) -> Value {
    let mut entry = brief(status);
    entry["running"] = status.stock.running.into();
    entry["pending"] = status
        .stock
        .pending
        .min((status.pool.size as usize).saturating_sub(status.stock.ready))
        .into();
    entry["lastBoot"] = status.last_boot.map(stamp).unwrap_or_default().into();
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
