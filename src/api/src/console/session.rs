//! Signing in and out.
//!
//! A session is no cookie. A browser sends a cookie to every port of a host, and with requests
//! that other pages make; the page keeps its secret to itself and shows it as `X-AUTH-TOKEN`.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use tessera_aggregate::Error;
use tessera_model::urn::Urn;

use super::{Answer, App, Caller, Problem};
use crate::{caller, json};

/// Plain HTTP on loopback, which a browser on the server's machine takes with no warning.
pub trait Loopback: Send + Sync {
    /// Starts listening, unless that is so already.
    fn open(&self) -> io::Result<SocketAddr>;
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Opening {
    /// Without it, the request's own password or certificate says who is signing in.
    link: Option<String>,
}

#[derive(Serialize)]
pub(super) struct User {
    name: String,
    urn: Urn,
    admin: bool,
}

pub(super) async fn open(
    State(aggregate): App,
    request: Parts,
    body: json::Body,
) -> Answer<Json<String>> {
    Ok(Json(match body.json::<Opening>()?.link {
        Some(link) => aggregate.authority.follow_sign_in_link(&link)?,
        None => aggregate
            .authority
            .open_session(&caller::principal(&aggregate, &request).await?)?,
    }))
}

pub(super) async fn show(caller: Caller) -> Json<User> {
    Json(User {
        name: caller.urn().name().to_owned(),
        urn: caller.urn().clone(),
        admin: caller.admin().is_ok(),
    })
}

pub(super) async fn close(State(aggregate): App, headers: HeaderMap) -> Json<()> {
    let secret = headers.get(caller::TOKEN_HEADER);
    aggregate
        .authority
        .close_session(secret.and_then(|it| it.to_str().ok()).unwrap_or_default());
    Json(())
}

/// The secret is in the fragment, which a browser sends to no server and puts in no `Referer`.
pub(super) async fn link(State(aggregate): App, caller: Caller) -> Answer<Json<String>> {
    let secret = aggregate.authority.new_sign_in_link(&caller)?;
    Ok(Json(format!("/console#link={secret}")))
}

pub(super) async fn listen(
    caller: Caller,
    Extension(loopback): Extension<Arc<dyn Loopback>>,
) -> Answer<Json<String>> {
    if caller.as_operator().is_err() {
        let why = "only the server's own machine can open a listener: run `tessera console` there";
        return Err(Problem(StatusCode::FORBIDDEN, why.to_owned()));
    }
    let address = loopback.open().map_err(Error::internal)?;
    Ok(Json(format!("http://{address}")))
}
