//! Members and their SSH keys. Private keys are never held, so none is ever returned.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value as Json, json};
use tessera_aggregate::Result;
use tessera_model::ssh_key::{self, SshKey};
use tessera_model::urn::Urn;
use tessera_model::user::User;

use super::query::{Query, found};
use super::{ApiResult, Context};

const MEMBER_FIELDS: [&str; 6] = [
    "MEMBER_URN",
    "MEMBER_UID",
    "MEMBER_USERNAME",
    "MEMBER_EMAIL",
    "MEMBER_FIRSTNAME",
    "MEMBER_LASTNAME",
];
const KEY_FIELDS: [&str; 4] = ["KEY_MEMBER", "KEY_ID", "KEY_TYPE", "KEY_PUBLIC"];

/// Users are enrolled by login name alone, so their other names are empty.
pub(super) fn lookup(cx: &Context<'_>) -> ApiResult {
    let query = Query::read(cx.options, &MEMBER_FIELDS)?;
    let users = candidates(cx, &query, "MEMBER_URN")?;
    Ok(query.select(users.into_iter().map(|(asked, user)| {
        let record = json!({
            "MEMBER_URN": user.urn,
            "MEMBER_UID": user.uuid,
            "MEMBER_USERNAME": user.urn.name(),
            "MEMBER_EMAIL": user.email,
            "MEMBER_FIRSTNAME": "",
            "MEMBER_LASTNAME": "",
        });
        (asked, record)
    })))
}

pub(super) fn lookup_keys(cx: &Context<'_>) -> ApiResult {
    let query = Query::read(cx.options, &KEY_FIELDS)?;
    let users = candidates(cx, &query, "KEY_MEMBER")?;
    Ok(query.select(users.iter().flat_map(|(_, user)| {
        let entry = |key| (key_id(&user.urn, &key), key_record(&user.urn, &key));
        ssh_key::usable(&user.keys).into_iter().map(entry)
    })))
}

/// Returns version 1's format, in which each member's keys are an array.
pub(super) fn lookup_keys_by_member(cx: &Context<'_>) -> ApiResult {
    let query = Query::read(cx.options, &KEY_FIELDS)?;
    let users = candidates(cx, &query, "KEY_MEMBER")?;
    let entries = users.into_iter().map(|(asked, user)| {
        let usable = ssh_key::usable(&user.keys);
        let records = usable.iter().map(|key| key_record(&user.urn, key));
        let keys: Json = records.filter_map(|record| query.apply(record)).collect();
        (asked, keys)
    });
    Ok(entries.collect())
}

/// `KEY_PUBLIC` may hold several keys. The reply has room for one, and describes the first.
pub(super) async fn create_key(cx: &Context<'_>) -> ApiResult {
    let fields = cx.fields()?;
    let owner = fields.parse("KEY_MEMBER")?;
    let owner = owner.as_ref().unwrap_or(cx.caller.urn());
    let file = fields.require("KEY_PUBLIC")?;
    let keys = ssh_key::read(&[file.text()?]).map_err(|error| file.invalid(error))?;
    let record = json!(keys.first().map(|key| key_record(cx.caller.urn(), key)));
    cx.aggregate
        .authority
        .add_keys(&cx.caller, owner, keys)
        .await?;
    Ok(record)
}

pub(super) async fn delete_key(cx: &Context<'_>) -> ApiResult {
    let arg = cx.subject()?;
    let id = arg.text()?;
    let mut own = cx.caller.user().into_iter().flat_map(|user| &user.keys);
    let key = own.find(|key| key_id(cx.caller.urn(), key) == id);
    let key = key.ok_or_else(|| arg.invalid("give the KEY_ID of one of your own keys"))?;
    cx.aggregate.authority.remove_key(&cx.caller, key).await?;
    Ok(json!(true))
}

/// Returns the users that `field` names, or else all users, each with the URN as it was requested.
fn candidates(cx: &Context<'_>, query: &Query, field: &str) -> Result<Vec<(String, Arc<User>)>> {
    let Some(urns) = query.urns(field) else {
        let all = cx.aggregate.authority.members(&cx.caller)?.into_iter();
        return Ok(all.map(|user| (user.urn.to_string(), user)).collect());
    };
    let mut users = Vec::new();
    for asked in urns.iter().map(Urn::to_string) {
        let user = found(cx.aggregate.authority.user(&cx.caller, &asked))?;
        users.extend(user.map(|user| (asked, user)));
    }
    Ok(users)
}

fn key_record(owner: &Urn, key: &SshKey) -> Json {
    json!({
        "KEY_ID": key_id(owner, key),
        "KEY_MEMBER": owner,
        "KEY_TYPE": "openssh",
        "KEY_PUBLIC": key.as_str(),
        "KEY_DESCRIPTION": key.comment(),
    })
}

/// Two users may have the same key, so the id has the owner's name as well as the fingerprint.
fn key_id(owner: &Urn, key: &SshKey) -> String {
    let fingerprint = URL_SAFE_NO_PAD.encode(openssl::sha::sha256(&key.blob()));
    format!("{}-{fingerprint}", owner.name())
}
