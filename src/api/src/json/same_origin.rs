//! Protection against cross-site request forgery.
//!
//! A browser adds a remembered password or client certificate to a request from any page, and a
//! plain form can send a body that these APIs read as JSON. But a browser also states the request's
//! origin, in headers that a page cannot forge and that other clients do not send.

use axum::extract::Request;
use axum::http::{HeaderMap, Method, StatusCode, header};

use super::Problem;

pub(crate) fn require_same_origin(request: &Request) -> Result<(), Problem> {
    if is_read_only(request.method(), request.headers()) || !is_cross_site(request.headers()) {
        return Ok(());
    }
    let text = "a page of another site may not act here: use the console, or a client that is not a browser";
    Err(Problem(StatusCode::FORBIDDEN, text.to_owned()))
}

/// A cross-site page cannot read the reply to a safe method, but it can read from a WebSocket.
fn is_read_only(method: &Method, headers: &HeaderMap) -> bool {
    method.is_safe() && !headers.contains_key(header::UPGRADE)
}

fn is_cross_site(headers: &HeaderMap) -> bool {
    let text = |name: &str| {
        headers
            .get(name)
            .map(|value| value.to_str().unwrap_or_default())
    };
    match (text("sec-fetch-site"), text("origin")) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => {
            let host = origin.split_once("://").map(|(_, host)| host);
            host.is_none() || host != text("host")
        }
        (None, None) => false,
    }
}
