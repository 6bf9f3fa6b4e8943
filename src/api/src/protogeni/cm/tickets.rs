//! The calls that issue or consume a ticket.

use tessera_aggregate::access::Permit;
use tessera_aggregate::{Error, Missing, Reserved};
use tessera_model::slice::Selection;
use tessera_model::urn::Urn;
use tessera_trust::Control;

use super::slivers::credential_and_manifest;
use crate::protogeni::codes::Failure;
use crate::protogeni::{ApiResult, Context, keys, success, success_with};
use crate::xmlrpc::Code;

pub(super) async fn get_ticket(cx: &Context<'_>) -> ApiResult {
    let permit = cx.slice_permit()?;
    ticket(
        cx,
        &permit,
        &cx.aggregate
            .slices
            .get_ticket(&permit, cx.request()?, cx.effect()?)
            .await?,
    )
}

pub(super) async fn update_ticket(cx: &Context<'_>) -> ApiResult {
    let (permit, old) = (cx.slice_permit()?, cx.args.require("ticket")?.text()?);
    ticket(
        cx,
        &permit,
        &cx.aggregate
            .slices
            .update_ticket(&permit, &old, cx.request()?, cx.effect()?)
            .await?,
    )
}

pub(super) async fn update_sliver(cx: &Context<'_>) -> ApiResult {
    let permit = top_sliver_permit(cx).map_err(|failure| match failure.code {
        Code::SearchFailed => Failure {
            code: Code::BadArgs,
            ..failure
        },
        _ => failure,
    })?;
    let updated = cx
        .aggregate
        .slices
        .update_sliver(&permit, cx.request()?, cx.effect()?)
        .await;
    ticket(
        cx,
        &permit,
        &updated.map_err(Failure::missing_slice_as_bad_args)?,
    )
}

pub(super) async fn redeem_ticket(cx: &Context<'_>) -> ApiResult {
    let (permit, ticket) = (cx.slice_permit()?, cx.args.require("ticket")?.text()?);
    let accounts = keys::read(cx.args, permit.user())?;
    let redeemed = cx
        .aggregate
        .slices
        .redeem_ticket(&permit, &ticket, accounts, cx.effect()?)
        .await;
    credential_and_manifest(
        cx,
        &permit,
        &*redeemed.map_err(Failure::missing_slice_as_bad_args)?,
        &[],
    )
}

pub(super) async fn release_ticket(cx: &Context<'_>) -> ApiResult {
    let (permit, ticket) = (cx.slice_permit()?, cx.args.require("ticket")?.text()?);
    cx.aggregate
        .slices
        .release_ticket(&permit, &ticket, cx.effect()?)
        .await?;
    success(0)
}

pub(super) async fn delete_sliver(cx: &Context<'_>) -> ApiResult {
    let permit = top_sliver_permit(cx)?;
    let slice = cx
        .aggregate
        .slices
        .return_to_ticket(&permit, cx.effect()?)
        .await?;
    success(cx.aggregate.slices.ticket_document(&permit, &slice)?)
}

fn ticket(cx: &Context<'_>, permit: &Permit<Control>, reserved: &Reserved) -> ApiResult {
    success_with(
        cx.aggregate
            .slices
            .ticket_document(permit, &reserved.slice)?,
        &reserved.warnings,
    )
}

/// Returns a permit for the calls that act on a slice's whole sliver. A single node is refused.
fn top_sliver_permit(cx: &Context<'_>) -> Result<Permit<Control>, Failure> {
    let arg = cx.args.require("sliver_urn")?;
    let urn: Urn = arg.parse()?;
    match cx
        .aggregate
        .authority
        .permit_for(&cx.presented()?, std::slice::from_ref(&urn))?
    {
        _ if !urn.is("sliver") => Err(Error::from(Missing::Sliver(urn.into())).into()),
        (permit, Selection::All) => Ok(permit),
        _ => Err(arg
            .invalid("it names one node or link: give the `sliver_urn` from Resolve of the slice")
            .into()),
    }
}
