//! Images, and the snapshots of nodes.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, State};
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use tessera_aggregate::SnapshotFacts;
use tessera_model::disk::{Snapshot, SnapshotStatus};
use tessera_model::image::Image;
use tessera_trust::Read;

use super::{ApiResult, App, Body, Caller, Routes, wire};

/// How long a call waits for a snapshot or a revert before it answers that it is under way.
pub(super) const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) fn routes() -> Routes {
    let node = Router::new()
        .route("/image", post(save))
        .route("/snapshots", post(take))
        .route("/snapshots/{snapshot}", delete(remove_snapshot))
        .route("/snapshots/{snapshot}/revert", post(revert));
    Router::new()
        .route("/images", get(list).post(add))
        .route("/images/{name}", delete(remove))
        .route("/images/{name}/default", post(make_default))
        .route("/slices/{name}/snapshots", get(snapshots))
        .nest("/slices/{name}/nodes/{node}", node)
}

async fn list(State(aggregate): App, caller: Caller) -> ApiResult<Vec<wire::Image>> {
    let describe = |(index, image): (usize, Arc<Image>)| wire::Image {
        name: image.name.clone(),
        urn: aggregate.site.image_urn(&image.name),
        default: index == 0,
        os: image.system.os.clone(),
        version: image.system.version.clone(),
        source: image.source.clone(),
        base: image.base.clone(),
        created: image.created,
    };
    let images = aggregate.catalog.images(&caller)?.into_iter().enumerate();
    Ok(Json(images.map(describe).collect()))
}

async fn add(State(aggregate): App, caller: Caller, body: Body) -> ApiResult<()> {
    let (admin, new) = (caller.admin()?, body.json::<wire::NewImage>()?);
    let added = aggregate
        .catalog
        .add_image(&admin, &new.name, new.staged, &new.source);
    added.await?;
    Ok(Json(()))
}

async fn remove(State(aggregate): App, caller: Caller, Path(name): Path<String>) -> ApiResult<()> {
    Ok(Json(
        aggregate
            .catalog
            .remove_image(&caller.admin()?, &name)
            .await?,
    ))
}

async fn make_default(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
) -> ApiResult<()> {
    let admin = caller.admin()?;
    Ok(Json(
        aggregate.catalog.set_default_image(&admin, &name).await?,
    ))
}

async fn save(
    State(aggregate): App,
    caller: Caller,
    Path((slice, node)): Path<(String, String)>,
    body: Body,
) -> ApiResult<wire::Snapshot> {
    let (admin, image) = (caller.admin()?, body.json::<wire::SavedImage>()?);
    let permit = aggregate.authority.permit_called(&caller, &slice)?;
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
    let permit = aggregate.authority.permit_called(&caller, &slice)?;
    let wire::NewSnapshot { name } = body.json()?;
    let snapshot = aggregate
        .slices
        .take_snapshot(&permit, &node, name.as_deref());
    Ok(pending(snapshot.await?, node))
}

async fn snapshots(
    State(aggregate): App,
    caller: Caller,
    Path(slice): Path<String>,
) -> ApiResult<Vec<wire::Snapshot>> {
    let permit = aggregate.authority.permit_called::<Read>(&caller, &slice)?;
    let snapshots = aggregate
        .slices
        .wait_for_snapshots(&permit, TIMEOUT)
        .await?;
    Ok(Json(snapshots.into_iter().map(describe).collect()))
}

async fn remove_snapshot(
    State(aggregate): App,
    caller: Caller,
    Path((slice, node, name)): Path<(String, String, String)>,
) -> ApiResult<()> {
    let permit = aggregate.authority.permit_called(&caller, &slice)?;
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
    let permit = aggregate.authority.permit_called(&caller, &slice)?;
    aggregate.slices.revert(&permit, &node, &name).await?;
    Ok(Json(()))
}

fn pending(snapshot: Snapshot, node: String) -> Json<wire::Snapshot> {
    Json(describe(SnapshotFacts {
        node,
        snapshot,
        status: SnapshotStatus::Taking,
    }))
}

fn describe(facts: SnapshotFacts) -> wire::Snapshot {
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
