//! Snapshots of nodes, and saving a node as an image.

use axum::extract::{Path, State};
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use tessera_aggregate::SnapshotInfo;
use tessera_model::disk::{Snapshot, SnapshotStatus};
use tessera_trust::Read;

use super::{ApiResult, App, Body, Caller, Routes, WAIT_TIMEOUT, wire};

pub(super) fn routes() -> Routes {
    let node = Router::new()
        .route("/image", post(save_image))
        .route("/snapshots", post(take))
        .route("/snapshots/{snapshot}", delete(remove))
        .route("/snapshots/{snapshot}/revert", post(revert));
    Router::new()
        .route("/slices/{name}/snapshots", get(list))
        .nest("/slices/{name}/nodes/{node}", node)
}

async fn save_image(
    State(aggregate): App,
    caller: Caller,
    Path((slice, node)): Path<(String, String)>,
    body: Body,
) -> ApiResult<wire::Snapshot> {
    let (admin, image) = (caller.admin()?, body.json::<wire::SavedImage>()?);
    let permit = aggregate.authority.permit_by_name(&caller, &slice)?;
    let snapshot = aggregate
        .slices
        .save_image(&admin, &permit, &node, &image.name);
    Ok(pending(snapshot.await?, node))
}

async fn take(
    State(aggregate): App,
    caller: Caller,
    Path((slice, node)): Path<(String, String)>,
    body: Body,
) -> ApiResult<wire::Snapshot> {
    let permit = aggregate.authority.permit_by_name(&caller, &slice)?;
    let wire::NewSnapshot { name } = body.json()?;
    let snapshot = aggregate
        .slices
        .take_snapshot(&permit, &node, name.as_deref());
    Ok(pending(snapshot.await?, node))
}

async fn list(
    State(aggregate): App,
    caller: Caller,
    Path(slice): Path<String>,
) -> ApiResult<Vec<wire::Snapshot>> {
    let permit = aggregate
        .authority
        .permit_by_name::<Read>(&caller, &slice)?;
    let snapshots = aggregate
        .slices
        .wait_for_snapshots(&permit, WAIT_TIMEOUT)
        .await?;
    Ok(Json(snapshots.into_iter().map(describe).collect()))
}

async fn remove(
    State(aggregate): App,
    caller: Caller,
    Path((slice, node, name)): Path<(String, String, String)>,
) -> ApiResult<()> {
    let permit = aggregate.authority.permit_by_name(&caller, &slice)?;
    aggregate
        .slices
        .delete_snapshot(&permit, &node, &name)
        .await?;
    Ok(Json(()))
}

async fn revert(
    State(aggregate): App,
    caller: Caller,
    Path((slice, node, name)): Path<(String, String, String)>,
) -> ApiResult<()> {
    let permit = aggregate.authority.permit_by_name(&caller, &slice)?;
    aggregate.slices.revert(&permit, &node, &name).await?;
    Ok(Json(()))
}

fn pending(snapshot: Snapshot, node: String) -> Json<wire::Snapshot> {
    Json(describe(SnapshotInfo {
        node,
        snapshot,
        status: SnapshotStatus::Taking,
    }))
}

fn describe(facts: SnapshotInfo) -> wire::Snapshot {
    let (status, error) = match facts.status {
        SnapshotStatus::Taking => ("taking", None),
        SnapshotStatus::Ready => ("ready", None),
        SnapshotStatus::Failed(why) => ("failed", Some(why)),
    };
    wire::Snapshot {
        node: facts.node,
        name: facts.snapshot.name,
        created: facts.snapshot.created,
        status: status.to_owned(),
        error,
    }
}
