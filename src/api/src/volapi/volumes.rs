//! Volumes, their references and their sizes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use axum::Json;
use axum::extract::Path;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::{Value, json};
use tessera_aggregate::{Aggregate, NewVolume, VolumeRef};
use tessera_model::volume::{State, Volume};
use uuid::Uuid;

use super::params::Params;
use super::values::{self, PHASES, TYPE};
use super::{ApiResult, App, Caller, search, timestamp};
use crate::json::Body;

#[derive(Serialize)]
struct VolumeBody<'a> {
    uuid: Uuid,
    owner_uuid: Uuid,
    name: &'a str,
    r#type: &'static str,
    size: u64,
    state: Option<&'static str>,
    create_timestamp: String,
    networks: &'a [Uuid],
    labels: &'a BTreeMap<String, String>,
    vm_uuid: Uuid,
    #[serde(skip_serializing_if = "Option::is_none")]
    filesystem_path: Option<String>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    refs: BTreeSet<Uuid>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
}

pub(super) async fn list(app: App, caller: Caller, uri: Uri) -> ApiResult<Response> {
    let mut params = Params::of_query(&uri);
    let (owner, predicate) = search::read(&mut params);
    params.finish()?;
    let volumes = app.volumes.list(&caller, owner, &predicate)?;
    let all: Vec<_> = volumes
        .iter()
        .map(|volume| describe(&app, volume))
        .collect();
    Ok(Json(all).into_response())
}

pub(super) async fn create(app: App, caller: Caller, body: Body) -> ApiResult<Response> {
    let mut params = Params::of_body(&body)?;
    let new = NewVolume {
        uuid: params.optional("uuid", values::uuid),
        owner: params.owner(&caller),
        name: params.optional("name", values::name),
        size_mib: params.optional("size", values::size),
        networks: params.required("networks", values::networks),
        labels: params
            .optional("labels", values::labels)
            .unwrap_or_default(),
    };
    params.optional("type", values::volume_type);
    params.optional("affinity", values::array);
    params.finish()?;
    let volume = app.volumes.create(&caller, new).await?;
    Ok((StatusCode::CREATED, Json(describe(&app, &volume))).into_response())
}

pub(super) async fn show(
    app: App,
    caller: Caller,
    id: Path<String>,
    uri: Uri,
) -> ApiResult<Response> {
    let mut params = Params::of_query(&uri);
    let volume_ref = read_volume_ref(&mut params, &id);
    params.finish()?;
    Ok(Json(describe(&app, &*app.volumes.get(&caller, volume_ref)?)).into_response())
}

pub(super) async fn rename(
    app: App,
    caller: Caller,
    id: Path<String>,
    body: Body,
) -> ApiResult<Response> {
    let mut params = Params::of_body(&body)?;
    let volume_ref = read_volume_ref(&mut params, &id);
    let name = params.optional("name", values::name);
    params.finish()?;
    let volume = match name {
        Some(name) => app.volumes.rename(&caller, volume_ref, name).await?,
        None => app.volumes.get(&caller, volume_ref)?,
    };
    Ok(Json(describe(&app, &volume)).into_response())
}

/// The reply has no body. If it had one, Triton's client would poll, and crash on the final 404.
pub(super) async fn delete(
    app: App,
    caller: Caller,
    id: Path<String>,
    uri: Uri,
) -> ApiResult<StatusCode> {
    let mut params = Params::of_query(&uri);
    let volume_ref = read_volume_ref(&mut params, &id);
    let force = params.optional("force", values::flag).unwrap_or(false);
    params.finish()?;
    app.volumes.delete(&caller, volume_ref, force).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn references(
    app: App,
    caller: Caller,
    id: Path<String>,
    uri: Uri,
) -> ApiResult<Json<BTreeSet<Uuid>>> {
    let mut params = Params::of_query(&uri);
    let uuid = params.path_uuid(&id);
    params.finish()?;
    let volume = app.volumes.get(&caller, VolumeRef { uuid, owner: None })?;
    Ok(Json(volume.references.machines()))
}

pub(super) async fn add_reference(
    app: App,
    caller: Caller,
    id: Path<String>,
    body: Body,
) -> ApiResult<StatusCode> {
    let (volume_ref, machine) = reference(&caller, &id, &body)?;
    app.volumes
        .add_reference(&caller, volume_ref, machine)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn remove_reference(
    app: App,
    caller: Caller,
    id: Path<String>,
    body: Body,
) -> ApiResult<StatusCode> {
    let (volume_ref, machine) = reference(&caller, &id, &body)?;
    app.volumes
        .remove_reference(&caller, volume_ref, machine)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn sizes(app: App, _: Caller, uri: Uri) -> ApiResult<Json<Value>> {
    let mut params = Params::of_query(&uri);
    params.optional("type", values::volume_type);
    params.finish()?;
    let sizes = app.volumes.sizes().into_iter();
    Ok(Json(
        sizes
            .map(|size| json!({"size": size, "type": TYPE}))
            .collect(),
    ))
}

fn read_volume_ref(params: &mut Params, id: &str) -> VolumeRef {
    VolumeRef {
        uuid: params.path_uuid(id),
        owner: params.optional("owner_uuid", values::uuid),
    }
}

fn reference(caller: &Caller, id: &str, body: &Body) -> ApiResult<(VolumeRef, Uuid)> {
    let mut params = Params::of_body(body)?;
    let (uuid, owner) = (params.path_uuid(id), Some(params.owner(caller)));
    let machine = params.required("vm_uuid", values::uuid);
    params.finish()?;
    Ok((VolumeRef { uuid, owner }, machine))
}

fn describe<'a>(aggregate: &Aggregate, volume: &'a Volume) -> VolumeBody<'a> {
    let phase = PHASES.iter().find(|(_, it)| *it == volume.state.phase());
    let nfs = aggregate.site.nfs_address();
    let export = |nfs| public_address(aggregate, nfs) + &volume.export_path();
    VolumeBody {
        uuid: volume.uuid,
        owner_uuid: volume.owner,
        name: &volume.name,
        r#type: TYPE,
        size: volume.size_mib,
        state: phase.map(|(name, _)| *name),
        create_timestamp: timestamp(volume.created),
        networks: &volume.networks,
        labels: &volume.labels,
        vm_uuid: volume.server,
        filesystem_path: nfs.filter(|_| volume.state == State::Ready).map(export),
        refs: volume.references.machines(),
        error: volume.state.error(),
    }
}

/// Returns the `host:port` at which clients reach a listener.
fn public_address(aggregate: &Aggregate, listener: SocketAddr) -> String {
    let hostname = &aggregate.site.address().hostname;
    match hostname.parse() {
        _ if !listener.ip().is_unspecified() => listener.to_string(),
        Ok(ip) => SocketAddr::new(ip, listener.port()).to_string(),
        Err(_) => format!("{hostname}:{}", listener.port()),
    }
}
