//! The web console: a page that calls the JSON APIs like any other client.
//!
//! This module serves only what the page needs beyond those APIs: static files, sessions, change
//! notifications, and the work that crates do better than a script (layout, plots and terminal
//! emulation).

mod assets;
mod changes;
mod layout;
mod plot;
mod screen;
mod session;
mod socket;
mod terminal;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header;
use axum::middleware::map_response;
use axum::response::Response;
use axum::routing::{get, post};
use tessera_aggregate::Aggregate;

pub use self::session::LoopbackListener;
use super::Routes;
use super::json::{self, Problem};

pub(super) fn routes() -> Routes {
    let routes = Router::new()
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
        .route("/console/news", get(changes::subscribe))
        .route("/console/terminal/{slice}/{node}", get(terminal::open))
        .route("/tessera/v1/console/link", post(session::link))
        .route("/tessera/v1/console/listener", post(session::listen));
    json::with_problems(routes).route_layer(map_response(without_prompt))
}

type App = State<Arc<Aggregate>>;
type Caller = super::caller::Caller<Problem>;
type ApiResult<T> = Result<T, Problem>;

/// A Basic challenge would make the browser show its own password prompt over the page.
async fn without_prompt(mut response: Response) -> Response {
    response.headers_mut().remove(header::WWW_AUTHENTICATE);
    response
}
