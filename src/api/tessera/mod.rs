//! Tessera's own JSON API, for what no standard call covers. The commands are its clients.

mod site;
mod slices;
mod users;
pub mod wire;

use std::sync::Arc;

use axum::extract::rejection::JsonRejection;
use axum::extract::{FromRequestParts, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use axum::{Json, Router};

use super::{Routes, caller};
use crate::aggregate::access::Principal;
use crate::aggregate::{Aggregate, Denied, Error};

pub(super) fn routes() -> Routes {
    let v1 = Router::new()
        .route("/site", get(site::show))
        .route("/trust", get(site::list_trust).post(site::add_trust))
        .route("/trust/{name}", delete(site::remove_trust))
        .route("/clearinghouse", get(site::clearinghouse))
        .route("/credentials/inspect", post(site::inspect))
        .route("/users", get(users::list).post(users::add))
        .route("/users/{name}", delete(users::revoke))
        .route("/users/{name}/renew", post(users::renew))
        .route("/slices", get(slices::list))
        .route("/slices/{name}", get(slices::show).delete(slices::delete))
        .route("/slices/{name}/shutdown", post(slices::shutdown));
    Router::new().nest("/tessera/v1", v1)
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
        Ok(Self(caller::principal(
            aggregate,
            request.extensions.get(),
        )?))
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let status = match &error {
            Error::Denied(Denied::Anonymous | Denied::Certificate(_)) => StatusCode::UNAUTHORIZED,
            Error::Denied(_) | Error::Credential(_) => StatusCode::FORBIDDEN,
            Error::Missing(_) => StatusCode::NOT_FOUND,
            Error::Invalid(_) | Error::Lease(_) | Error::Ticket(_) | Error::Rspec(_) => {
                StatusCode::BAD_REQUEST
            }
            Error::Conflict(_) | Error::Shortage(_) => StatusCode::CONFLICT,
            Error::Internal(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, error.to_string())
    }
}

impl From<JsonRejection> for Problem {
    fn from(rejection: JsonRejection) -> Self {
        Self(rejection.status(), rejection.body_text())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(wire::Problem { error: self.1 })).into_response()
    }
}
