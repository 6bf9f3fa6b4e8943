//! Tessera's own JSON API, for what no standard call covers. The commands are its clients.

mod audit;
mod capacity;
mod cluster;
mod experiments;
mod images;
mod links;
mod metrics;
mod nodes;
mod render;
mod site;
mod slices;
mod snapshots;
mod templates;
mod tickets;
mod tokens;
mod trust;
mod upload;
mod users;
pub mod wire;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use tessera_aggregate::Aggregate;

use super::json::{self, Body, Problem};
use super::{Routes, caller};

/// How long a call waits for a slice or its snapshots before it replies with their current state.
const WAIT_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) fn routes() -> Routes {
    let v1 = Router::new()
        .route("/site", get(site::show))
        .route("/audit", get(audit::list))
        .route("/capacity", get(capacity::show))
        .merge(cluster::routes())
        .route("/records", get(site::records))
        .route("/trust", get(trust::list).post(trust::add))
        .route("/trust/{name}", delete(trust::remove))
        .route("/clearinghouse", get(trust::clearinghouse))
        .route("/credentials/inspect", post(trust::inspect))
        .merge(experiments::routes())
        .merge(nodes::routes())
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
        .merge(snapshots::routes())
        .route("/slices/{name}/settled", get(slices::settled))
        .route("/slices", get(slices::list))
        .route("/slices/{name}", get(slices::show).delete(slices::delete))
        .route("/slices/{name}/links/{link}", post(links::change))
        .route("/slices/{name}/links/{link}/capture", get(links::capture))
        .route("/slices/{name}/shutdown", post(slices::shutdown));
    Router::new()
        .nest("/tessera/v1", json::with_problems(v1))
        .route("/metrics", get(metrics::scrape))
}

type App = State<Arc<Aggregate>>;
type Caller = caller::Caller<Problem>;
type ApiResult<T> = Result<Json<T>, Problem>;
