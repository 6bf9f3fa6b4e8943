//! The vmpooler API, v3. Its older and bare paths answer in the same shapes, as their clients
//! cope with those.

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
use tessera_aggregate::Error;
use tessera_aggregate::handles::Aggregate;
use tessera_aggregate::pools::Reader;
use tessera_model::time::Timestamp;

use super::json::{self, BodyError};
use super::{Routes, caller};

/// The last is what beaker makes of a v3 URL when it adds a disk.
const PREFIXES: [&str; 5] = ["/api/v3", "/api/v2", "/api/v1", "", "/api/v3/api/v1"];

pub(super) fn routes() -> Routes {
    Everywhere(Router::new())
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
struct Everywhere(Routes);

impl Everywhere {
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
        const ALL_ELSE: &str = "/api/{*rest}";
        self.0.route(ALL_ELSE, any(unknown_route))
    }
}

type App = State<Arc<Aggregate>>;
type Caller = caller::Caller<Refusal>;
type Answer = Result<(StatusCode, Json<Value>), Refusal>;

/// Clients read the body before the status, so every refusal is JSON.
struct Refusal {
    status: StatusCode,
    body: Value,
}

/// Extracts leave to read, which by default anyone has.
struct Reading(Reader);

/// Extracts a route's parameters, or its query, refusing in this API's form.
struct Segments<T>(T);
struct Options(BTreeMap<String, String>);

impl Refusal {
    fn new(status: StatusCode, reason: impl ToString) -> Self {
        Self {
            status,
            body: json!({"ok": false, "error": reason.to_string()}),
        }
    }

    fn bad(reason: impl ToString) -> Self {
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

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match &error {
            Error::Shortage(_) => StatusCode::SERVICE_UNAVAILABLE,
            _ => json::status(&error),
        };
        Self::new(status, error)
    }
}

impl From<BodyError> for Refusal {
    fn from(error: BodyError) -> Self {
        Self::bad(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        json::refusal(self.status, self.body)
    }
}

impl FromRequestParts<Arc<Aggregate>> for Reading {
    type Rejection = Refusal;

    async fn from_request_parts(
        request: &mut Parts,
        aggregate: &Arc<Aggregate>,
    ) -> Result<Self, Refusal> {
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

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Segments<T> {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Result<Self, Refusal> {
        Ok(Self(
            Path::from_request_parts(request, state)
                .await
                .map_err(Refusal::bad)?
                .0,
        ))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Options {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        Ok(Self(
            Query::try_from_uri(&request.uri).map_err(Refusal::bad)?.0,
        ))
    }
}

impl Options {
    fn list(&self, name: &str) -> Option<Vec<&str>> {
        self.0
            .get(name)
            .map(|list| list.split(',').map(str::trim).collect())
    }
}

async fn unknown_route() -> Refusal {
    Refusal::new(StatusCode::NOT_FOUND, "there is no such route")
}

/// `{"ok": true}` with the members of `rest`.
fn ok(status: StatusCode, mut rest: Value) -> Answer {
    rest["ok"] = true.into();
    Ok((status, Json(rest)))
}

/// A report, which has no `ok`.
fn bare(body: Value) -> Answer {
    Ok((StatusCode::OK, Json(body)))
}

/// A whole number, which clients send as one or as a string of digits.
fn whole(value: &Value) -> Option<u32> {
    match value {
        Value::String(digits) => digits.trim().parse().ok(),
        number => number.as_f64()?.to_string().parse().ok(),
    }
}

/// The counts of a body such as `{"debian": "2"}`.
fn counts(body: Map<String, Value>) -> Result<BTreeMap<String, u32>, Refusal> {
    let count = |(pool, count): (String, Value)| match whole(&count) {
        Some(count) => Ok((pool, count)),
        None => Err(Refusal::bad(format_args!(
            "the count for {pool:.100} must be a whole number"
        ))),
    };
    body.into_iter().map(count).collect()
}

/// The counts of a path such as `debian+debian+alpine`.
fn counts_in_path(names: &str) -> BTreeMap<String, u32> {
    names.split('+').fold(BTreeMap::new(), |mut counts, name| {
        *counts.entry(name.to_owned()).or_default() += 1;
        counts
    })
}

fn stamp(time: Timestamp) -> String {
    time.format("%Y-%m-%d %H:%M:%S %z").to_string()
}

fn rounded(value: f64, decimals: i32) -> f64 {
    let scale = 10_f64.powi(decimals);
    (value * scale).round() / scale
}
