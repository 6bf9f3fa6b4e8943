//! OpenNebula's OneFlow API: service templates and services.

mod fields;
mod merge;
mod render;
mod schema;
mod services;
mod templates;
mod text;

use std::sync::Arc;

use axum::extract::{FromRequestParts, RawPathParams, State};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post, put};
use axum::{Json, Router};
use serde_json::{Value, json};
use tessera_aggregate::{Aggregate, Error, Invalid, Missing, Result};
use tessera_model::ownership::HeaderChange;

use self::fields::{Fields, malformed};
use super::json::{self, Body, scalar};
use super::{Routes, caller};

pub(super) fn routes() -> Routes {
    Router::new()
        .route(
            "/service_template",
            get(templates::list).post(templates::create),
        )
        .route(
            "/service_template/{id}",
            get(templates::show)
                .put(templates::replace)
                .delete(templates::delete),
        )
        .route("/service_template/{id}/action", post(templates::act))
        .route("/service", get(services::list))
        .route(
            "/service/{id}",
            get(services::show)
                .put(services::update)
                .delete(services::delete),
        )
        .route("/service/{id}/action", post(services::act))
        .route("/service/{id}/scale", post(services::scale))
        .route("/service/{id}/role_action", post(services::change_roles))
        .route("/service/{id}/role/{role}", put(services::scale))
        .route("/service/{id}/role/{role}/action", post(services::act))
        .route("/service/{id}/sched_action", get(services::pending))
        .route(
            "/service/{id}/sched_action/{action}",
            delete(services::cancel),
        )
        .route(
            "/service/{id}/role/{role}/sched_action/{action}",
            delete(services::cancel),
        )
        .route("/service_pool/purge_done", post(services::purge))
        .method_not_allowed_fallback(method_not_implemented)
}

/// Removes the doubled slashes that OneFlow clients send when their base URL ends in a slash.
pub(super) fn normalise_path(uri: &mut Uri) {
    let parts = uri.path().split('/').filter(|part| !part.is_empty());
    if matches!(
        parts.clone().next(),
        Some("service" | "service_template" | "service_pool")
    ) && let Ok(normalised) = String::from_iter(parts.flat_map(|part| ["/", part])).parse()
    {
        *uri = normalised;
    }
}

type App = State<Arc<Aggregate>>;
type Caller = caller::Caller<Problem>;
type ApiResult<T = StatusCode> = Result<T, Problem>;

const NO_CONTENT: ApiResult = Ok(StatusCode::NO_CONTENT);

struct Problem(StatusCode, String);

/// A route's path parameters.
struct Target {
    id: u64,
    role: Option<String>,
    action: Option<String>,
}

/// The body `{"action": {"perform": ..., "params": {...}}}`.
struct ActionRequest {
    perform: String,
    params: Fields,
}

impl ActionRequest {
    fn read(body: &Body) -> Result<Self> {
        let body = object(body)?;
        let action = body.required("action", body.object("action")?.cloned())?;
        let action = Fields::of(action.into(), "")?;
        Ok(Self {
            perform: action.required_text("perform")?,
            params: Fields::of(
                action.object("params")?.cloned().unwrap_or_default().into(),
                "",
            )?,
        })
    }

    /// Returns the rename, chmod, chown or chgrp that the call asks for, if any. Templates and
    /// services share these actions.
    fn relabel(&mut self) -> Result<Option<HeaderChange>> {
        let params = &mut self.params;
        let unless_minus_one = |id: i64| u64::try_from(id).ok();
        Ok(Some(match self.perform.as_str() {
            "rename" => HeaderChange::Name(params.required_text("name")?),
            "chmod" => {
                let octet = params.required("octet", params.get("octet").and_then(scalar))?;
                HeaderChange::Mode(octet.parse().map_err(Invalid::Header)?)
            }
            "chown" => HeaderChange::Owner {
                user: unless_minus_one(params.required_integer("owner_id", -1)?),
                group: params.integer("group_id", -1)?.and_then(unless_minus_one),
            },
            "chgrp" => HeaderChange::Owner {
                user: None,
                group: unless_minus_one(params.required_integer("group_id", -1)?),
            },
            _ => return Ok(None),
        }))
    }
}

/// Parses the body as an object. One client sends `null` for an empty body.
fn object(body: &Body) -> Result<Fields> {
    let value: Value = body.json().map_err(malformed)?;
    Fields::of(if value.is_null() { json!({}) } else { value }, "")
}

fn document(document: Value) -> Json<Value> {
    Json(json!({"DOCUMENT": document}))
}

async fn method_not_implemented(method: Method) -> Problem {
    Problem(
        StatusCode::NOT_IMPLEMENTED,
        format!("{method} is not defined for this resource"),
    )
}

impl<S: Send + Sync> FromRequestParts<S> for Target {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, state: &S) -> ApiResult<Self> {
        let absent = || {
            Problem(
                StatusCode::NOT_FOUND,
                "Error getting document: its id is a number".into(),
            )
        };
        let params = RawPathParams::from_request_parts(request, state).await;
        let params = params.map_err(|_| absent())?;
        let param = |name| {
            params
                .iter()
                .find(|(key, _)| *key == name)
                .map(|(_, it)| it.to_owned())
        };
        Ok(Self {
            id: param("id")
                .and_then(|id| id.parse().ok())
                .ok_or_else(absent)?,
            role: param("role"),
            action: param("action"),
        })
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match (json::status(&error), &error) {
            // Terraform matches this text.
            (status, Error::Missing(Missing::Document { id, .. })) => {
                Self(status, format!("Error getting document [{id}]: {error}"))
            }
            (StatusCode::CONFLICT, _) => Self(StatusCode::BAD_REQUEST, error.to_string()),
            (status, _) => Self(status, error.to_string()),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        json::error_response(self.0, json!({"error": {"message": self.1}}))
    }
}
