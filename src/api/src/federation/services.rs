//! The registry, which lists this site's services and their URLs. Any trusted peer may query it.

use serde_json::{Value as Json, json};
use tessera_aggregate::Aggregate;
use tessera_model::urn::Urn;

use super::ApiResult;
use super::query::Query;
use crate::xmlrpc::{Arg, ArgError, Members, Value, credentials};
use crate::{AM_PATH, FEDERATION_PATH};

const SLICE_AUTHORITY: &str = "SLICE_AUTHORITY";
const MEMBER_AUTHORITY: &str = "MEMBER_AUTHORITY";
const AGGREGATE_MANAGER: &str = "AGGREGATE_MANAGER";

/// Handles a registry call, or returns `None` for any other method.
pub(super) fn call(aggregate: &Aggregate, method: &str, params: &[Value]) -> Option<ApiResult> {
    let list = |kind, position| lookup(aggregate, kind, Arg::at(params, position, "options"));
    Some(match (method, params) {
        ("get_version", _) => Ok(version(aggregate)),
        ("get_trust_roots", _) => Ok(json!([aggregate.authority.root_pem()])),
        ("lookup", [Value::String(kind), ..]) if kind == "SERVICE" => list(None, 2),
        ("lookup_slice_authorities", _) => list(Some(SLICE_AUTHORITY), 0),
        ("lookup_member_authorities", _) => list(Some(MEMBER_AUTHORITY), 0),
        ("lookup_aggregates", _) => list(Some(AGGREGATE_MANAGER), 0),
        ("lookup_authorities_for_urns", _) => authorities_for(aggregate, params),
        _ => return None,
    })
}

fn version(aggregate: &Aggregate) -> Json {
    json!({
        "VERSION": "2",
        "URN": aggregate.authority.certificates().slice_authority.urn(),
        "IMPLEMENTATION": {"code_version": env!("CARGO_PKG_VERSION")},
        "SERVICES": ["SERVICE", "SLICE", "SLICE_MEMBER", "SLIVER_INFO", "MEMBER", "KEY"],
        "SERVICE_TYPES": [SLICE_AUTHORITY, MEMBER_AUTHORITY, AGGREGATE_MANAGER],
        "CREDENTIAL_TYPES": credentials::types("type", "version"),
        "ROLES": ["LEAD", "MEMBER"],
        "API_VERSIONS": {"2": aggregate.site.address().url(FEDERATION_PATH)},
    })
}

/// Maps each URN in this authority's namespace to the authority's URL, and leaves out the others.
fn authorities_for(aggregate: &Aggregate, params: &[Value]) -> ApiResult {
    let urns = Arg::at(params, 0, "urns").ok_or(ArgError::Missing("urns"))?;
    let authority = aggregate.authority.certificates().slice_authority.urn();
    let url = aggregate.site.address().url(FEDERATION_PATH);
    let urns = urns.parse_items::<Urn>()?.into_iter();
    let ours = urns.filter(|urn| authority.is_authority_over(urn));
    Ok(ours.map(|urn| (urn.to_string(), url.clone())).collect())
}

fn lookup(aggregate: &Aggregate, only: Option<&str>, options: Option<Arg<'_>>) -> ApiResult {
    let fields = ["SERVICE_URN", "SERVICE_URL", "SERVICE_TYPE"];
    let query = Query::read(Members::of(options)?, &fields)?;
    let site = aggregate.authority.certificates();
    let services = [
        (SLICE_AUTHORITY, site.slice_authority, FEDERATION_PATH),
        (MEMBER_AUTHORITY, site.slice_authority, FEDERATION_PATH),
        (AGGREGATE_MANAGER, site.aggregate, AM_PATH),
    ];
    let records = services
        .into_iter()
        .filter(|(kind, ..)| only.is_none_or(|only| only == *kind))
        .filter_map(|(kind, signer, path)| {
            query.apply(json!({
                "SERVICE_TYPE": kind,
                "SERVICE_URN": signer.urn(),
                "SERVICE_NAME": signer.urn().hrn(),
                "SERVICE_URL": aggregate.site.address().url(path),
                "SERVICE_CERT": signer.to_pem(),
            }))
        });
    Ok(records.collect())
}
