//! Tessera's own JSON API, for what no standard call covers. The commands are its clients.

mod experiments;
mod images;
mod inside;
mod links;
mod site;
mod slices;
mod templates;
mod tickets;
mod tokens;
mod users;
mod watching;
pub mod wire;

use std::sync::Arc;

use axum::extract::rejection::JsonRejection;
use axum::extract::{FromRequestParts, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use axum::{Json, Router};

use super::{Routes, caller, json};
use crate::aggregate::access::Principal;
use crate::aggregate::{Aggregate, Error};
use crate::telemetry::call;

pub(super) fn routes() -> Routes {
    let v1 = Router::new()
        .route("/site", get(site::show))
        .route("/audit", get(watching::audit))
        .route("/capacity", get(watching::capacity))
        .route("/records", get(site::records))
        .route("/trust", get(site::list_trust).post(site::add_trust))
        .route("/trust/{name}", delete(site::remove_trust))
        .route("/clearinghouse", get(site::clearinghouse))
        .route("/credentials/inspect", post(site::inspect))
        .merge(experiments::routes())
        .merge(inside::routes())
        .route("/tickets", get(tickets::list))
        .route("/users", get(users::list).post(users::add))
        .route("/users/{name}", delete(users::revoke))
        .route("/users/{name}/renew", post(users::renew))
        .route("/users/{name}/tokens", get(tokens::list).post(tokens::add))
        .route("/templates", get(templates::list).post(templates::add))
        .route(
            "/templates/{id}",
            get(templates::show)
                .post(templates::edit)
                .delete(templates::remove),
        )
        .route("/tokens", get(tokens::list).post(tokens::add))
        .route("/tokens/{id}", delete(tokens::remove))
        .merge(images::routes())
        .route("/slices/{name}/settled", get(slices::settled))
        .route("/slices", get(slices::list))
        .route("/slices/{name}", get(slices::show).delete(slices::delete))
        .route("/slices/{name}/links/{link}", post(links::change))
        .route("/slices/{name}/links/{link}/capture", get(links::capture))
        .route("/slices/{name}/shutdown", post(slices::shutdown));
    Router::new()
        .nest("/tessera/v1", v1)
        .route("/metrics", get(watching::metrics))
}

type App = State<Arc<Aggregate>>;
type Body<T> = Result<Json<T>, JsonRejection>;
type Answer<T> = Result<Json<T>, Problem>;

struct Caller(Principal);

struct Problem(StatusCode, String);

impl FromRequestParts<Arc<Aggregate>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(
        request: &mut Parts,
        aggregate: &Arc<Aggregate>,
    ) -> Result<Self, Problem> {
        Ok(Self(caller::principal(aggregate, request).await?))
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        Self(json::status(&error), error.to_string())
    }
}

impl From<json::BodyError> for Problem {
    fn from(error: json::BodyError) -> Self {
        Self(StatusCode::BAD_REQUEST, error.to_string())
    }
}

impl From<JsonRejection> for Problem {
    fn from(rejection: JsonRejection) -> Self {
        Self(rejection.status(), rejection.body_text())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let body = serde_json::json!({"error": self.1, "request_id": call::id()});
        json::refusal(self.0, body)
    }
}
