//! The site itself, and whom it trusts.

use axum::Json;
use axum::extract::{Path, State};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tessera_aggregate::Error;
use tessera_store::RawRecord;
use tessera_trust::{Entry, Identity};

use super::{Answer, App, Body, Caller, Problem, wire};

pub(super) async fn show(State(aggregate): App, caller: Caller) -> Json<wire::Site> {
    let (root, address) = (aggregate.site().root(), aggregate.address());
    Json(wire::Site {
        authority: root.urn().authority().to_owned(),
        aggregate: aggregate.urn().clone(),
        hostname: address.hostname.clone(),
        local_url: address.local_url(),
        is_admin: caller.is_admin(),
        notices: aggregate.notices().to_vec(),
        url: address.url(""),
        root: root.to_pem(),
        jump_port: Some(aggregate.settings().gateway.jump_port).filter(|port| *port != 0),
        domain: aggregate.domain(),
        host_key: address.host_key.clone(),
        slice_days: aggregate.settings().leases.slice().num_days(),
    })
}

pub(super) async fn records(State(aggregate): App, caller: Caller) -> Answer<Vec<RawRecord>> {
    Ok(Json(aggregate.export(&caller)?))
}

pub(super) async fn list_trust(
    State(aggregate): App,
    caller: Caller,
) -> Answer<Vec<wire::Trusted>> {
    Ok(trusted(aggregate.trusted(&caller.admin()?)?))
}

pub(super) async fn add_trust(
    State(aggregate): App,
    caller: Caller,
    body: Body,
) -> Answer<Vec<wire::Trusted>> {
    Ok(trusted(
        aggregate.add_trust(&caller.admin()?, &contents(&body)?)?,
    ))
}

pub(super) async fn remove_trust(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
) -> Answer<Vec<wire::Trusted>> {
    Ok(trusted(aggregate.remove_trust(&caller.admin()?, &name)?))
}

pub(super) async fn clearinghouse(State(aggregate): App, caller: Caller) -> Answer<wire::Identity> {
    Ok(Json(
        aggregate.clearinghouse_identity(&caller.admin()?)?.into(),
    ))
}

pub(super) async fn inspect(
    State(aggregate): App,
    _: Caller,
    body: Body,
) -> Answer<wire::Inspection> {
    let document = tessera_rspec::decode(&contents(&body)?).map_err(Error::from)?;
    let report = aggregate.inspect_credential(&document);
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

/// The file that a body carries.
pub(super) fn contents(body: &Body) -> Result<Vec<u8>, Problem> {
    let decoded = STANDARD.decode(body.json::<wire::File>()?.base64);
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
