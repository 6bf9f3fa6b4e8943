//! One node's login name, start-up service logs and resource usage.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde::Serialize;
use tessera_aggregate::Error;
use tessera_node::client;
use tessera_trust::Read;

use super::{ApiResult, App, Caller, Problem, Routes};
use crate::nodes::Running;

pub(super) fn routes() -> Routes {
    Router::new()
        .route("/slices/{name}/nodes/{node}/login", get(login))
        .route("/slices/{name}/nodes/{node}/logs", get(logs))
        .route("/slices/{name}/nodes/{node}/usage", get(usage))
}

type Names = Path<(String, String)>;

#[derive(Serialize)]
struct Log {
    service: String,
    /// The exit status, or `None` while the service is running.
    status: Option<u8>,
    log: String,
}

/// All members but `memory_bytes` are totals since the node booted.
#[derive(Serialize)]
struct Usage {
    cpu_seconds: f64,
    memory_bytes: u64,
    received_bytes: u64,
    sent_bytes: u64,
}

async fn login(
    State(aggregate): App,
    caller: Caller,
    Path((slice, node)): Names,
) -> ApiResult<String> {
    let slice = aggregate.authority.resolve_slice(&caller, &slice)?;
    Ok(Json(
        aggregate
            .slices
            .own_login(&caller, &slice, &node)?
            .login()
            .to_string(),
    ))
}

/// Reading the logs takes the same permission as logging in.
async fn logs(
    State(aggregate): App,
    caller: Caller,
    Path((slice, node)): Names,
    Running(nodes): Running,
) -> ApiResult<Vec<Log>> {
    let permit = aggregate.slices.own_login(
        &caller,
        &aggregate.authority.resolve_slice(&caller, &slice)?,
        &node,
    )?;
    let stream = nodes.connect(&permit).await.map_err(|_| not_running())?;
    let services = client::services(stream).await;
    let services = services.map_err(|why| Problem(StatusCode::BAD_GATEWAY, why.to_string()))?;
    let logs = services.outcomes.into_iter().map(|outcome| Log {
        service: outcome.service,
        status: outcome.status,
        log: outcome.log_tail,
    });
    Ok(Json(logs.collect()))
}

async fn usage(
    State(aggregate): App,
    caller: Caller,
    Path((slice, node)): Names,
    Running(nodes): Running,
) -> ApiResult<Usage> {
    let permit = aggregate
        .authority
        .permit_by_name::<Read>(&caller, &slice)?;
    let node = aggregate.slices.node_permit(&permit, &node)?;
    let reading = nodes.usage(&node).await.map_err(Error::internal)?;
    let reading = reading.ok_or_else(not_running)?;
    Ok(Json(Usage {
        cpu_seconds: reading.cpu.as_secs_f64(),
        memory_bytes: reading.memory_bytes,
        received_bytes: reading.received_bytes,
        sent_bytes: reading.sent_bytes,
    }))
}

fn not_running() -> Problem {
    let why = "the node is not running: wait until it is ready, or restart it";
    Problem(StatusCode::CONFLICT, why.to_owned())
}
