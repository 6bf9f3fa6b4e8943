//! Gives each request an id, and logs and counts how it ended.
//!
//! Metric labels never contain the caller's text. A route, HTTP method or XML-RPC method that the
//! server does not have is counted as `unknown`.

use std::time::Instant;

use axum::extract::{MatchedPath, Request};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::response::Response;
use tessera_support::telemetry::call::{self, Call};
use tessera_support::telemetry::metrics;
use tracing::{Instrument, Level, error_span, field};
use uuid::Uuid;

use super::Origin;

/// The label of a request that reaches none of the APIs.
pub(super) const NO_API: &str = "http";
const ID_HEADER: &str = "x-request-id";
const UNKNOWN: &str = "unknown";
const METHODS: [Method; 6] = [
    Method::GET,
    Method::HEAD,
    Method::POST,
    Method::PUT,
    Method::PATCH,
    Method::DELETE,
];

/// The telemetry of one request.
pub(super) struct Observer {
    call: Call,
    client_id: Option<String>,
}

impl Observer {
    pub(super) fn of(request: &Parts) -> Self {
        let call = Call {
            id: Some(Uuid::new_v4()),
            api: NO_API,
            from: match request.extensions.get() {
                Some(Origin::Network { address, .. }) => Some(address.ip()),
                _ => None,
            },
            ..Call::background(UNKNOWN)
        };
        let headers = &request.headers;
        let client_id = headers.get(ID_HEADER).or(headers.get("request-id"));
        let client_id = client_id.and_then(|id| Some(format!("{:.64}", id.to_str().ok()?)));
        Self { call, client_id }
    }

    pub(super) async fn observe(self, response: impl Future<Output = Response>) -> Response {
        let Self { call, client_id } = self;
        let (started, id) = (Instant::now(), call.id.unwrap_or_default().to_string());
        // The span has the highest level, so that log lines carry the id under any log filter.
        let span = error_span!("call", request_id = %id, their_id = client_id);
        let (mut response, call) = call.run(response).instrument(span.clone()).await;
        span.in_scope(|| report(&call, response.status(), started));
        if let Ok(id) = HeaderValue::try_from(id) {
            response.headers_mut().entry(ID_HEADER).or_insert(id);
        }
        response
    }
}

pub(super) fn note_route(api: &'static str, request: &Request) {
    let (verb, route) = (request.method(), request.extensions().get::<MatchedPath>());
    call::record(|call| {
        call.api = api;
        if let Some(route) = route.filter(|_| METHODS.contains(verb)) {
            call.method = [verb.as_str(), " ", route.as_str()].concat();
        }
    });
}

fn report(call: &Call, status: StatusCode, started: Instant) {
    let elapsed = started.elapsed();
    let (code, failed, reason) = match &call.verdict {
        Some((code, reason)) => (*code, *code != 0, Some(reason).filter(|it| !it.is_empty())),
        None => (status.as_u16().into(), status.as_u16() >= 400, None),
    };
    let method = if call.is_known { &call.method } else { UNKNOWN };
    metrics::count_call(call.api, method, &code.to_string(), elapsed);

    macro_rules! log {
        ($level:expr, $message:literal) => {
            tracing::event!(
                $level,
                api = call.api,
                method = call.method,
                code,
                micros = u64::try_from(elapsed.as_micros()).unwrap_or(u64::MAX),
                actor = call.actor.as_ref().map(field::display),
                on_behalf_of = call.on_behalf_of.as_ref().map(field::display),
                from = call.from.map(field::display),
                reason,
                $message
            )
        };
    }
    match (failed, call.made_changes) {
        (true, _) => log!(Level::INFO, "refused"),
        (false, true) => log!(Level::INFO, "answered"),
        (false, false) => log!(Level::DEBUG, "answered"),
    }
}
