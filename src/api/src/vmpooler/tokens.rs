//! Tokens, which are the same ones as in the other JSON APIs.

use axum::extract::State;
use axum::http::StatusCode;
use serde_json::{Map, json};

use super::{Answer, App, Caller, Refusal, Segments, ok, stamp};

pub(super) async fn add(State(aggregate): App, caller: Caller) -> Answer {
    ok(
        StatusCode::OK,
        json!({"token": aggregate.authority.add_token(&caller, None, "vmpooler").await?.secret}),
    )
}

pub(super) async fn list(State(aggregate): App, caller: Caller) -> Answer {
    let own = aggregate
        .authority
        .tokens(&caller, None)?
        .into_iter()
        .filter(|token| token.user == *caller.urn());
    let entries = own.filter_map(|token| {
        let last = token.last_used.map_or_else(|| "never".to_owned(), stamp);
        Some((
            token.secret?,
            json!({"created": stamp(token.created), "last": last}),
        ))
    });
    let tokens: Map<_, _> = entries.collect();
    if tokens.is_empty() {
        return Err(Refusal::new(
            StatusCode::NOT_FOUND,
            "you have no tokens: POST here to get one",
        ));
    }
    ok(StatusCode::OK, tokens.into())
}

/// Knowing the token is all the proof that this needs.
pub(super) async fn show(State(aggregate): App, Segments(secret): Segments<String>) -> Answer {
    let token = aggregate.authority.token(&secret)?;
    let mut entry = json!({"user": token.user.name(), "created": stamp(token.created)});
    if let Some(last) = token.last_used {
        entry["last"] = stamp(last).into();
    }
    let running = aggregate.pools.vms_under(&token)?;
    if !running.is_empty() {
        entry["vms"] = json!({"running": running});
    }
    ok(StatusCode::OK, json!({secret: entry}))
}

pub(super) async fn remove(
    State(aggregate): App,
    caller: Caller,
    Segments(secret): Segments<String>,
) -> Answer {
    aggregate.authority.remove_token(&caller, &secret).await?;
    ok(StatusCode::OK, json!({}))
}
