//! Changing a slice's links, and capturing their traffic.

use std::convert::Infallible;
use std::time::Duration;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use tessera_aggregate::access::CapturePermit;
use tessera_aggregate::{Aggregate, Error, Result};
use tessera_model::link::LinkChange;
use tokio::sync::Semaphore;
use tokio::time::sleep;

use super::{ApiResult, App, Body, Caller, Problem, render, wire};
use crate::caller;
use crate::nodes::Running;

/// How often a running capture checks its caller's permission again.
const RECHECK_INTERVAL: Duration = Duration::from_secs(2);
const MAX_CAPTURES: usize = 128;

static CAPTURES: Semaphore = Semaphore::const_new(MAX_CAPTURES);

/// Replies with the slice once the change is in effect.
pub(super) async fn change(
    State(aggregate): App,
    caller: Caller,
    Path((slice, link)): Path<(String, String)>,
    body: Body,
) -> ApiResult<wire::Slice> {
    let permit = aggregate.authority.permit_by_name(&caller, &slice)?;
    let change = body.json::<wire::LinkChange>()?.into();
    let slice = aggregate
        .slices
        .change_link(&permit, &link, &change)
        .await?;
    Ok(Json(render::slice(&aggregate, slice)))
}

/// Streams pcap until the caller disconnects or loses permission, the link is removed, or the
/// server stops.
pub(super) async fn capture(
    State(aggregate): App,
    Path(names): Path<(String, String)>,
    Running(nodes): Running,
    request: Parts,
) -> Result<Response, Problem> {
    let permit = authorize(&aggregate, &request, &names).await?;
    let busy = |why: String| Problem(StatusCode::SERVICE_UNAVAILABLE, why);
    let slot = CAPTURES.try_acquire().map_err(|_| {
        busy(format!(
            "{MAX_CAPTURES} captures are running here, which is the most: end one"
        ))
    })?;
    let pcap = nodes.capture(&permit).await.map_err(Error::internal)?;
    let pcap =
        pcap.ok_or_else(|| busy("the link is not built yet: wait until it is ready".into()))?;
    let ended = async move {
        let _slot = slot;
        let while_authorized = async {
            sleep(RECHECK_INTERVAL).await;
            while authorize(&aggregate, &request, &names)
                .await
                .is_ok_and(|now| now == permit)
            {
                sleep(RECHECK_INTERVAL).await;
            }
        };
        aggregate.site.until_stopping(while_authorized).await;
    };
    let body = axum::body::Body::from_stream(pcap.take_until(ended).map(Ok::<_, Infallible>));
    let kind = [(header::CONTENT_TYPE, "application/vnd.tcpdump.pcap")];
    Ok((kind, body).into_response())
}

async fn authorize(
    aggregate: &Aggregate,
    request: &Parts,
    (slice, link): &(String, String),
) -> Result<CapturePermit> {
    let caller = caller::principal(aggregate, request).await?;
    let permit = aggregate.authority.permit_by_name(&caller, slice)?;
    aggregate.slices.link_to_capture(&permit, link)
}

impl From<wire::LinkChange> for LinkChange {
    fn from(change: wire::LinkChange) -> Self {
        Self {
            from: change.from,
            to: change.to,
            capacity_kbit: change.capacity_kbit,
            latency_us: change.latency_us,
            loss: change.loss,
            down: change.down,
        }
    }
}
