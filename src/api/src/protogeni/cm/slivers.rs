//! The life cycle of a sliver, from CreateSliver to DeleteSlice.

use serde_json::json;
use tessera_aggregate::access::Permit;
use tessera_model::slice::{Action, Selection, Slice};
use tessera_trust::{Control, Read};

use crate::protogeni::codes::Failure;
use crate::protogeni::{ApiResult, Context, keys, success, success_with};
use crate::xmlrpc::ArgError;

pub(super) async fn create_sliver(cx: &Context<'_>) -> ApiResult {
    let permit = cx.slice_permit()?;
    let accounts = keys::read(cx.args, permit.user())?;
    let created = cx
        .aggregate
        .slices
        .create_sliver(&permit, cx.request()?, accounts, cx.effect()?)
        .await?;
    credential_and_manifest(cx, &permit, &created.slice, &created.warnings)
}

pub(super) fn get_sliver(cx: &Context<'_>) -> ApiResult {
    let permit = cx.slice_permit::<Read>()?;
    let slice = cx.aggregate.slices.slice(&permit)?;
    success(cx.aggregate.slices.sliver_credential(&permit, &slice)?)
}

pub(super) async fn renew_slice(cx: &Context<'_>) -> ApiResult {
    let asked = cx.args.time("valid_until")?.or(cx.args.time("expiration")?);
    cx.aggregate
        .slices
        .renew_slice(&cx.slice_permit()?, asked, cx.effect()?)
        .await
        .map_err(Failure::missing_slice_as_bad_args)?;
    success(0)
}

pub(super) async fn bind_to_slice(cx: &Context<'_>) -> ApiResult {
    let permit = cx.slice_permit()?;
    let accounts = keys::read(cx.args, permit.user())?;
    cx.aggregate
        .slices
        .bind(&permit, accounts, cx.effect()?)
        .await
        .map_err(Failure::missing_slice_as_bad_args)?;
    success(0)
}

pub(super) async fn act(cx: &Context<'_>, action: Action) -> ApiResult {
    let listed = cx.args.get("sliver_urns").or(cx.args.get("component_urns"));
    let (permit, selection) = match (cx.args.get("slice_urn"), listed) {
        (Some(_), _) => (cx.slice_permit()?, Selection::All),
        (None, Some(urns)) => cx
            .aggregate
            .authority
            .permit_for(&cx.presented()?, &urns.parse_items()?)?,
        (None, None) => return Err(ArgError::Missing("slice_urn` or `sliver_urns").into()),
    };
    cx.aggregate
        .slices
        .act(&permit, action, &selection, cx.effect()?)
        .await
        .map_err(Failure::missing_slice_as_bad_args)?;
    success(0)
}

pub(super) async fn delete_slice(cx: &Context<'_>) -> ApiResult {
    let blocking = cx.args.flag("blocking")?;
    let slice = cx
        .aggregate
        .slices
        .delete_slice(&cx.slice_permit()?, cx.effect()?)
        .await?;
    if let Some(slice) = slice.filter(|_| blocking) {
        cx.aggregate.slices.wait_until_gone(slice).await;
    }
    success(0)
}

/// Replies with an array and not a struct, because the stock scripts unpack it by position.
pub(super) fn credential_and_manifest(
    cx: &Context<'_>,
    permit: &Permit<Control>,
    slice: &Slice,
    warnings: &[String],
) -> ApiResult {
    let credential = cx.aggregate.slices.sliver_credential(permit, slice)?;
    success_with(
        json!([
            credential,
            cx.aggregate.slices.held_manifest(slice, &Selection::All)
        ]),
        warnings,
    )
}
