//! Records of where a slice has slivers.
//!
//! Clients report these to the authority. This one reads them from its own aggregate instead, so
//! they cannot go stale, and it keeps none about other aggregates.

use serde_json::json;
use tessera_model::time;
use tessera_model::urn::Urn;
use tessera_trust::Read;

use super::codes::Failure;
use super::query::{Query, found};
use super::{ApiResult, Context};
use crate::xmlrpc::ArgError;

const MATCH_FIELDS: [&str; 4] = [
    "SLIVER_INFO_URN",
    "SLIVER_INFO_SLICE_URN",
    "SLIVER_INFO_AGGREGATE_URN",
    "SLIVER_INFO_CREATOR_URN",
];

/// Acknowledges a report that a sliver was created, renewed or deleted.
pub(super) fn acknowledge(cx: &Context<'_>) -> ApiResult {
    let named = match cx.subject {
        Some(named) => named,
        None => cx.fields()?.require("SLIVER_INFO_URN")?,
    };
    if cx
        .aggregate
        .site
        .urn()
        .is_authority_over(&named.parse::<Urn>()?)
    {
        Ok(json!(true))
    } else {
        Err(Failure::not_implemented(
            "this authority knows only the slivers of its own aggregate: the others need no record",
        ))
    }
}

pub(super) fn lookup(cx: &Context<'_>) -> ApiResult {
    let query = Query::read(cx.options, &MATCH_FIELDS)?;
    let urns = query.urns("SLIVER_INFO_SLICE_URN");
    let mut records = Vec::new();
    for urn in urns.ok_or(ArgError::Missing("SLIVER_INFO_SLICE_URN"))? {
        let permit = cx.aggregate.authority.permit_as::<Read>(&cx.caller, &urn);
        let Some(slice) = found(permit.and_then(|permit| cx.aggregate.slices.slice(&permit)))?
        else {
            continue;
        };
        records.extend(slice.slivers.iter().map(|sliver| {
            let urn = cx.aggregate.site.sliver_urn(sliver.id);
            let record = json!({
                "SLIVER_INFO_URN": urn,
                "SLIVER_INFO_SLICE_URN": slice.urn,
                "SLIVER_INFO_AGGREGATE_URN": cx.aggregate.site.urn(),
                "SLIVER_INFO_CREATOR_URN": slice.owner,
                "SLIVER_INFO_CREATION": time::format(slice.created),
                "SLIVER_INFO_EXPIRATION": time::format(sliver.expires()),
            });
            (urn.to_string(), record)
        }));
    }
    Ok(query.select(records))
}
