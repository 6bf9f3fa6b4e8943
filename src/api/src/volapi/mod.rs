//! Triton's Volumes API. Its routes are at the root, since its client drops any prefix.

mod params;
mod predicate;
mod problem;
mod reservations;
mod search;
mod values;
mod volumes;

use std::sync::Arc;

use axum::extract::State;
use axum::routing::{any, delete, get, post};
use axum::{Router, middleware};
use chrono::SecondsFormat;
use semver::Version;
use tessera_aggregate::Aggregate;
use tessera_model::time::Timestamp;

use self::problem::Problem;
use super::json::restify;
use super::{Routes, caller};

const RESTIFY: restify::Config = restify::Config {
    version: Version::new(1, 0, 0),
    request_id: "x-request-id",
    response_time: "x-response-time",
};

pub(super) fn routes() -> Routes {
    let volume = get(volumes::show)
        .post(volumes::rename)
        .delete(volumes::delete);
    let reservations = get(reservations::list).post(reservations::create);
    Router::new()
        .route("/volumes", get(volumes::list).post(volumes::create))
        .route("/volumes/{uuid}", volume)
        .route("/volumes/{uuid}/references", get(volumes::references))
        .route("/volumes/{uuid}/addreference", post(volumes::add_reference))
        .route(
            "/volumes/{uuid}/removereference",
            post(volumes::remove_reference),
        )
        .route("/volumesizes", get(volumes::sizes))
        .route("/volumereservations", reservations)
        .route("/volumereservations/{uuid}", delete(reservations::delete))
        .method_not_allowed_fallback(restify::method_not_allowed)
        .route("/volumes/{uuid}/{*rest}", any(restify::route_not_found))
        .route_layer(middleware::from_fn_with_state(RESTIFY, restify::headers))
}

type App = State<Arc<Aggregate>>;
type Caller = caller::Caller<Problem>;
type ApiResult<T> = Result<T, Problem>;

fn timestamp(time: Timestamp) -> String {
    time.to_rfc3339_opts(SecondsFormat::Millis, true)
}
