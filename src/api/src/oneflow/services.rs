//! `/service` and `/service_pool`.

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};
use tessera_aggregate::handles::Aggregate;
use tessera_aggregate::{Invalid, Result};
use tessera_model::service::{Action, Order, Pace, Service, ServiceSpec, Tallies};

use super::fields::{Fields, malformed};
use super::{
    Answer, App, Body, Call, Caller, DONE, Target, document, merge, object, render, schema,
};
use crate::json::scalar;

pub(super) async fn list(State(aggregate): App, caller: Caller) -> Answer<Json<Value>> {
    let services = aggregate.services.documents::<Service>(&caller)?;
    let shown = services
        .iter()
        .map(|it| render::service(it, &aggregate.services.tallies(it)));
    Ok(Json(render::pool(shown.collect())))
}

pub(super) async fn show(State(aggregate): App, caller: Caller, at: Target) -> Answer<Json<Value>> {
    let service = aggregate.services.document(&caller, at.id)?;
    Ok(document(render::service(
        &service,
        &aggregate.services.tallies(&service),
    )))
}

pub(super) async fn delete(State(aggregate): App, caller: Caller, at: Target) -> Answer {
    order(&aggregate, &caller, at.id, |_| {
        Ok(Order::Delete { hard: false })
    })
    .await
}

pub(super) async fn update(
    State(aggregate): App,
    caller: Caller,
    at: Target,
    body: Body,
) -> Answer {
    let body = object(&body);
    order(&aggregate, &caller, at.id, |service| {
        Ok(Order::Revise(revised(service, body?)?.into()))
    })
    .await
}

/// Serves both routes: the role is in the path of the older, and in the body of the newer.
pub(super) async fn scale(State(aggregate): App, caller: Caller, at: Target, body: Body) -> Answer {
    let body = object(&body);
    order(&aggregate, &caller, at.id, |_| {
        let mut body = body?;
        Ok(Order::Scale {
            role: at
                .role
                .map_or_else(|| body.required_text("role_name"), Ok)?,
            size: body.required_integer("cardinality", 0)?,
            force: body.flag("force")?,
        })
    })
    .await
}

/// Serves the actions on a service, and those on one of its roles.
pub(super) async fn act(State(aggregate): App, caller: Caller, at: Target, body: Body) -> Answer {
    let mut call = Call::read(&body)?;
    if let Some(change) = call.relabel()?.filter(|_| at.role.is_none()) {
        aggregate
            .services
            .relabel_service(&caller, at.id, change)
            .await?;
        return DONE;
    }
    let Call {
        perform,
        mut params,
    } = call;
    order(&aggregate, &caller, at.id, |_| {
        match (perform.as_str(), &at.role) {
            ("recover", None) if params.flag("delete")? => Ok(Order::Delete { hard: true }),
            ("recover", None) => Ok(Order::Recover),
            ("release", None) => Ok(Order::Release),
            (name, role) => {
                let arguments = params.get("args").and_then(scalar).unwrap_or_default();
                Ok(Order::Act {
                    action: Action::named(name, &arguments).map_err(Invalid::from)?,
                    pace: pace(&mut params)?,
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
    at: Target,
    body: Body,
) -> Answer {
    let call = Call::read(&body);
    order(&aggregate, &caller, at.id, |_| {
        let Call { perform, params } = call?;
        match perform.as_str() {
            "add_role" => {
                let role = params.required("role", params.embedded("role")?)?;
                Ok(Order::AddRole(schema::role(role)?.into()))
            }
            "remove_role" => Ok(Order::RemoveRole(params.required_text("role")?)),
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
    at: Target,
) -> Answer<Json<Value>> {
    let service = aggregate.services.document::<Service>(&caller, at.id)?;
    let batches = service.batches.iter().map(render::batch);
    Ok(Json(json!({"sched_actions": Value::from_iter(batches)})))
}

pub(super) async fn cancel(State(aggregate): App, caller: Caller, at: Target) -> Answer {
    order(&aggregate, &caller, at.id, |_| {
        let batch = at.action.and_then(|id| id.parse().ok());
        let batch = batch.ok_or_else(|| malformed("a pending action's id is a number"))?;
        Ok(Order::Cancel {
            role: at.role,
            batch,
        })
    })
    .await
}

pub(super) async fn purge(State(aggregate): App, caller: Caller) -> Answer {
    aggregate.services.purge_services(&caller).await?;
    DONE
}

/// `order` holds up every other change, so a body is parsed before it. It is judged within, as a
/// service that is missing or another's is the first thing to tell.
async fn order(
    aggregate: &Aggregate,
    caller: &Caller,
    id: u64,
    order: impl FnOnce(&Service) -> Result<Order>,
) -> Answer {
    aggregate.services.order_service(caller, id, order).await?;
    DONE
}

fn revised(service: &Service, body: Fields) -> Result<ServiceSpec> {
    let shown = render::service_body(service, &Tallies::new());
    let mut old = shown.clone();
    let mut new = match body.embedded("template")? {
        Some(more) if body.flag("append")? => {
            merge::check_facts(&old, &more, &schema::SERVICE_FACTS)?;
            merge::merge(&mut old, more);
            old
        }
        Some(whole) => merge::replace(old, whole)?,
        None if body.flag("append")? => return Err(body.wrong("template", "is required")),
        None => merge::replace(old, body.source)?,
    };
    merge::keep_references(service, &shown, &mut new)?;
    schema::service(new)
}

/// With neither option all VMs act at once. With one, the other has OneFlow's default.
fn pace(params: &mut Fields) -> Result<Pace> {
    params.source.retain(|_, value| value != "");
    Ok(
        match (params.integer("number", 0)?, params.integer("period", 0)?) {
            (None, None) => Pace::default(),
            (number, period) => Pace {
                number: number.unwrap_or(1),
                period: period.unwrap_or(60),
            },
        },
    )
}
