//! `/service_template`.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::Value;
use tessera_aggregate::{Aggregate, Result};
use tessera_model::service::{ServiceSpec, ServiceTemplate, Source};

use super::fields::{Fields, malformed};
use super::{
    ActionRequest, ApiResult, App, Body, Caller, NO_CONTENT, Target, document, merge, object,
    render, schema,
};

pub(super) async fn list(State(aggregate): App, caller: Caller) -> ApiResult<Json<Value>> {
    let templates = aggregate.services.documents::<ServiceTemplate>(&caller)?;
    Ok(Json(render::pool(
        templates.iter().map(|it| render::template(it)).collect(),
    )))
}

pub(super) async fn show(
    State(aggregate): App,
    caller: Caller,
    target: Target,
) -> ApiResult<Json<Value>> {
    Ok(document(render::template(
        &*aggregate.services.document(&caller, target.id)?,
    )))
}

pub(super) async fn create(
    State(aggregate): App,
    caller: Caller,
    body: Body,
) -> ApiResult<Response> {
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
    target: Target,
    body: Body,
) -> ApiResult<Json<Value>> {
    let body = object(&body);
    let revise = |old: &ServiceTemplate| revised(old, body?.source, false);
    let template = aggregate
        .services
        .revise_service_template(&caller, target.id, revise)
        .await?;
    Ok(document(render::template(&template)))
}

pub(super) async fn delete(
    State(aggregate): App,
    caller: Caller,
    target: Target,
    body: Body,
) -> ApiResult {
    let kind = object(&body)?.choice("delete_type", &["none", "templates", "all"])?;
    let deep = kind.is_some_and(|kind| kind != "none");
    aggregate
        .services
        .delete_service_template(&caller, target.id, deep)
        .await?;
    NO_CONTENT
}

pub(super) async fn act(
    State(aggregate): App,
    caller: Caller,
    target: Target,
    body: Body,
) -> ApiResult<Response> {
    let mut call = ActionRequest::read(&body)?;
    if let Some(change) = call.relabel()? {
        aggregate
            .services
            .relabel_service_template(&caller, target.id, change)
            .await?;
        return Ok(NO_CONTENT.into_response());
    }
    let params = &call.params;
    match call.perform.as_str() {
        "instantiate" => Ok(created(instantiate(&aggregate, &caller, target.id, params).await?)),
        "clone" => {
            let name = params.required_text("name")?;
            // OneFlow's own command misspells the key.
            let deep = params.get(params.spelling(["recursive", "recurisve"]));
            let deep = deep.is_some_and(|how| how != "none");
            let copy = aggregate.services.clone_service_template(&caller, target.id, &name, deep).await?;
            Ok(created(render::template(&copy)))
        }
        "update" => {
            let new = params.required("template_json", params.embedded("template_json")?)?;
            let append = params.flag("append")?;
            let revise = |old: &ServiceTemplate| revised(old, new, append);
            aggregate.services.revise_service_template(&caller, target.id, revise).await?;
            Ok(NO_CONTENT.into_response())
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
    merge::check_read_only(&old, &new, &["registration_time"])?;
    schema::service(old.into_iter().filter(|_| append).chain(new).collect())
}

fn created(made: Value) -> Response {
    (StatusCode::CREATED, document(made)).into_response()
}
