//! Authentication: the one place where a request becomes a peer or a principal.

use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

use axum::extract::{FromRequestParts, OptionalFromRequestParts};
use axum::http::request::Parts;
use axum::http::{HeaderValue, header};
use axum::response::IntoResponse;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;
use tessera_aggregate::access::Principal;
use tessera_aggregate::{Aggregate, Denied, Error, Result, Secret};
use tessera_model::urn::Urn;
use tessera_support::telemetry::call;
use tessera_trust::Peer;

use super::Origin;

pub(super) const TOKEN_HEADER: &str = "x-auth-token";

/// Extracts the [`Principal`] of a request to a JSON API, or rejects it with that API's error `R`.
///
/// As an `Option`, it is `None` for a request without credentials. A wrong secret is still refused.
pub(super) struct Caller<R>(Principal, PhantomData<fn() -> R>);

/// Authenticates the client certificate, which may be from any trusted federation.
pub(super) fn peer(aggregate: &Aggregate, origin: Option<&Origin>) -> Result<Peer> {
    match origin {
        Some(Origin::Network {
            address,
            certificates,
        }) if !certificates.is_empty() => aggregate
            .authority
            .authenticate(certificates)
            .inspect(|peer| note_actor(peer.urn()))
            .inspect_err(
                |error| tracing::info!(%address, reason = ?error.to_string(), "refused a client"),
            ),
        _ => Err(Denied::Anonymous.into()),
    }
}

/// Authenticates the enrolled user, or the operator, who sent a request to a JSON API.
pub(super) async fn principal(aggregate: &Aggregate, request: &Parts) -> Result<Principal> {
    let principal = identify(aggregate, request).await?;
    note_actor(principal.urn());
    Ok(principal)
}

/// Uses the first credential present: HTTP Basic, `X-AUTH-TOKEN`, then the client certificate.
async fn identify(aggregate: &Aggregate, request: &Parts) -> Result<Principal> {
    let origin = request.extensions.get();
    let (from, certificates) = match origin {
        Some(Origin::Operator(operator)) => return Ok(operator.clone()),
        Some(Origin::Network {
            address,
            certificates,
        }) => (address.ip(), certificates),
        None => return Err(Denied::SignedOut.into()),
    };
    let header_value = |name: &str| request.headers.get(name).filter(|value| !value.is_empty());
    if let Some(value) = header_value(header::AUTHORIZATION.as_str()) {
        let (user, secret) = &parse_basic(value).ok_or(Denied::NotBasic)?;
        aggregate
            .authority
            .sign_in(Secret::Named { user, secret }, from)
            .await
    } else if let Some(value) = header_value(TOKEN_HEADER) {
        let token = value.to_str().unwrap_or_default();
        aggregate
            .authority
            .sign_in(Secret::Token(token), from)
            .await
    } else if certificates.is_empty() {
        Err(Denied::SignedOut.into())
    } else {
        aggregate.authority.principal(&peer(aggregate, origin)?)
    }
}

impl<R> Deref for Caller<R> {
    type Target = Principal;

    fn deref(&self) -> &Principal {
        &self.0
    }
}

impl<R: From<Error> + IntoResponse> FromRequestParts<Arc<Aggregate>> for Caller<R> {
    type Rejection = R;

    async fn from_request_parts(
        request: &mut Parts,
        aggregate: &Arc<Aggregate>,
    ) -> Result<Self, R> {
        Ok(Self(principal(aggregate, request).await?, PhantomData))
    }
}

impl<R: From<Error> + IntoResponse> OptionalFromRequestParts<Arc<Aggregate>> for Caller<R> {
    type Rejection = R;

    async fn from_request_parts(
        request: &mut Parts,
        aggregate: &Arc<Aggregate>,
    ) -> Result<Option<Self>, R> {
        match principal(aggregate, request).await {
            Err(Error::Denied(Denied::SignedOut)) => Ok(None),
            found => Ok(Some(Self(found?, PhantomData))),
        }
    }
}

fn note_actor(actor: &Urn) {
    call::record(|call| call.actor = Some(actor.clone()));
}

/// Parses the user name and secret in an `Authorization` header.
fn parse_basic(value: &HeaderValue) -> Option<(String, String)> {
    let (scheme, encoded) = value.to_str().ok()?.split_once(' ')?;
    let pair = STANDARD_PAD_INDIFFERENT.decode(encoded.trim()).ok()?;
    let (user, secret) = str::from_utf8(&pair).ok()?.split_once(':')?;
    // No secret ends in white space, but a script that reads one from a file may keep the newline.
    scheme
        .eq_ignore_ascii_case("basic")
        .then(|| (user.to_owned(), secret.trim_end().to_owned()))
}
