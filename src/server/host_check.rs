//! Guards plain HTTP against DNS rebinding.
//!
//! Without TLS, another site could point its own name at 127.0.0.1 and make a browser treat this
//! server as part of that site. So the `Host` header of a request must name this machine.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};

/// Returns the refusal to send if the request names another host.
pub(super) fn misdirected(headers: &HeaderMap, hostname: &str) -> Option<Response> {
    let host = headers.get(header::HOST)?;
    let text =
        "over plain HTTP, call this server localhost, or by its address or the site's host name\n";
    (!names_this_machine(host.as_bytes(), hostname))
        .then(|| (StatusCode::MISDIRECTED_REQUEST, text).into_response())
}

fn names_this_machine(host: &[u8], hostname: &str) -> bool {
    Authority::try_from(host).is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.parse::<IpAddr>().is_ok()
            || name.eq_ignore_ascii_case("localhost")
            || name.eq_ignore_ascii_case(hostname)
    })
}
