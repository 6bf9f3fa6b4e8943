//! Trusted roots and CRLs, the Clearinghouse's identity, and credential inspection.

use axum::Json;
use axum::extract::{Path, State};
use tessera_aggregate::Error;
use tessera_trust::Entry;

use super::upload::decode_file;
use super::{ApiResult, App, Body, Caller, wire};

pub(super) async fn list(
    State(aggregate): App,
    caller: Caller,
) -> ApiResult<Vec<wire::TrustEntry>> {
    Ok(trusted(aggregate.authority.trusted(&caller.admin()?)?))
}

pub(super) async fn add(
    State(aggregate): App,
    caller: Caller,
    body: Body,
) -> ApiResult<Vec<wire::TrustEntry>> {
    Ok(trusted(
        aggregate
            .authority
            .add_trust(&caller.admin()?, &decode_file(&body)?)?,
    ))
}

pub(super) async fn remove(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
) -> ApiResult<Vec<wire::TrustEntry>> {
    Ok(trusted(
        aggregate.authority.remove_trust(&caller.admin()?, &name)?,
    ))
}

pub(super) async fn clearinghouse(
    State(aggregate): App,
    caller: Caller,
) -> ApiResult<wire::Identity> {
    Ok(Json(
        aggregate
            .authority
            .clearinghouse_identity(&caller.admin()?)?
            .into(),
    ))
}

pub(super) async fn inspect(
    State(aggregate): App,
    caller: Caller,
    body: Body,
) -> ApiResult<wire::Inspection> {
    let document = tessera_rspec::decode(&decode_file(&body)?).map_err(Error::from)?;
    let report = aggregate.authority.inspect_credential(&caller, &document);
    let details = serde_json::to_value(&report).map_err(Error::internal)?;
    Ok(Json(wire::Inspection {
        accepted: report.is_accepted(),
        text: report.to_string(),
        details,
    }))
}

fn trusted(entries: Vec<Entry>) -> Json<Vec<wire::TrustEntry>> {
    let describe = |entry: Entry| {
        let fingerprint = entry.fingerprint().to_string();
        let (kind, authority, until, note) = match entry {
            Entry::Root {
                urn,
                expires,
                weakness,
                ..
            } => {
                let note = weakness
                    .map(|flaw| format!("weak ({flaw}): needs trust.allow_weak_certificates"));
                ("root", Some(urn), Some(expires), note.unwrap_or_default())
            }
            Entry::Crl {
                root,
                revoked,
                next_update,
                ..
            } => ("crl", root, next_update, format!("revokes {revoked}")),
        };
        wire::TrustEntry {
            kind: kind.to_owned(),
            fingerprint,
            authority,
            until,
            note,
        }
    };
    Json(entries.into_iter().map(describe).collect())
}
