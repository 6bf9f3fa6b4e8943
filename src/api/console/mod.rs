//! The web console: a page that calls the JSON APIs like any other client.
//!
//! What is served here is only what a page needs beyond those: its own files, a session, news of
//! changes, and the work that crates do better than a script (layout, plots, a terminal's screen).

mod assets;
mod layout;
mod news;
mod plot;
mod screen;
mod session;
mod socket;
mod terminal;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};

pub use self::session::Loopback;
use super::{Routes, json, wire};
use crate::aggregate::{Aggregate, Error};

pub(super) fn routes() -> Routes {
    Router::new()
        .route("/console", get(assets::page))
        .route("/console/", get(assets::page))
        .route("/console/assets/{name}", get(assets::file))
        .route(
            "/console/session",
            get(session::show)
                .post(session::open)
                .delete(session::close),
        )
        .route("/console/layout", post(layout::arrange))
        .route("/console/plot", post(plot::draw))
        .route("/console/news", get(news::follow))
        .route("/console/terminal/{slice}/{node}", get(terminal::open))
        .route("/tessera/v1/console/link", post(session::link))
        .route("/tessera/v1/console/listener", post(session::listen))
}

type App = State<Arc<Aggregate>>;
type Caller = super::caller::Caller<Refusal>;
type Answer<T> = Result<T, Refusal>;

/// Never asks for HTTP Basic, which would put the browser's own prompt over the page.
struct Refusal(StatusCode, String);

impl Refusal {
    fn bad_request(why: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, why.to_string())
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(json::status(&error), error.to_string())
    }
}

impl From<json::BodyError> for Refusal {
    fn from(error: json::BodyError) -> Self {
        Self::bad_request(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, axum::Json(wire::Problem { error: self.1 })).into_response()
    }
}
