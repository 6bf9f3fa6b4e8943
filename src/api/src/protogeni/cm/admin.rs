//! The calls reserved for the Clearinghouse: current usage, ticket history and the emergency stop.

use serde_json::{Value as Json, json};
use tessera_model::history::TicketEnd;
use tessera_model::slice::Slice;
use tessera_model::sliver::Stage;
use tessera_model::time;

use crate::protogeni::{ApiResult, Context, success};

pub(super) async fn shutdown(cx: &Context<'_>) -> ApiResult {
    let slice = cx.args.require("slice_urn")?.parse()?;
    cx.aggregate
        .slices
        .shut_down(
            &cx.presented()?,
            &slice,
            cx.args.flag("clear")?,
            cx.effect()?,
        )
        .await?;
    success(0)
}

pub(super) fn list_usage(cx: &Context<'_>) -> ApiResult {
    let slices = cx
        .aggregate
        .slices
        .all_slices(&cx.aggregate.authority.clearinghouse(&cx.presented()?)?)?;
    success(
        slices
            .iter()
            .filter(|slice| slice.top.is_some())
            .map(|slice| usage(cx, slice))
            .collect::<Json>(),
    )
}

pub(super) fn list_history(cx: &Context<'_>) -> ApiResult {
    let records = cx
        .aggregate
        .site
        .ticket_history(&cx.aggregate.authority.clearinghouse(&cx.presented()?)?)?;
    let history = records.iter().map(|record| {
        let when = |how| record.ended(how).map(time::format).unwrap_or_default();
        json!({
            "owner_hrn": record.holder.hrn(),
            "owner_urn": record.holder,
            "slice_hrn": record.slice.hrn(),
            "slice_urn": record.slice,
            "created": time::format(record.issued),
            "redeemed": when(TicketEnd::Redeemed),
            "expired": when(TicketEnd::Expired),
            "released": when(TicketEnd::Released),
            "rspec": record.rspec.as_deref().unwrap_or_default(),
        })
    });
    success(history.collect::<Json>())
}

/// Nodes have no certificates of their own here, so `sliver_gid` is empty.
fn usage(cx: &Context<'_>, slice: &Slice) -> Json {
    let slivers = slice.nodes(Stage::Held).map(|(sliver, node)| {
        let (urn, component) = (
            cx.aggregate.site.sliver_urn(sliver.id),
            cx.aggregate.site.component_urn(&node.component),
        );
        json!({
            "client_id": sliver.name(),
            "sliver_hrn": urn.hrn(),
            "sliver_urn": urn,
            "sliver_gid": "",
            "component_hrn": component.hrn(),
            "component_urn": component,
        })
    });
    json!({
        "slice_urn": slice.urn,
        "slice_hrn": slice.urn.hrn(),
        "slice_gid": slice.certificate.as_deref().unwrap_or_default(),
        "slivers": slivers.collect::<Json>(),
    })
}
