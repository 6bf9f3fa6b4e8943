//! API tokens: the caller's own, or under `/users/{name}` those of a named user.

use axum::Json;
use axum::extract::{Path, State};
use tessera_aggregate::TokenInfo;

use super::{ApiResult, App, Body, Caller, wire};

type Owner = Option<Path<String>>;

pub(super) async fn list(
    State(aggregate): App,
    caller: Caller,
    owner: Owner,
) -> ApiResult<Vec<wire::Token>> {
    let tokens = aggregate.authority.tokens(&caller, name(&owner))?;
    Ok(Json(tokens.into_iter().map(describe).collect()))
}

pub(super) async fn add(
    State(aggregate): App,
    caller: Caller,
    owner: Owner,
    body: Body,
) -> ApiResult<wire::Token> {
    let wire::NewToken { label } = body.json()?;
    let mut token = aggregate
        .authority
        .add_token(&caller, name(&owner), &label)
        .await?;
    Ok(Json(wire::Token {
        token: token.secret.take(),
        ..describe(token)
    }))
}

pub(super) async fn remove(
    State(aggregate): App,
    caller: Caller,
    Path(id): Path<String>,
) -> ApiResult<wire::Token> {
    Ok(Json(describe(
        aggregate.authority.remove_token(&caller, &id).await?,
    )))
}

fn name(owner: &Owner) -> Option<&str> {
    owner.as_ref().map(|name| name.as_str())
}

fn describe(token: TokenInfo) -> wire::Token {
    wire::Token {
        id: token.id.to_string(),
        token: None,
        user: token.user.name().to_owned(),
        label: token.label,
        created: token.created,
        last_used: token.last_used,
    }
}
