//! Signing in and out.
//!
//! Sessions do not use cookies, because a browser sends a cookie to every port of a host, and with
//! requests that other pages make. The page stores the secret and sends it as `X-AUTH-TOKEN`.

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

use super::{ApiResult, App, Caller, Problem};
use crate::{caller, json};

/// A plain HTTP listener on loopback, which a local browser opens without a certificate warning.
pub trait LoopbackListener: Send + Sync {
    /// Starts listening, if it has not started already.
    fn open(&self) -> io::Result<SocketAddr>;
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "struct Opening")]
struct SignIn {
    /// A sign-in link's secret. If it is absent, the request's password or certificate is used.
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
) -> ApiResult<Json<String>> {
    Ok(Json(match body.json::<SignIn>()?.link {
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
pub(super) async fn link(State(aggregate): App, caller: Caller) -> ApiResult<Json<String>> {
    let secret = aggregate.authority.new_sign_in_link(&caller)?;
    Ok(Json(format!("/console#link={secret}")))
}

pub(super) async fn listen(
    caller: Caller,
    Extension(loopback): Extension<Arc<dyn LoopbackListener>>,
) -> ApiResult<Json<String>> {
    if caller.as_operator().is_err() {
        let why = "only the server's own machine can open a listener: run `tessera console` there";
        return Err(Problem(StatusCode::FORBIDDEN, why.to_owned()));
    }
    let address = loopback.open().map_err(Error::internal)?;
    Ok(Json(format!("http://{address}")))
}
