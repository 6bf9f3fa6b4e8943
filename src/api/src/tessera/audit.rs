//! The audit trail, for administrators.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use serde::Deserialize;
use tessera_model::audit::AuditEntry;

use super::{ApiResult, App, Caller, Problem, wire};

const DEFAULT_LIMIT: usize = 100;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct AuditQuery {
    limit: Option<usize>,
    before: Option<u64>,
    slice: Option<String>,
}

pub(super) async fn list(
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
            .map(describe)
            .collect(),
    ))
}

fn describe(entry: AuditEntry) -> wire::AuditEntry {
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
