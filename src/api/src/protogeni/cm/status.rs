//! SliverStatus and WaitForStatus.

use std::time::Duration;

use serde_json::{Map, json};
use tessera_aggregate::SliceStatus;
use tessera_model::status::Status;
use tessera_trust::Read;

use crate::protogeni::{ApiResult, Context, success};

/// The timeout that applies when `timeout` is 0 or absent.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// A longer `timeout` is reduced to this.
const MAX_TIMEOUT: Duration = Duration::from_secs(600);

const STATUSES: [&str; 6] = [
    "changing", "ready", "notready", "failed", "unknown", "mixed",
];

pub(super) fn sliver_status(cx: &Context<'_>) -> ApiResult {
    let slice = cx
        .aggregate
        .slices
        .slice_with_sliver(&cx.slice_permit::<Read>()?)?;
    report(cx, &cx.aggregate.slices.status_of(slice))
}

/// A failure ends any wait, because no other status will follow it.
pub(super) async fn wait_for_status(cx: &Context<'_>) -> ApiResult {
    let arg = cx.args.require("status")?;
    let awaited = arg.text()?;
    if !STATUSES.contains(&&*awaited) {
        return Err(arg
            .invalid(format_args!("use one of {}", STATUSES.join(", ")))
            .into());
    }
    let timeout = match cx.args.parse("timeout")? {
        None | Some(0) => DEFAULT_TIMEOUT,
        Some(milliseconds) => Duration::from_millis(milliseconds).min(MAX_TIMEOUT),
    };
    let is_over =
        |status: &SliceStatus| [&*awaited, "failed"].contains(&status_name(status.summary()));
    report(
        cx,
        &cx.aggregate
            .slices
            .wait_for_status(&cx.slice_permit()?, timeout, is_over)
            .await?,
    )
}

fn report(cx: &Context<'_>, status: &SliceStatus) -> ApiResult {
    let details: Map<_, _> = status
        .held()
        .map(|(sliver, own)| {
            let component = sliver
                .spec
                .part
                .node()
                .map(|node| cx.aggregate.site.component_urn(&node.component));
            let detail = json!({
                "client_id": sliver.name(),
                "component_urn": component.map_or_else(|| sliver.name().to_owned(), String::from),
                "state": state_name(Some(own.started)),
                "status": status_name(Some(own.status)),
                "error": own.error.as_deref().unwrap_or_default(),
            });
            (cx.aggregate.site.sliver_urn(sliver.id).into(), detail)
        })
        .collect();
    let mut report = json!({
        "state": state_name(status.started()),
        "status": status_name(status.summary()),
        "error": status.first_error().unwrap_or_default(),
    });
    report["details"] = details.into();
    success(report)
}

fn state_name(started: Option<bool>) -> &'static str {
    match started {
        Some(true) => "started",
        Some(false) => "stopped",
        None => "mixed",
    }
}

fn status_name(status: Option<Status>) -> &'static str {
    match status {
        Some(Status::Changing) => "changing",
        Some(Status::Ready) => "ready",
        Some(Status::NotReady) => "notready",
        Some(Status::Failed) => "failed",
        None => "mixed",
    }
}
