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

/// The restify settings of one of Triton's APIs.
#[derive(Clone)]
pub(crate) struct Config {
    pub version: Version,
    /// The names of the reply headers that carry the request id and the response time.
    pub request_id: &'static str,
    pub response_time: &'static str,
}

/// Returns the `code` of an error that concerns the caller or the server, and not the resource.
pub(crate) fn general_code(status: StatusCode) -> Option<&'static str> {
    match status {
        StatusCode::UNAUTHORIZED => Some("InvalidCredentials"),
        StatusCode::FORBIDDEN => Some("NotAuthorized"),
        StatusCode::TOO_MANY_REQUESTS => Some("RequestThrottled"),
        StatusCode::INTERNAL_SERVER_ERROR => Some("InternalError"),
        _ => None,
    }
}

pub(crate) async fn method_not_allowed(method: Method) -> Response {
    restify_error(
        StatusCode::METHOD_NOT_ALLOWED,
        "MethodNotAllowedError",
        &format!("{method} is not allowed"),
    )
}

pub(crate) async fn route_not_found(uri: Uri) -> Response {
    restify_error(
        StatusCode::NOT_FOUND,
        "ResourceNotFound",
        &format!("{} does not exist", uri.path()),
    )
}

pub(crate) async fn headers(State(api): State<Config>, request: Request, next: Next) -> Response {
    let started = Instant::now();
    let (head, body) = request.into_parts();
    let id =
        header_text(&head.headers, "request-id").or(header_text(&head.headers, "x-request-id"));
    let id = id.map_or_else(|| call::id().unwrap_or_default().to_string(), str::to_owned);
    let body = buffer(body).await;
    let response = match check_headers(&api.version, &head.headers, &body) {
        None => next.run(Request::from_parts(head, body.into())).await,
        Some(refusal) => refusal,
    };

    let (mut head, body) = response.into_parts();
    let body = buffer(body).await;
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

fn check_headers(version: &Version, headers: &HeaderMap, body: &[u8]) -> Option<Response> {
    let bad = |code, message: &str| Some(restify_error(StatusCode::BAD_REQUEST, code, message));
    if header_text(headers, "accept").is_some_and(|kinds| !accepts_json(kinds)) {
        let message = "this API answers only in application/json: accept that";
        return Some(restify_error(
            StatusCode::NOT_ACCEPTABLE,
            "NotAcceptableError",
            message,
        ));
    }
    let range = header_text(headers, "accept-version").or(header_text(headers, "x-api-version"));
    if range.is_some_and(|range| !range_includes(range, version)) {
        return bad(
            "InvalidVersion",
            &format!(
                "this is version {version} of the API: accept ~{}",
                version.major
            ),
        );
    }
    let date =
        header_text(headers, "date").and_then(|date| DateTime::parse_from_rfc2822(date).ok());
    if date.is_some_and(|date| Utc::now() - date.to_utc() > MAX_AGE) {
        return bad(
            "RequestExpired",
            "the Date header is over 300 seconds old: check your clock",
        );
    }
    let claimed = header_text(headers, "content-md5").filter(|_| !body.is_empty());
    if claimed.is_some_and(|claimed| md5(body).is_some_and(|digest| digest != claimed)) {
        return bad(
            "BadDigest",
            "Content-MD5 is not that of the body: send it again",
        );
    }
    None
}

fn restify_error(status: StatusCode, code: &str, message: &str) -> Response {
    super::error_response(status, json!({"code": code, "message": message}))
}

fn accepts_json(kinds: &str) -> bool {
    kinds.split(',').any(|kind| {
        let kind = kind.split(';').next().unwrap_or_default().trim();
        ["application/json", "application/*", "*/*"]
            .iter()
            .any(|json| kind.eq_ignore_ascii_case(json))
    })
}

/// `range` has npm's syntax: `||` separates alternatives, and spaces separate their conditions.
fn range_includes(range: &str, version: &Version) -> bool {
    let holds = |condition: &str| VersionReq::parse(condition).is_ok_and(|it| it.matches(version));
    range
        .split("||")
        .any(|all| holds(all) || all.split_whitespace().all(holds))
}

fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers
        .get(name)?
        .to_str()
        .ok()
        .filter(|text| !text.is_empty())
}

/// Returns `None` if OpenSSL is configured to refuse MD5.
fn md5(bytes: &[u8]) -> Option<String> {
    Some(STANDARD.encode(hash(MessageDigest::md5(), bytes).ok()?))
}

/// Bodies are in memory already, in both directions, so this cannot fail.
async fn buffer(body: Body) -> Bytes {
    to_bytes(body, usize::MAX).await.unwrap_or_default()
}
