//! The network APIs, a folder each. They decode, call the aggregate, and encode.
//!
//! None imports another. What they share is beside them: [`xmlrpc`], [`json`] and [`caller`].

mod caller;
mod console;
mod federation;
mod geni;
mod json;
mod observe;
mod oneflow;
mod papi;
mod protogeni;
mod tessera;
mod vmpooler;
mod volapi;
pub mod xmlrpc;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;

pub use self::console::Loopback;
use self::observe::named;
pub use self::observe::turn_away;
pub use self::tessera::wire;
use crate::aggregate::Aggregate;

pub const CM_PATH: &str = "/protogeni/xmlrpc/cm";
pub const SA_PATH: &str = "/protogeni/xmlrpc/sa";
pub const CH_PATH: &str = "/protogeni/xmlrpc/ch";
pub const AM_PATH: &str = "/protogeni/xmlrpc/am";
pub const FEDERATION_PATH: &str = "/federation/2";

/// Where a request came from. The server puts one in every request's extensions.
#[derive(Clone)]
pub enum Origin {
    /// `certificates` is the client's chain as DER, which nobody has judged yet.
    Network {
        address: SocketAddr,
        certificates: Arc<[Vec<u8>]>,
    },
    /// The control socket, or a command that opened the data folder itself.
    Operator,
}

type Routes = Router<Arc<Aggregate>>;

pub fn router(aggregate: Arc<Aggregate>) -> Router {
    let routed = Router::new()
        .merge(named("protogeni", protogeni::routes()))
        .merge(named("geni", geni::routes()))
        .merge(named("console", console::routes()))
        .merge(named("federation", federation::routes()))
        .merge(named("oneflow", oneflow::routes()))
        .merge(named("papi", papi::routes()))
        .merge(named("tessera", tessera::routes()))
        .merge(named("vmpooler", vmpooler::routes()))
        .merge(named("volapi", volapi::routes()))
        .route("/healthz", get(async || "ok\n"))
        .route("/ping", get(json::ping))
        .fallback(unknown_path)
        .layer(axum::middleware::from_fn(json::same_origin))
        .layer(axum::middleware::from_fn(observe::observe))
        .with_state(aggregate);
    // A router has no other way to list itself. The test of permissions holds its table to this.
    tracing::trace!(router = ?routed, "routes");
    // A layer runs after routing, so one that changes the path needs a router of its own.
    Router::new()
        .fallback_service(routed)
        .layer(axum::middleware::map_request(oneflow::tidy_path))
}

async fn unknown_path(uri: Uri) -> Response {
    if uri.path().starts_with("/protogeni/xmlrpc") {
        let text =
            format!("there is no such service: use {CM_PATH}, {AM_PATH}, {SA_PATH} or {CH_PATH}");
        xmlrpc::Fault::Refused(text).into_response()
    } else if uri.path().starts_with("/tessera/") {
        json::Problem(StatusCode::NOT_FOUND, "there is no such route".to_owned()).into_response()
    } else {
        (StatusCode::NOT_FOUND, "there is no such route\n").into_response()
    }
}
