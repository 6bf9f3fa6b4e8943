//! `/service_template`.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::Value;
use tessera_aggregate::Result;
use tessera_aggregate::handles::Aggregate;
use tessera_model::service::{ServiceSpec, ServiceTemplate, Source};

use super::fields::{Fields, malformed};
use super::{
    Answer, App, Body, Call, Caller, DONE, Target, document, merge, object, render, schema,
};

pub(super) async fn list(State(aggregate): App, caller: Caller) -> Answer<Json<Value>> {
    let templates = aggregate.services.documents::<ServiceTemplate>(&caller)?;
    Ok(Json(render::pool(
        templates.iter().map(|it| render::template(it)).collect(),
    )))
}

pub(super) async fn show(State(aggregate): App, caller: Caller, at: Target) -> Answer<Json<Value>> {
    Ok(document(render::template(
        &*aggregate.services.document(&caller, at.id)?,
    )))
}

pub(super) async fn create(State(aggregate): App, caller: Caller, body: Body) -> Answer<Response> {
    let spec = schema::service(object(&body)?.source)?;
    let template = aggregate
        .services
        .add_service_template(&caller, spec)
        .await?;
    Ok(created(render::template(&template)))
}

pub(super) async fn replace(
    State(aggregate): App,
    caller: Caller,
    at: Target,
    body: Body,
) -> Answer<Json<Value>> {
    let body = object(&body);
    let revise = |old: &ServiceTemplate| revised(old, body?.source, false);
    let template = aggregate
        .services
        .revise_service_template(&caller, at.id, revise)
        .await?;
    Ok(document(render::template(&template)))
}

pub(super) async fn delete(
    State(aggregate): App,
    caller: Caller,
    at: Target,
    body: Body,
) -> Answer {
    let kind = object(&body)?.choice("delete_type", &["none", "templates", "all"])?;
    let deep = kind.is_some_and(|kind| kind != "none");
    aggregate
        .services
        .delete_service_template(&caller, at.id, deep)
        .await?;
    DONE
}

pub(super) async fn act(
    State(aggregate): App,
    caller: Caller,
    at: Target,
    body: Body,
) -> Answer<Response> {
    let mut call = Call::read(&body)?;
    if let Some(change) = call.relabel()? {
        aggregate
            .services
            .relabel_service_template(&caller, at.id, change)
            .await?;
        return Ok(DONE.into_response());
    }
    let params = &call.params;
    match call.perform.as_str() {
        "instantiate" => Ok(created(instantiate(&aggregate, &caller, at.id, params).await?)),
        "clone" => {
            let name = params.required_text("name")?;
            // OneFlow's own command misspells the key.
            let deep = params.get(params.spelling(["recursive", "recurisve"]));
            let deep = deep.is_some_and(|how| how != "none");
            let copy = aggregate.services.clone_service_template(&caller, at.id, &name, deep).await?;
            Ok(created(render::template(&copy)))
        }
        "update" => {
            let new = params.required("template_json", params.embedded("template_json")?)?;
            let append = params.flag("append")?;
            let revise = |old: &ServiceTemplate| revised(old, new, append);
            aggregate.services.revise_service_template(&caller, at.id, revise).await?;
            Ok(DONE.into_response())
        }
        other => Err(malformed(format_args!(
            "{other:.64} is not an action on a template: use instantiate, clone, update, rename, chmod, chown or chgrp"
        )).into()),
    }
}

async fn instantiate(
    aggregate: &Aggregate,
    caller: &Caller,
    id: u64,
    params: &Fields,
) -> Result<Value> {
    let mut body = render::template_body(&*aggregate.services.document(caller, id)?);
    merge::merge_template(
        &mut body,
        params.embedded("merge_template")?.unwrap_or_default(),
    )?;
    let service = aggregate
        .services
        .instantiate(caller, id, schema::service(body)?)
        .await?;
    Ok(render::service(
        &service,
        &aggregate.services.tallies(&service),
    ))
}

fn revised(old: &ServiceTemplate, new: Source, append: bool) -> Result<ServiceSpec> {
    let old = render::template_body(old);
    merge::check_facts(&old, &new, &["registration_time"])?;
    schema::service(old.into_iter().filter(|_| append).chain(new).collect())
}

fn created(made: Value) -> Response {
    (StatusCode::CREATED, document(made)).into_response()
}
