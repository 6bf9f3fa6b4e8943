//! The site itself, and whom it trusts.

use axum::Json;
use axum::extract::{Path, State};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tessera_aggregate::Error;
use tessera_store::RawRecord;
use tessera_trust::{Entry, Identity};

use super::{ApiResult, App, Body, Caller, Problem, wire};

pub(super) async fn show(State(aggregate): App, caller: Caller) -> Json<wire::Site> {
    let address = aggregate.site.address();
    Json(wire::Site {
        authority: aggregate.authority.name().to_owned(),
        aggregate: aggregate.site.urn().clone(),
        hostname: address.hostname.clone(),
        local_url: address.local_url(),
        is_admin: caller.admin().is_ok(),
        notices: aggregate.site.notices().to_vec(),
        url: address.url(""),
        root: aggregate.authority.root_pem(),
        jump_port: Some(aggregate.site.settings().gateway.jump_port).filter(|port| *port != 0),
        features: vec![wire::START_OPTIONS.to_owned()],
        domain: aggregate.site.domain(),
        host_key: address.host_key.clone(),
        slice_days: aggregate.site.settings().leases.slice().num_days(),
    })
}

pub(super) async fn records(State(aggregate): App, caller: Caller) -> ApiResult<Vec<RawRecord>> {
    Ok(Json(aggregate.site.export(&caller.as_operator()?)?))
}

pub(super) async fn list_trust(
    State(aggregate): App,
    caller: Caller,
) -> ApiResult<Vec<wire::Trusted>> {
    Ok(trusted(aggregate.authority.trusted(&caller.admin()?)?))
}

pub(super) async fn add_trust(
    State(aggregate): App,
    caller: Caller,
    body: Body,
) -> ApiResult<Vec<wire::Trusted>> {
    Ok(trusted(
        aggregate
            .authority
            .add_trust(&caller.admin()?, &decode_file(&body)?)?,
    ))
}

pub(super) async fn remove_trust(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
) -> ApiResult<Vec<wire::Trusted>> {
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

impl From<Identity> for wire::Identity {
    fn from(identity: Identity) -> Self {
        Self {
            certificate: identity.chain.to_pem(),
            key: identity.key_pem,
        }
    }
}

/// Decodes the file in a request's body.
fn decode_file(body: &Body) -> Result<Vec<u8>, Problem> {
    from_base64(&body.json::<wire::File>()?.base64)
}

pub(super) fn from_base64(text: &str) -> Result<Vec<u8>, Problem> {
    let decoded = STANDARD.decode(text);
    decoded.map_err(|error| Problem::bad_request(format_args!("`base64` is not base64: {error}")))
}

fn trusted(entries: Vec<Entry>) -> Json<Vec<wire::Trusted>> {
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
        wire::Trusted {
            kind: kind.to_owned(),
            fingerprint,
            authority,
            until,
            note,
        }
    };
    Json(entries.into_iter().map(describe).collect())
}
