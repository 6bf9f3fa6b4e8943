//! `/service` and `/service_pool`.

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};
use tessera_aggregate::{Aggregate, Invalid, Result};
use tessera_model::service::{
    Action, BatchRate, EvaluationStreaks, Service, ServiceCommand, ServiceSpec,
};

use super::fields::{Fields, malformed};
use super::{
    ActionRequest, ApiResult, App, Body, Caller, NO_CONTENT, Target, document, merge, object,
    render, schema,
};
use crate::json::scalar;

pub(super) async fn list(State(aggregate): App, caller: Caller) -> ApiResult<Json<Value>> {
    let services = aggregate.services.documents::<Service>(&caller)?;
    let shown = services
        .iter()
        .map(|it| render::service(it, &aggregate.services.tallies(it)));
    Ok(Json(render::pool(shown.collect())))
}

pub(super) async fn show(
    State(aggregate): App,
    caller: Caller,
    target: Target,
) -> ApiResult<Json<Value>> {
    let service = aggregate.services.document(&caller, target.id)?;
    Ok(document(render::service(
        &service,
        &aggregate.services.tallies(&service),
    )))
}

pub(super) async fn delete(State(aggregate): App, caller: Caller, target: Target) -> ApiResult {
    apply_order(&aggregate, &caller, target.id, |_| {
        Ok(ServiceCommand::Delete { hard: false })
    })
    .await
}

pub(super) async fn update(
    State(aggregate): App,
    caller: Caller,
    target: Target,
    body: Body,
) -> ApiResult {
    let body = object(&body);
    apply_order(&aggregate, &caller, target.id, |service| {
        Ok(ServiceCommand::Revise(revised(service, body?)?.into()))
    })
    .await
}

/// Serves both scaling routes. The older has the role in its path, and the newer in its body.
pub(super) async fn scale(
    State(aggregate): App,
    caller: Caller,
    target: Target,
    body: Body,
) -> ApiResult {
    let body = object(&body);
    apply_order(&aggregate, &caller, target.id, |_| {
        let mut body = body?;
        Ok(ServiceCommand::Scale {
            role: target
                .role
                .map_or_else(|| body.required_text("role_name"), Ok)?,
            size: body.required_integer("cardinality", 0)?,
            force: body.flag("force")?,
        })
    })
    .await
}

/// Serves the actions on a service, and those on one of its roles.
pub(super) async fn act(
    State(aggregate): App,
    caller: Caller,
    target: Target,
    body: Body,
) -> ApiResult {
    let mut call = ActionRequest::read(&body)?;
    if let Some(change) = call.relabel()?.filter(|_| target.role.is_none()) {
        aggregate
            .services
            .relabel_service(&caller, target.id, change)
            .await?;
        return NO_CONTENT;
    }
    let ActionRequest {
        perform,
        mut params,
    } = call;
    apply_order(&aggregate, &caller, target.id, |_| {
        match (perform.as_str(), &target.role) {
            ("recover", None) if params.flag("delete")? => {
                Ok(ServiceCommand::Delete { hard: true })
            }
            ("recover", None) => Ok(ServiceCommand::Recover),
            ("release", None) => Ok(ServiceCommand::Release),
            (name, role) => {
                let arguments = params.get("args").and_then(scalar).unwrap_or_default();
                Ok(ServiceCommand::Act {
                    action: Action::named(name, &arguments).map_err(Invalid::from)?,
                    rate: pace(&mut params)?,
                    role: role.clone(),
                    name: name.to_owned(),
                })
            }
        }
    })
    .await
}

pub(super) async fn change_roles(
    State(aggregate): App,
    caller: Caller,
    target: Target,
    body: Body,
) -> ApiResult {
    let call = ActionRequest::read(&body);
    apply_order(&aggregate, &caller, target.id, |_| {
        let ActionRequest { perform, params } = call?;
        match perform.as_str() {
            "add_role" => {
                let role = params.required("role", params.embedded("role")?)?;
                Ok(ServiceCommand::AddRole(schema::role(role)?.into()))
            }
            "remove_role" => Ok(ServiceCommand::RemoveRole(params.required_text("role")?)),
            _ => Err(malformed(
                "KEY: 'perform' must be one of add_role, remove_role;",
            )),
        }
    })
    .await
}

pub(super) async fn pending(
    State(aggregate): App,
    caller: Caller,
    target: Target,
) -> ApiResult<Json<Value>> {
    let service = aggregate.services.document::<Service>(&caller, target.id)?;
    let batches = service.batches.iter().map(render::batch);
    Ok(Json(json!({"sched_actions": Value::from_iter(batches)})))
}

pub(super) async fn cancel(State(aggregate): App, caller: Caller, target: Target) -> ApiResult {
    apply_order(&aggregate, &caller, target.id, |_| {
        let batch = target.action.and_then(|id| id.parse().ok());
        let batch = batch.ok_or_else(|| malformed("a pending action's id is a number"))?;
        Ok(ServiceCommand::Cancel {
            role: target.role,
            batch,
        })
    })
    .await
}

pub(super) async fn purge(State(aggregate): App, caller: Caller) -> ApiResult {
    aggregate.services.purge_services(&caller).await?;
    NO_CONTENT
}

/// Applies the order that `build` returns. `build` runs in the transaction and blocks all other
/// changes, so callers parse the body first. They report its errors from within `build`, because a
/// missing or forbidden service must be reported first.
async fn apply_order(
    aggregate: &Aggregate,
    caller: &Caller,
    id: u64,
    build: impl FnOnce(&Service) -> Result<ServiceCommand>,
) -> ApiResult {
    aggregate.services.order_service(caller, id, build).await?;
    NO_CONTENT
}

fn revised(service: &Service, body: Fields) -> Result<ServiceSpec> {
    let shown = render::service_body(service, &EvaluationStreaks::new());
    let mut old = shown.clone();
    let mut new = match body.embedded("template")? {
        Some(more) if body.flag("append")? => {
            merge::check_read_only(&old, &more, &schema::SERVICE_READ_ONLY)?;
            merge::merge(&mut old, more);
            old
        }
        Some(whole) => merge::replace(old, whole)?,
        None if body.flag("append")? => return Err(body.invalid("template", "is required")),
        None => merge::replace(old, body.source)?,
    };
    merge::keep_references(service, &shown, &mut new)?;
    schema::service(new)
}

/// Reads `number` and `period`. If both are absent, all VMs act at once. If only one is absent, it
/// has OneFlow's default.
fn pace(params: &mut Fields) -> Result<BatchRate> {
    params.source.retain(|_, value| value != "");
    Ok(
        match (params.integer("number", 0)?, params.integer("period", 0)?) {
            (None, None) => BatchRate::default(),
            (number, period) => BatchRate {
                number: number.unwrap_or(1),
                period: period.unwrap_or(60),
            },
        },
    )
}
