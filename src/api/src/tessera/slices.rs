//! Slices, whichever API made them.

use axum::Json;
use axum::extract::{Path, State};
use tessera_aggregate::{Effect, SliceStatus};
use tessera_model::status::Status;
use tessera_trust::Read;

use super::{ApiResult, App, Body, Caller, WAIT_TIMEOUT, render, wire};

pub(super) async fn list(State(aggregate): App, caller: Caller) -> ApiResult<Vec<wire::Slice>> {
    Ok(Json(
        aggregate
            .slices
            .slices_of(&caller)?
            .into_iter()
            .map(|slice| render::slice(&aggregate, slice))
            .collect(),
    ))
}

pub(super) async fn show(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
) -> ApiResult<wire::Slice> {
    let permit = aggregate.authority.permit_by_name::<Read>(&caller, &name)?;
    Ok(Json(render::slice(
        &aggregate,
        aggregate.slices.slice_with_sliver(&permit)?,
    )))
}

/// Replies once nothing in the slice is changing, or after a few seconds.
pub(super) async fn settled(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
) -> ApiResult<wire::Slice> {
    let permit = aggregate.authority.permit_by_name::<Read>(&caller, &name)?;
    let is_settled = |now: &SliceStatus| now.held().all(|(_, it)| it.status != Status::Changing);
    let status = aggregate
        .slices
        .wait_for_status(&permit, WAIT_TIMEOUT, is_settled);
    Ok(Json(render::slice(&aggregate, status.await?.slice)))
}

/// Replies once the slice's nodes are gone.
pub(super) async fn delete(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
) -> ApiResult<()> {
    let permit = aggregate.authority.permit_by_name(&caller, &name)?;
    if let Some(slice) = aggregate.slices.delete_slice(&permit, Effect::Real).await? {
        aggregate.slices.wait_until_gone(slice).await;
    }
    Ok(Json(()))
}

pub(super) async fn shutdown(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
    body: Body,
) -> ApiResult<wire::Shutdown> {
    let (overseer, body) = (
        caller.admin()?.into_clearinghouse_permit(),
        body.json::<wire::Shutdown>()?,
    );
    aggregate
        .slices
        .force_shutdown(
            &overseer,
            &aggregate.authority.resolve_slice(&caller, &name)?,
            body.clear,
            Effect::Real,
        )
        .await?;
    Ok(Json(body))
}
