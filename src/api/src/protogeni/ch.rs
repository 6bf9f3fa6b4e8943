//! The built-in Clearinghouse, whose federation is this one site.

use serde_json::{Value as Json, json};
use tessera_aggregate::Authority;
use tessera_model::urn::Urn;
use uuid::Uuid;

use super::{ApiResult, Context, sa, success};
use crate::{CH_PATH, CM_PATH, SA_PATH};

pub(super) fn call(cx: &Context<'_>, method: &str) -> Option<ApiResult> {
    Some(match method {
        "GetVersion" => get_version(cx),
        "GetCredential" => get_credential(cx),
        "List" => list(cx),
        "ListComponents" => list_components(cx),
        "WhoAmI" => who_am_i(cx),
        _ => return None,
    })
}

fn get_version(cx: &Context<'_>) -> ApiResult {
    let (urn, address) = (
        cx.aggregate.authority.certificates().clearinghouse.urn(),
        cx.aggregate.site.address(),
    );
    success(json!({
        "api": 1,
        "urn": urn,
        "hrn": urn.hrn(),
        "url": address.url(CH_PATH),
        "interface": "registry",
        "hostname": address.hostname,
        "code_tag": env!("CARGO_PKG_VERSION"),
        "peers": {cx.aggregate.site.urn().to_string(): address.url(CM_PATH)},
    }))
}

fn get_credential(cx: &Context<'_>) -> ApiResult {
    success(cx.aggregate.authority.self_credential(
        &cx.peer,
        cx.aggregate.authority.certificates().clearinghouse,
    )?)
}

/// Lists what the Common Federation API shows an enrolled user: all users, and their own slices.
fn list(cx: &Context<'_>) -> ApiResult {
    let (caller, kind) = (sa::caller(cx)?, cx.args.require("type")?);
    let authority = &cx.aggregate.authority;
    let entry = |urn: &Urn, uuid: Option<Uuid>, gid: String| {
        let uuid = uuid.map(|uuid| uuid.to_string()).unwrap_or_default();
        json!({"urn": urn, "hrn": urn.hrn(), "uuid": uuid, "gid": gid})
    };
    let stored =
        |urn: &Urn, uuid, pem: &str| Authority::gid(pem).map(|gid| entry(urn, Some(uuid), gid));
    let entries: Result<Vec<Json>, _> = match kind.text()?.to_ascii_lowercase().as_str() {
        "users" => (authority.members(&caller)?.iter())
            .map(|user| stored(&user.urn, user.uuid, &user.certificate))
            .collect(),
        "slices" => (authority.registrations_of(&caller, caller.urn())?.iter())
            .map(|slice| stored(&slice.urn, slice.uuid, &slice.certificate))
            .collect(),
        "authorities" => {
            let site = authority.certificates();
            let chains = [site.slice_authority, site.aggregate, site.clearinghouse];
            let leaves = chains.iter().map(|chain| chain.leaf());
            Ok(leaves
                .map(|it| entry(it.urn(), it.uuid(), it.gid()))
                .collect())
        }
        _ => return Err(kind.invalid("ask for users, slices or authorities").into()),
    };
    success(entries?)
}

fn list_components(cx: &Context<'_>) -> ApiResult {
    cx.aggregate.authority.any_grant(&cx.presented()?)?;
    let manager = cx.aggregate.authority.certificates().aggregate;
    success(json!([{
        "urn": manager.urn(),
        "hrn": manager.urn().hrn(),
        "url": cx.aggregate.site.address().url(CM_PATH),
        "gid": manager.leaf().gid(),
    }]))
}

/// `sa_url` is empty for a user from another site, whose Slice Authority's address is unknown here.
fn who_am_i(cx: &Context<'_>) -> ApiResult {
    let url = if cx.peer.is_local() {
        cx.aggregate.site.address().url(SA_PATH)
    } else {
        String::new()
    };
    success(
        json!({"urn": cx.peer.urn(), "sa_urn": cx.peer.urn().sibling("authority", "sa"), "sa_url": url}),
    )
}
