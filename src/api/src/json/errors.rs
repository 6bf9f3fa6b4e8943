//! The status and headers of an error response, which all the JSON APIs share.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use tessera_aggregate::{Denied, Error};

/// Returns the usual HTTP status for an error. An API overrides it where its protocol differs.
pub(crate) fn status(error: &Error) -> StatusCode {
    match error {
        Error::Denied(
            Denied::Anonymous
            | Denied::SignedOut
            | Denied::SessionOver
            | Denied::NotBasic
            | Denied::WrongSecret
            | Denied::Certificate(_),
        ) => StatusCode::UNAUTHORIZED,
        Error::Denied(Denied::TooManyAttempts) => StatusCode::TOO_MANY_REQUESTS,
        Error::Denied(_) | Error::Credential(_) => StatusCode::FORBIDDEN,
        Error::Missing(_) => StatusCode::NOT_FOUND,
        Error::Invalid(_) | Error::Lease(_) | Error::Ticket(_) | Error::Rspec(_) => {
            StatusCode::BAD_REQUEST
        }
        Error::Conflict(_) | Error::Shortage(_) => StatusCode::CONFLICT,
        Error::Internal(_) => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// Builds an error response with an API's own body. A 401 includes a Basic challenge, because some
/// clients send their password only after one.
pub(crate) fn error_response(status: StatusCode, body: impl Serialize) -> Response {
    let mut response = (status, Json(body)).into_response();
    if status == StatusCode::UNAUTHORIZED {
        let challenge = HeaderValue::from_static("Basic realm=\"Authentication required\"");
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, challenge);
    }
    response
}
