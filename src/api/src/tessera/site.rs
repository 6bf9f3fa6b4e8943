//! The site's description, and the export of its records for a backup.

use axum::Json;
use axum::extract::State;
use tessera_store::RawRecord;

use super::{ApiResult, App, Caller, wire};

pub(super) async fn show(State(aggregate): App, caller: Caller) -> Json<wire::Site> {
    let (address, notices) = (aggregate.site.address(), aggregate.site.notices());
    let for_labs = notices.iter().filter(|it| it.affects_labs);
    Json(wire::Site {
        authority: aggregate.authority.name().to_owned(),
        aggregate: aggregate.site.urn().clone(),
        hostname: address.hostname.clone(),
        local_url: address.local_url(),
        listen: Some(address.listen),
        gateway_listen: Some(aggregate.site.settings().gateway_address()),
        is_admin: caller.admin().is_ok(),
        lab_notices: for_labs.map(|it| it.text.clone()).collect(),
        notices: notices.into_iter().map(|it| it.text).collect(),
        url: address.url(""),
        root: aggregate.authority.root_pem(),
        jump_port: Some(aggregate.site.settings().gateway.jump_port).filter(|port| *port != 0),
        features: [wire::START_OPTIONS, wire::CLUSTER_PROBE]
            .map(str::to_owned)
            .into(),
        domain: aggregate.site.domain(),
        host_key: address.host_key(),
        host_keys: address.host_keys.clone(),
        slice_days: aggregate.site.settings().leases.slice().num_days(),
    })
}

pub(super) async fn records(State(aggregate): App, caller: Caller) -> ApiResult<Vec<RawRecord>> {
    Ok(Json(aggregate.site.export(&caller.as_operator()?)?))
}
