//! Tokens, which are the same ones as in the other JSON APIs.

use axum::extract::State;
use axum::http::StatusCode;
use serde_json::{Map, json};

use super::{ApiResult, App, Caller, PathParams, Problem, format_time, ok};

pub(super) async fn add(State(aggregate): App, caller: Caller) -> ApiResult {
    ok(
        StatusCode::OK,
        json!({"token": aggregate.authority.add_token(&caller, None, "vmpooler").await?.secret}),
    )
}

pub(super) async fn list(State(aggregate): App, caller: Caller) -> ApiResult {
    let own = aggregate
        .authority
        .tokens(&caller, None)?
        .into_iter()
        .filter(|token| token.user == *caller.urn());
    let entries = own.filter_map(|token| {
        let last = token
            .last_used
            .map_or_else(|| "never".to_owned(), format_time);
        Some((
            token.secret?,
            json!({"created": format_time(token.created), "last": last}),
        ))
    });
    let tokens: Map<_, _> = entries.collect();
    if tokens.is_empty() {
        return Err(Problem::new(
            StatusCode::NOT_FOUND,
            "you have no tokens: POST here to get one",
        ));
    }
    ok(StatusCode::OK, tokens.into())
}

/// This route needs no authentication beyond knowing the token.
pub(super) async fn show(
    State(aggregate): App,
    PathParams(secret): PathParams<String>,
) -> ApiResult {
    let token = aggregate.authority.token(&secret)?;
    let mut entry = json!({"user": token.user.name(), "created": format_time(token.created)});
    if let Some(last) = token.last_used {
        entry["last"] = format_time(last).into();
    }
    let running = aggregate.pools.vms_of_token(&token)?;
    if !running.is_empty() {
        entry["vms"] = json!({"running": running});
    }
    ok(StatusCode::OK, json!({secret: entry}))
}

pub(super) async fn remove(
    State(aggregate): App,
    caller: Caller,
    PathParams(secret): PathParams<String>,
) -> ApiResult {
    aggregate.authority.remove_token(&caller, &secret).await?;
    ok(StatusCode::OK, json!({}))
}
