//! Triton's Packages API.
//!
//! It sits at the root of the listener, as its client drops any prefix from the URL it is given.

mod ldap;
mod problem;
mod query;

use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use axum::{Json, Router, middleware};
use semver::Version;
use serde_json::Value;
use tessera_aggregate::{Aggregate, SkippedChecks};
use tessera_model::package::Attributes;

use self::problem::Problem;
use self::query::Parameters;
use super::Routes;
use super::json::{Body, restify};

const RESTIFY: restify::Config = restify::Config {
    version: Version::new(7, 0, 0),
    request_id: "request-id",
    response_time: "response-time",
};

pub(super) fn routes() -> Routes {
    Router::new()
        .route("/packages", get(list).post(create))
        .route("/packages/{uuid}", get(show).put(update).delete(delete))
        .method_not_allowed_fallback(restify::method_not_allowed)
        .route("/packages/{uuid}/{*rest}", any(restify::route_not_found))
        .route_layer(middleware::from_fn_with_state(RESTIFY, restify::headers))
}

type App = State<Arc<Aggregate>>;
type Caller = super::caller::Caller<Problem>;
type ApiResult = Result<Response, Problem>;

/// The UUID in a path, which has not been validated.
struct Id(String);

async fn list(State(aggregate): App, caller: Caller, Query(query): Query<Parameters>) -> ApiResult {
    let Some(search) = query.search()? else {
        return Ok(StatusCode::NOT_FOUND.into_response());
    };
    let page = aggregate.catalog.search_packages(&caller, &search)?;
    let packages: Vec<&Attributes> = page.packages.iter().map(|it| &it.attributes).collect();
    Ok(([("x-resource-count", page.total)], Json(packages)).into_response())
}

async fn show(
    State(aggregate): App,
    caller: Caller,
    Id(uuid): Id,
    Query(query): Query<Parameters>,
) -> ApiResult {
    let package = aggregate
        .catalog
        .package(&caller, &uuid, &query.exact_owners()?)?;
    Ok(Json(&package.attributes).into_response())
}

async fn create(
    State(aggregate): App,
    caller: Caller,
    Query(query): Query<Parameters>,
    body: Body,
) -> ApiResult {
    let admin = caller.admin()?;
    let (attributes, skipped) = input(query, &body)?;
    let package = aggregate
        .catalog
        .add_package(&admin, attributes, skipped)
        .await?;
    let location = [(header::LOCATION, format!("/packages/{}", package.uuid))];
    Ok((StatusCode::CREATED, location, Json(&package.attributes)).into_response())
}

async fn update(
    State(aggregate): App,
    caller: Caller,
    Id(uuid): Id,
    Query(query): Query<Parameters>,
    body: Body,
) -> ApiResult {
    let admin = caller.admin()?;
    let (changes, skipped) = input(query, &body)?;
    let package = aggregate
        .catalog
        .update_package(&admin, &uuid, changes, skipped)
        .await?;
    Ok(Json(&package.attributes).into_response())
}

async fn delete(
    State(aggregate): App,
    caller: Caller,
    Id(uuid): Id,
    Query(query): Query<Parameters>,
    body: Body,
) -> ApiResult {
    let admin = caller.admin()?;
    let force = is_set(merged_input(query, &body)?.get("force"));
    aggregate
        .catalog
        .delete_package(&admin, &uuid, force)
        .await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

fn input(query: Parameters, body: &Body) -> Result<(Attributes, SkippedChecks), Problem> {
    let mut members = merged_input(query, body)?;
    let skipped = SkippedChecks {
        immutability: is_set(members.remove("force").as_ref()),
        validation: is_set(members.remove("skip_validation").as_ref()),
    };
    Ok((members, skipped))
}

/// Merges the query's parameters with the body's members. The body takes precedence.
fn merged_input(query: Parameters, body: &Body) -> Result<Attributes, Problem> {
    let mut members: Attributes = query
        .0
        .into_iter()
        .map(|(name, text)| (name, text.into()))
        .collect();
    members.append(&mut body.json()?);
    Ok(members)
}

fn is_set(flag: Option<&Value>) -> bool {
    flag.is_some_and(|flag| flag == true || flag == "true")
}

impl<S: Send + Sync> FromRequestParts<S> for Id {
    type Rejection = Response;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Result<Self, Response> {
        match Path::from_request_parts(request, state).await {
            Ok(Path(uuid)) => Ok(Self(uuid)),
            Err(_) => Err(restify::route_not_found(request.uri.clone()).await),
        }
    }
}
