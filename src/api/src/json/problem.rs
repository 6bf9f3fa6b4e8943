//! A refusal in Tessera's own words: the reason, and the id under which the log has the call.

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

/// Gives the same form to what is refused before a handler runs, such as a path's wrong number.
pub(crate) fn with_problems(routes: Routes) -> Routes {
    routes.route_layer(map_response(reword))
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
        super::refusal(self.0, json!({"error": self.1, "request_id": call::id()}))
    }
}

async fn reword(response: Response) -> Response {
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
