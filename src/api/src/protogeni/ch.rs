//! The built-in Clearinghouse, whose federation is this one site.

use serde_json::json;

use super::{ApiResult, Context, success};
use crate::{CH_PATH, CM_PATH, SA_PATH};

pub(super) fn call(cx: &Context<'_>, method: &str) -> Option<ApiResult> {
    Some(match method {
        "GetVersion" => get_version(cx),
        "GetCredential" => get_credential(cx),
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
