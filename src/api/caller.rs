//! Who is calling: the one place where a request's origin becomes a peer or a principal.

use super::Origin;
use crate::aggregate::access::Principal;
use crate::aggregate::{Aggregate, Denied, Result};
use crate::trust::Peer;

/// The holder of the client certificate, from any trusted federation.
pub(super) fn peer(aggregate: &Aggregate, origin: Option<&Origin>) -> Result<Peer> {
    match origin {
        Some(Origin::Network {
            address,
            certificates,
        }) if !certificates.is_empty() => aggregate.authenticate(certificates).inspect_err(
            |error| tracing::info!(%address, reason = ?error.to_string(), "refused a client"),
        ),
        _ => Err(Denied::Anonymous.into()),
    }
}

/// The enrolled user, or the operator, behind a request to a JSON API.
pub(super) fn principal(aggregate: &Aggregate, origin: Option<&Origin>) -> Result<Principal> {
    match origin {
        Some(Origin::Operator) => Ok(aggregate.operator()),
        _ => aggregate.principal(&peer(aggregate, origin)?),
    }
}
