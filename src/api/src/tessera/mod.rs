//! Tessera's own JSON API, for what no standard call covers. The commands are its clients.

mod cluster;
mod experiments;
mod images;
mod inside;
mod links;
mod site;
mod slices;
mod templates;
mod tickets;
mod tokens;
mod users;
mod watching;
pub mod wire;

use std::sync::Arc;

use axum::extract::State;
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use tessera_aggregate::handles::Aggregate;

use super::json::{self, Body, Problem};
use super::{Routes, caller};

pub(super) fn routes() -> Routes {
    let v1 = Router::new()
        .route("/site", get(site::show))
        .route("/audit", get(watching::audit))
        .route("/capacity", get(watching::capacity))
        .merge(cluster::routes())
        .route("/records", get(site::records))
        .route("/trust", get(site::list_trust).post(site::add_trust))
        .route("/trust/{name}", delete(site::remove_trust))
        .route("/clearinghouse", get(site::clearinghouse))
        .route("/credentials/inspect", post(site::inspect))
        .merge(experiments::routes())
        .merge(inside::routes())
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
        .route("/slices/{name}/settled", get(slices::settled))
        .route("/slices", get(slices::list))
        .route("/slices/{name}", get(slices::show).delete(slices::delete))
        .route("/slices/{name}/links/{link}", post(links::change))
        .route("/slices/{name}/links/{link}/capture", get(links::capture))
        .route("/slices/{name}/shutdown", post(slices::shutdown));
    Router::new()
        .nest("/tessera/v1", json::with_problems(v1))
        .route("/metrics", get(watching::metrics))
}

type App = State<Arc<Aggregate>>;
type Caller = caller::Caller<Problem>;
type ApiResult<T> = Result<Json<T>, Problem>;
