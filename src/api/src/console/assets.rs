//! The console's static files, which are built into the binary, and their security headers.

use axum::extract::Path;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

/// The content security policy forbids inline code, other origins, framing, and assigning strings
/// as markup.
const SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types plot";

macro_rules! built_in {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("assets/", $name)))),*] };
}

const FILES: &[(&str, &str)] = built_in![
    "api.js",
    "console.css",
    "dom.js",
    "drawing.js",
    "icon.svg",
    "main.js",
    "network.css",
    "node.js",
    "plot.js",
    "site.js",
    "slice.js",
    "start.js",
    "terminal.js",
    "words.js",
];

pub(super) async fn page() -> Response {
    serve(
        "text/html; charset=utf-8",
        include_str!("assets/index.html"),
    )
}

pub(super) async fn file(Path(name): Path<String>) -> Response {
    let Some((_, text)) = FILES.iter().find(|(known, _)| *known == name) else {
        return (StatusCode::NOT_FOUND, "the console has no such file\n").into_response();
    };
    match name.rsplit('.').next() {
        Some("css") => serve("text/css; charset=utf-8", text),
        Some("svg") => serve("image/svg+xml", text),
        _ => serve("text/javascript; charset=utf-8", text),
    }
}

fn serve(kind: &'static str, text: &'static str) -> Response {
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (
        headers,
        [("cross-origin-opener-policy", "same-origin")],
        text,
    )
        .into_response()
}
