//! The headers that restify, the framework of Triton's own servers, checks and adds.

use std::time::Instant;

use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};
use axum::middleware::Next;
use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use chrono::{DateTime, TimeDelta, Utc};
use openssl::hash::{MessageDigest, hash};
use semver::{Version, VersionReq};
use serde_json::json;
use tessera_support::telemetry::call;

const MAX_AGE: TimeDelta = TimeDelta::seconds(300);

/// How one of Triton's APIs has restify set up.
#[derive(Clone)]
pub(crate) struct Dialect {
    pub version: Version,
    /// The names of two headers of each reply.
    pub request_id: &'static str,
    pub response_time: &'static str,
}

/// The `code` of a refusal that is about the caller or the server, and not about what was asked.
pub(crate) fn general_code(status: StatusCode) -> Option<&'static str> {
    match status {
        StatusCode::UNAUTHORIZED => Some("InvalidCredentials"),
        StatusCode::FORBIDDEN => Some("NotAuthorized"),
        StatusCode::TOO_MANY_REQUESTS => Some("RequestThrottled"),
        StatusCode::INTERNAL_SERVER_ERROR => Some("InternalError"),
        _ => None,
    }
}

pub(crate) async fn no_method(method: Method) -> Response {
    refuse(
        StatusCode::METHOD_NOT_ALLOWED,
        "MethodNotAllowedError",
        &format!("{method} is not allowed"),
    )
}

pub(crate) async fn no_route(uri: Uri) -> Response {
    refuse(
        StatusCode::NOT_FOUND,
        "ResourceNotFound",
        &format!("{} does not exist", uri.path()),
    )
}

pub(crate) async fn headers(State(api): State<Dialect>, request: Request, next: Next) -> Response {
    let started = Instant::now();
    let (head, body) = request.into_parts();
    let id = text(&head.headers, "request-id").or(text(&head.headers, "x-request-id"));
    let id = id.map_or_else(|| call::id().unwrap_or_default().to_string(), str::to_owned);
    let body = whole(body).await;
    let response = match objection(&api.version, &head.headers, &body) {
        None => next.run(Request::from_parts(head, body.into())).await,
        Some(refusal) => refusal,
    };

    let (mut head, body) = response.into_parts();
    let body = whole(body).await;
    let headers = [
        ("content-md5", md5(&body).filter(|_| !body.is_empty())),
        ("server", Some("Tessera".to_owned())),
        ("api-version", Some(api.version.to_string())),
        (api.request_id, Some(id)),
        (
            api.response_time,
            Some(started.elapsed().as_millis().to_string()),
        ),
    ];
    for (name, value) in headers {
        if let Some(value) = value.and_then(|value| HeaderValue::try_from(value).ok()) {
            head.headers.insert(name, value);
        }
    }
    Response::from_parts(head, body.into())
}

fn objection(version: &Version, headers: &HeaderMap, body: &[u8]) -> Option<Response> {
    let bad = |code, message: &str| Some(refuse(StatusCode::BAD_REQUEST, code, message));
    if text(headers, "accept").is_some_and(|kinds| !accepts_json(kinds)) {
        let message = "this API answers only in application/json: accept that";
        return Some(refuse(
            StatusCode::NOT_ACCEPTABLE,
            "NotAcceptableError",
            message,
        ));
    }
    let range = text(headers, "accept-version").or(text(headers, "x-api-version"));
    if range.is_some_and(|range| !includes(range, version)) {
        return bad(
            "InvalidVersion",
            &format!(
                "this is version {version} of the API: accept ~{}",
                version.major
            ),
        );
    }
    let date = text(headers, "date").and_then(|date| DateTime::parse_from_rfc2822(date).ok());
    if date.is_some_and(|date| Utc::now() - date.to_utc() > MAX_AGE) {
        return bad(
            "RequestExpired",
            "the Date header is over 300 seconds old: check your clock",
        );
    }
    let claimed = text(headers, "content-md5").filter(|_| !body.is_empty());
    if claimed.is_some_and(|claimed| md5(body).is_some_and(|digest| digest != claimed)) {
        return bad(
            "BadDigest",
            "Content-MD5 is not that of the body: send it again",
        );
    }
    None
}

fn refuse(status: StatusCode, code: &str, message: &str) -> Response {
    super::refusal(status, json!({"code": code, "message": message}))
}

fn accepts_json(kinds: &str) -> bool {
    kinds.split(',').any(|kind| {
        let kind = kind.split(';').next().unwrap_or_default().trim();
        ["application/json", "application/*", "*/*"]
            .iter()
            .any(|json| kind.eq_ignore_ascii_case(json))
    })
}

/// `range` is npm's: alternatives split by `||`, each of conditions split by spaces.
fn includes(range: &str, version: &Version) -> bool {
    let holds = |condition: &str| VersionReq::parse(condition).is_ok_and(|it| it.matches(version));
    range
        .split("||")
        .any(|all| holds(all) || all.split_whitespace().all(holds))
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers
        .get(name)?
        .to_str()
        .ok()
        .filter(|text| !text.is_empty())
}

/// `None` where OpenSSL has been told to refuse MD5.
fn md5(bytes: &[u8]) -> Option<String> {
    Some(STANDARD.encode(hash(MessageDigest::md5(), bytes).ok()?))
}

/// Bodies are in memory already, in both directions, so this cannot fail.
async fn whole(body: Body) -> Bytes {
    to_bytes(body, usize::MAX).await.unwrap_or_default()
}
