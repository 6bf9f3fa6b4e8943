//! The vmpooler API, v3. The older and unprefixed paths reply in the same format, which their
//! clients accept.

mod config;
mod on_demand;
mod reports;
mod summary;
mod tokens;
mod vms;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, any, delete, get, post};
use axum::{Json, Router};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use tessera_aggregate::pools::Reader;
use tessera_aggregate::{Aggregate, Error};
use tessera_model::time::Timestamp;

use super::json::{self, BodyError};
use super::{Routes, caller};

/// The last prefix is the one that beaker builds from a v3 URL when it adds a disk.
const PREFIXES: [&str; 5] = ["/api/v3", "/api/v2", "/api/v1", "", "/api/v3/api/v1"];

pub(super) fn routes() -> Routes {
    PrefixedRouter(Router::new())
        .route("/token", get(tokens::list).post(tokens::add))
        .route("/token/{token}", get(tokens::show).delete(tokens::remove))
        .route("/vm", get(vms::pools).post(vms::check_out_by_body))
        .route(
            "/vm/{name}",
            get(vms::show)
                .post(vms::check_out_by_path)
                .put(vms::change)
                .delete(vms::destroy),
        )
        .route("/vm/{name}/disk/{gigabytes}", post(vms::add_disk))
        .route("/vm/{name}/snapshot", post(vms::snapshot))
        .route(
            "/vm/{name}/snapshot/{snapshot}",
            post(vms::revert).delete(vms::delete_snapshot),
        )
        .route("/ondemandvm", post(on_demand::by_body))
        .route(
            "/ondemandvm/{id}",
            get(on_demand::show)
                .post(on_demand::by_path)
                .delete(on_demand::cancel),
        )
        .route("/status", get(reports::status))
        .route("/poolstat", get(reports::poolstat))
        .route("/totalrunning", get(reports::total_running))
        .route("/summary", get(summary::show))
        .route("/summary/{section}", get(summary::show))
        .route("/summary/{section}/{key}", get(summary::show))
        .route("/config", get(config::show))
        .route("/config/poolsize", post(config::set_sizes))
        .route("/config/poolsize/{pool}", delete(config::reset_size))
        .route("/config/pooltemplate", post(config::set_templates))
        .route(
            "/config/pooltemplate/{pool}",
            delete(config::reset_template),
        )
        .route("/poolsize/{pool}", delete(config::reset_size))
        .route("/pooltemplate/{pool}", delete(config::reset_template))
        .route("/poolreset", post(config::reset_pools))
        .finish()
}

/// Serves each route under every prefix, with and without a final slash.
struct PrefixedRouter(Routes);

impl PrefixedRouter {
    fn route(mut self, path: &str, methods: MethodRouter<Arc<Aggregate>>) -> Self {
        let methods = methods.fallback(unknown_route);
        for variant in PREFIXES
            .iter()
            .flat_map(|prefix| ["", "/"].map(|end| format!("{prefix}{path}{end}")))
        {
            self.0 = self.0.route(&variant, methods.clone());
        }
        self
    }

    fn finish(self) -> Routes {
        const CATCH_ALL: &str = "/api/{*rest}";
        self.0.route(CATCH_ALL, any(unknown_route))
    }
}

type App = State<Arc<Aggregate>>;
type Caller = caller::Caller<Problem>;
type ApiResult = Result<(StatusCode, Json<Value>), Problem>;

/// Clients read the body before the status, so every error is JSON.
struct Problem {
    status: StatusCode,
    body: Value,
}

/// Extracts permission to read the pools, which by default everyone has.
struct ReadAccess(Reader);

/// Extracts a route's path parameters, and reports errors in this API's format.
struct PathParams<T>(T);

/// Extracts a route's query, and reports errors in this API's format.
struct QueryParams(BTreeMap<String, String>);

impl Problem {
    fn new(status: StatusCode, reason: impl ToString) -> Self {
        Self {
            status,
            body: json!({"ok": false, "error": reason.to_string()}),
        }
    }

    fn bad_request(reason: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    fn with(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.body[key] = value.into();
        self
    }

    /// Repeats the reason under the key that some routes have for it.
    fn also_as(self, key: &str, shape: fn(Value) -> Value) -> Self {
        let reason = shape(self.body["error"].clone());
        self.with(key, reason)
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let status = match &error {
            Error::Shortage(_) => StatusCode::SERVICE_UNAVAILABLE,
            _ => json::status(&error),
        };
        Self::new(status, error)
    }
}

impl From<BodyError> for Problem {
    fn from(error: BodyError) -> Self {
        Self::bad_request(error)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        json::error_response(self.status, self.body)
    }
}

impl FromRequestParts<Arc<Aggregate>> for ReadAccess {
    type Rejection = Problem;

    async fn from_request_parts(
        request: &mut Parts,
        aggregate: &Arc<Aggregate>,
    ) -> Result<Self, Problem> {
        match aggregate.pools.pool_reader(None) {
            Ok(reader) => Ok(Self(reader)),
            Err(_) => {
                Ok(Self(aggregate.pools.pool_reader(Some(
                    &caller::principal(aggregate, request).await?,
                ))?))
            }
        }
    }
}

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for PathParams<T> {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Result<Self, Problem> {
        Ok(Self(
            Path::from_request_parts(request, state)
                .await
                .map_err(Problem::bad_request)?
                .0,
        ))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for QueryParams {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Problem> {
        Ok(Self(
            Query::try_from_uri(&request.uri)
                .map_err(Problem::bad_request)?
                .0,
        ))
    }
}

impl QueryParams {
    fn list(&self, name: &str) -> Option<Vec<&str>> {
        self.0
            .get(name)
            .map(|list| list.split(',').map(str::trim).collect())
    }
}

async fn unknown_route() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "there is no such route")
}

/// Replies with `{"ok": true}` and the members of `rest`.
fn ok(status: StatusCode, mut rest: Value) -> ApiResult {
    rest["ok"] = true.into();
    Ok((status, Json(rest)))
}

/// Replies with a report, which has no `ok` member.
fn report(body: Value) -> ApiResult {
    Ok((StatusCode::OK, Json(body)))
}

/// Reads a whole number, which clients send either as a number or as a string of digits.
fn whole_number(value: &Value) -> Option<u32> {
    match value {
        Value::String(digits) => digits.trim().parse().ok(),
        number => number.as_f64()?.to_string().parse().ok(),
    }
}

/// Reads the VM counts in a body such as `{"debian": "2"}`.
fn counts(body: Map<String, Value>) -> Result<BTreeMap<String, u32>, Problem> {
    let count = |(pool, count): (String, Value)| match whole_number(&count) {
        Some(count) => Ok((pool, count)),
        None => Err(Problem::bad_request(format_args!(
            "the count for {pool:.100} must be a whole number"
        ))),
    };
    body.into_iter().map(count).collect()
}

/// Reads the VM counts in a path such as `debian+debian+alpine`.
fn counts_in_path(names: &str) -> BTreeMap<String, u32> {
    names.split('+').fold(BTreeMap::new(), |mut counts, name| {
        *counts.entry(name.to_owned()).or_default() += 1;
        counts
    })
}

fn format_time(time: Timestamp) -> String {
    time.format("%Y-%m-%d %H:%M:%S %z").to_string()
}

fn rounded(value: f64, decimals: i32) -> f64 {
    let scale = 10_f64.powi(decimals);
    (value * scale).round() / scale
}
