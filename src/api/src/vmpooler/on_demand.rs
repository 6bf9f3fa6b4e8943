//! Requests for VMs that are created on demand.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::http::StatusCode;
use serde_json::{Map, Value, json};
use tessera_aggregate::{Aggregate, Conflict, Error, Missing};
use tessera_model::pool::RequestState;

use super::{ApiResult, App, Caller, PathParams, Problem, ReadAccess, counts, counts_in_path, ok};
use crate::json::Body;

pub(super) async fn by_body(State(aggregate): App, caller: Caller, body: Body) -> ApiResult {
    if body.0.trim_ascii().is_empty() {
        return Err(Problem::bad_request(
            "the body is empty: send JSON such as {\"POOL\": 1}",
        ));
    }
    let mut body: Map<String, Value> = body.json()?;
    let id = match body.remove("request_id") {
        None | Some(Value::Null) => None,
        Some(Value::String(id)) => Some(id),
        Some(_) => return Err(Problem::bad_request("`request_id` must be a string")),
    };
    create(&aggregate, &caller, id, counts(body)?).await
}

pub(super) async fn by_path(
    State(aggregate): App,
    caller: Caller,
    PathParams(names): PathParams<String>,
) -> ApiResult {
    create(&aggregate, &caller, None, counts_in_path(&names)).await
}

pub(super) async fn show(
    State(aggregate): App,
    ReadAccess(reader): ReadAccess,
    PathParams(id): PathParams<String>,
) -> ApiResult {
    let order = aggregate.pools.order(&reader, &id).map_err(to_problem)?;
    let mut body = json!({"request_id": id, "ready": order.state == RequestState::Filled});
    match &order.state {
        RequestState::Open => {
            for line in &order.lines {
                body[&line.asked] = json!({"ready": line.vms.len().to_string(), "pending": line.missing().to_string()});
            }
            return ok(StatusCode::ACCEPTED, body);
        }
        RequestState::Filled => {
            for line in &order.lines {
                body[&line.asked] = json!({"hostname": line.vms.iter().map(|vm| aggregate.pools.vm_hostname(vm)).collect::<Value>()});
            }
        }
        RequestState::Failed(reason) => {
            body["message"] = format!("The request failed: {reason}").into()
        }
        RequestState::Cancelled => body["message"] = "The request has been deleted".into(),
    }
    ok(StatusCode::OK, body)
}

pub(super) async fn cancel(
    State(aggregate): App,
    caller: Caller,
    PathParams(id): PathParams<String>,
) -> ApiResult {
    let is_repeat = aggregate
        .pools
        .cancel_order(&caller, &id)
        .await
        .map_err(to_problem)?;
    ok(
        StatusCode::OK,
        if is_repeat {
            json!({"message": "The request has already been deleted"})
        } else {
            json!({})
        },
    )
}

async fn create(
    aggregate: &Aggregate,
    caller: &Caller,
    id: Option<String>,
    wanted: BTreeMap<String, u32>,
) -> ApiResult {
    let order = aggregate
        .pools
        .place_order(caller, id, wanted)
        .await
        .map_err(to_problem)?;
    ok(StatusCode::CREATED, json!({"request_id": order.id}))
}

fn to_problem(error: Error) -> Problem {
    let detail = match &error {
        Error::Missing(Missing::Pools(names)) => Some(("bad_templates", json!(names))),
        Error::Conflict(Conflict::OrderExists(id)) => Some(("request_id", json!(id))),
        _ => None,
    };
    let problem = Problem::from(error).also_as("message", |reason| reason);
    detail
        .into_iter()
        .fold(problem, |problem, (key, value)| problem.with(key, value))
}
