//! What the JSON APIs share: reading bodies as real clients send them, and the form of a refusal.

mod body;
mod ping;
mod problem;
pub(super) mod restify;
mod same_origin;

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use tessera_aggregate::{Denied, Error};

pub(super) use self::body::{Body, BodyError, parse, scalar};
pub(super) use self::ping::ping;
pub(super) use self::problem::{Problem, with_problems};
pub(super) use self::same_origin::require_same_origin;

/// The status that HTTP has for a refusal, for wherever an API has no custom of its own.
pub(super) fn status(error: &Error) -> StatusCode {
    match error {
        Error::Denied(
            Denied::Anonymous
            | Denied::SignedOut
            | Denied::SessionOver
            | Denied::NotBasic
            | Denied::WrongSecret
            | Denied::Certificate(_),
        ) => StatusCode::UNAUTHORIZED,
        Error::Denied(Denied::TooManyGuesses) => StatusCode::TOO_MANY_REQUESTS,
        Error::Denied(_) | Error::Credential(_) => StatusCode::FORBIDDEN,
        Error::Missing(_) => StatusCode::NOT_FOUND,
        Error::Invalid(_) | Error::Lease(_) | Error::Ticket(_) | Error::Rspec(_) => {
            StatusCode::BAD_REQUEST
        }
        Error::Conflict(_) | Error::Shortage(_) => StatusCode::CONFLICT,
        Error::Internal(_) => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// A refusal with an API's own body. A 401 also asks for a password, as some clients wait for that.
pub(super) fn refusal(status: StatusCode, body: impl Serialize) -> Response {
    let mut response = (status, Json(body)).into_response();
    if status == StatusCode::UNAUTHORIZED {
        let challenge = HeaderValue::from_static("Basic realm=\"Authentication required\"");
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, challenge);
    }
    response
}
