//! Requests for VMs that are made to order.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::http::StatusCode;
use serde_json::{Map, Value, json};
use tessera_aggregate::handles::Aggregate;
use tessera_aggregate::{Conflict, Error, Missing};
use tessera_model::pool::OrderState;

use super::{Answer, App, Caller, Reading, Refusal, Segments, counts, counts_in_path, ok};
use crate::json::Body;

pub(super) async fn by_body(State(aggregate): App, caller: Caller, body: Body) -> Answer {
    if body.0.trim_ascii().is_empty() {
        return Err(Refusal::bad(
            "the body is empty: send JSON such as {\"POOL\": 1}",
        ));
    }
    let mut body: Map<String, Value> = body.json()?;
    let id = match body.remove("request_id") {
        None | Some(Value::Null) => None,
        Some(Value::String(id)) => Some(id),
        Some(_) => return Err(Refusal::bad("`request_id` must be a string")),
    };
    place(&aggregate, &caller, id, counts(body)?).await
}

pub(super) async fn by_path(
    State(aggregate): App,
    caller: Caller,
    Segments(names): Segments<String>,
) -> Answer {
    place(&aggregate, &caller, None, counts_in_path(&names)).await
}

pub(super) async fn show(
    State(aggregate): App,
    Reading(reader): Reading,
    Segments(id): Segments<String>,
) -> Answer {
    let order = aggregate.pools.order(&reader, &id).map_err(refusal)?;
    let mut body = json!({"request_id": id, "ready": order.state == OrderState::Filled});
    match &order.state {
        OrderState::Open => {
            for line in &order.lines {
                body[&line.asked] = json!({"ready": line.vms.len().to_string(), "pending": line.missing().to_string()});
            }
            return ok(StatusCode::ACCEPTED, body);
        }
        OrderState::Filled => {
            for line in &order.lines {
                body[&line.asked] = json!({"hostname": line.vms.iter().map(|vm| aggregate.pools.vm_hostname(vm)).collect::<Value>()});
            }
        }
        OrderState::Failed(reason) => {
            body["message"] = format!("The request failed: {reason}").into()
        }
        OrderState::Cancelled => body["message"] = "The request has been deleted".into(),
    }
    ok(StatusCode::OK, body)
}

pub(super) async fn cancel(
    State(aggregate): App,
    caller: Caller,
    Segments(id): Segments<String>,
) -> Answer {
    let is_repeat = aggregate
        .pools
        .cancel_order(&caller, &id)
        .await
        .map_err(refusal)?;
    ok(
        StatusCode::OK,
        if is_repeat {
            json!({"message": "The request has already been deleted"})
        } else {
            json!({})
        },
    )
}

async fn place(
    aggregate: &Aggregate,
    caller: &Caller,
    id: Option<String>,
    wanted: BTreeMap<String, u32>,
) -> Answer {
    let order = aggregate
        .pools
        .place_order(caller, id, wanted)
        .await
        .map_err(refusal)?;
    ok(StatusCode::CREATED, json!({"request_id": order.id}))
}

fn refusal(error: Error) -> Refusal {
    let detail = match &error {
        Error::Missing(Missing::Pools(names)) => Some(("bad_templates", json!(names))),
        Error::Conflict(Conflict::OrderExists(id)) => Some(("request_id", json!(id))),
        _ => None,
    };
    let refusal = Refusal::from(error).also_as("message", |reason| reason);
    detail
        .into_iter()
        .fold(refusal, |refusal, (key, value)| refusal.with(key, value))
}
