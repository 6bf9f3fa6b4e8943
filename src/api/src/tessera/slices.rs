//! Slices, whichever API made them.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use tessera_aggregate::handles::Aggregate;
use tessera_aggregate::{Effect, SliceStatus};
use tessera_model::slice::Slice;
use tessera_model::sliver::Node;
use tessera_model::status::Status;
use tessera_trust::Read;

use super::{ApiResult, App, Body, Caller, links, wire};

pub(super) async fn list(State(aggregate): App, caller: Caller) -> ApiResult<Vec<wire::Slice>> {
    Ok(Json(
        aggregate
            .slices
            .slices_of(&caller)?
            .into_iter()
            .map(|slice| describe(&aggregate, slice))
            .collect(),
    ))
}

pub(super) async fn show(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
) -> ApiResult<wire::Slice> {
    let permit = aggregate.authority.permit_called::<Read>(&caller, &name)?;
    Ok(Json(describe(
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
    let permit = aggregate.authority.permit_called::<Read>(&caller, &name)?;
    let is_settled = |now: &SliceStatus| now.held().all(|(_, it)| it.status != Status::Changing);
    let status = aggregate
        .slices
        .wait_for_status(&permit, super::images::TIMEOUT, is_settled);
    Ok(Json(describe(&aggregate, status.await?.slice)))
}

/// Replies once the slice's nodes are gone.
pub(super) async fn delete(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
) -> ApiResult<()> {
    let permit = aggregate.authority.permit_called(&caller, &name)?;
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
    let (overseer, body) = (caller.admin()?.overseer(), body.json::<wire::Shutdown>()?);
    aggregate
        .slices
        .impound(
            &overseer,
            &aggregate.authority.slice_called(&caller, &name)?,
            body.clear,
            Effect::Real,
        )
        .await?;
    Ok(Json(body))
}

pub(super) fn describe(aggregate: &Aggregate, slice: Arc<Slice>) -> wire::Slice {
    let status = aggregate.slices.status_of(slice);
    let slice = &status.slice;
    let nodes = status.held().filter_map(|(sliver, own)| {
        let node = sliver.terms.part.node()?;
        Some(wire::Node {
            id: sliver.name().to_owned(),
            status: status_name(Some(own.status)).to_owned(),
            booted: own.started && own.caught_up,
            services: node.spec.services.len(),
            services_running: own.services_running,
            error: own.error.clone(),
            machine: node.component.clone(),
            port: node.port,
            hostname: aggregate.slices.node_hostname(slice, node),
            interfaces: interfaces(node),
        })
    });
    let links = status.held().filter_map(|(sliver, own)| {
        let link = sliver.terms.part.link()?;
        Some(links::describe(
            link,
            status_name(Some(own.status)),
            own.error.clone(),
        ))
    });
    wire::Slice {
        name: slice.urn.name().to_owned(),
        urn: slice.urn.clone(),
        owner: slice.owner.clone(),
        status: summary(&status).to_owned(),
        expires: slice.expires().or(slice.ticket_expires()),
        egress: aggregate.slices.has_egress(slice),
        nodes: nodes.collect(),
        links: links.collect(),
    }
}

fn interfaces(node: &Node) -> Vec<wire::Interface> {
    node.interfaces()
        .map(|(spec, granted)| wire::Interface {
            id: spec.name.clone(),
            device: format!("eth{}", granted.number),
            address: spec.fixed_address().map(|address| address.to_string()),
        })
        .collect()
}

fn summary(status: &SliceStatus) -> &'static str {
    match &*status.slice {
        Slice {
            shutdown: Some(_), ..
        } => "shutdown",
        Slice { top: None, .. } => "reserved",
        _ => status_name(status.summary()),
    }
}

fn status_name(status: Option<Status>) -> &'static str {
    match status {
        Some(Status::Changing) => "changing",
        Some(Status::Ready) => "ready",
        Some(Status::NotReady) => "stopped",
        Some(Status::Failed) => "failed",
        None => "mixed",
    }
}
