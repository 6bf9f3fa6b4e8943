//! The error body of Tessera's own API: the reason, and the request's id in the log.

use axum::body::to_bytes;
use axum::http::{StatusCode, header};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use serde_json::json;
use tessera_aggregate::Error;
use tessera_support::telemetry::call;

use super::BodyError;
use crate::Routes;

pub(crate) struct Problem(pub StatusCode, pub String);

/// Converts axum's own rejections, such as that of a malformed path parameter, to a [`Problem`].
pub(crate) fn with_problems(routes: Routes) -> Routes {
    routes.route_layer(map_response(rejection_to_problem))
}

impl Problem {
    pub fn bad_request(why: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, why.to_string())
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        Self(super::status(&error), error.to_string())
    }
}

impl From<BodyError> for Problem {
    fn from(error: BodyError) -> Self {
        Self::bad_request(error)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        super::error_response(self.0, json!({"error": self.1, "request_id": call::id()}))
    }
}

async fn rejection_to_problem(response: Response) -> Response {
    let (status, kind) = (
        response.status(),
        response.headers().get(header::CONTENT_TYPE),
    );
    if !status.is_client_error() || kind.is_some_and(|kind| kind == "application/json") {
        return response;
    }
    let text = to_bytes(response.into_body(), usize::MAX).await;
    let why = match String::from_utf8_lossy(&text.unwrap_or_default()).trim() {
        "" => status.to_string(),
        why => why.to_owned(),
    };
    Problem(status, why).into_response()
}
