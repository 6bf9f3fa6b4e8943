//! The catalog of images.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use tessera_model::image::Image;

use super::{ApiResult, App, Body, Caller, Routes, wire};

pub(super) fn routes() -> Routes {
    Router::new()
        .route("/images", get(list).post(add))
        .route("/images/{name}", delete(remove))
        .route("/images/{name}/default", post(make_default))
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
