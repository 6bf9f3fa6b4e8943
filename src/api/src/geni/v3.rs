//! The calls of version 3, which act on a slice or on any of its slivers.

use serde_json::json;
use tessera_aggregate::Outcome;
use tessera_model::slice::Action;
use tessera_model::sliver::Stage;
use tessera_rspec::Version;

use super::args::{self, Context};
use super::codes::Failure;
use super::{ApiResult, slivers, success, success_with};
use crate::xmlrpc::Code;

const COMMON_ARGS: &[&str] = &["urns", "credentials", "options"];

pub(super) async fn allocate(cx: Context<'_>) -> ApiResult {
    let cx = cx.signature(&["slice_urn", "credentials", "rspec", "options"])?;
    let (permit, version) = (cx.slice()?, cx.rspec_version_or_default()?);
    let end_time = cx.options.time("geni_end_time")?;
    let outcome = cx
        .aggregate
        .slices
        .allocate(&permit, cx.request()?, end_time)
        .await?;
    with_manifest(&cx, &outcome, Stage::Wanted, version)
}

pub(super) async fn update(cx: Context<'_>) -> ApiResult {
    let cx = cx.signature(&["urns", "credentials", "rspec", "options"])?;
    let ((permit, batch), version) = (cx.slivers()?, cx.rspec_version_or_default()?);
    let end_time = cx.options.time("geni_end_time")?;
    let outcome = cx
        .aggregate
        .slices
        .update_slivers(&permit, &batch.selection, cx.request()?, end_time)
        .await?;
    with_manifest(&cx, &outcome, Stage::Wanted, version)
}

pub(super) async fn provision(cx: Context<'_>) -> ApiResult {
    let cx = cx.signature(COMMON_ARGS)?;
    let ((permit, batch), version) = (cx.slivers()?, cx.rspec_version_or_default()?);
    let users = args::users(cx.options.get("geni_users"))?;
    let end_time = cx.options.time("geni_end_time")?;
    let outcome = cx
        .aggregate
        .slices
        .provision(&permit, &batch, users, end_time)
        .await?;
    with_manifest(&cx, &outcome, Stage::Held, version)
}

pub(super) async fn cancel(cx: Context<'_>) -> ApiResult {
    let cx = cx.signature(COMMON_ARGS)?;
    let ((permit, batch), version) = (cx.slivers()?, cx.rspec_version_or_default()?);
    let outcome = cx
        .aggregate
        .slices
        .cancel(&permit, &batch.selection)
        .await?;
    with_manifest(&cx, &outcome, Stage::Held, version)
}

pub(super) fn describe(cx: Context<'_>) -> ApiResult {
    let cx = cx.signature(COMMON_ARGS)?;
    let ((permit, batch), version) = (cx.slivers()?, cx.rspec_version_or_default()?);
    let select_slivers = cx.aggregate.slices.select_slivers(&permit, batch.selection);
    let (rspec, slivers) = match slivers::unless_empty(select_slivers)? {
        Some(found) => {
            let mut found = found.unless_shut_down()?;
            if cx.options.flag("geni_cancelled")? {
                found = found.without_pending();
            }
            let rspec = slivers::manifest_with_status(&cx, &found, version);
            (rspec, slivers::list(&cx, &found))
        }
        None => (cx.aggregate.slices.empty_manifest(version), json!([])),
    };
    success(json!({
        "geni_rspec": cx.compress_if_asked(rspec)?,
        "geni_urn": permit.slice(),
        "geni_slivers": slivers,
    }))
}

pub(super) fn status(cx: Context<'_>) -> ApiResult {
    let cx = cx.signature(COMMON_ARGS)?;
    let (permit, batch) = cx.slivers()?;
    let found = cx
        .aggregate
        .slices
        .select_slivers(&permit, batch.selection)?;
    let slivers = slivers::list(&cx, &found.unless_shut_down()?);
    success(json!({"geni_urn": permit.slice(), "geni_slivers": slivers}))
}

pub(super) async fn perform(cx: Context<'_>) -> ApiResult {
    let cx = cx.signature(&["urns", "credentials", "action", "options"])?;
    let (permit, batch) = cx.slivers()?;
    let operate = |action| cx.aggregate.slices.operate(&permit, &batch, action);
    let update = |users| cx.aggregate.slices.update_users(&permit, &batch, users);
    let outcome = match &*cx.arg("action")?.text()? {
        "geni_start" => operate(Action::Start).await,
        "geni_stop" => operate(Action::Stop).await,
        "geni_restart" => operate(Action::Restart).await,
        "geni_update_users" => update(args::users(Some(cx.options.require("geni_users")?))?).await,
        // The API leaves the keys undefined after this action. Here the new keys are already in
        // effect, and they stay.
        "geni_updating_users_cancel" | "geni_update_users_cancel" => update(Vec::new()).await,
        unknown => {
            let output = format!(
                "there is no action \"{unknown:.64}\": \
                 use geni_start, geni_stop, geni_restart or geni_update_users"
            );
            return Err(Failure::new(Code::Unsupported, output));
        }
    };
    success(slivers::list(&cx, &outcome?))
}

pub(super) async fn renew(cx: Context<'_>) -> ApiResult {
    let cx = cx.signature(&["urns", "credentials", "expiration_time", "options"])?;
    let ((permit, batch), renewal) = (cx.slivers()?, cx.renewal()?);
    let outcome = cx
        .aggregate
        .slices
        .renew_slivers(&permit, &batch, renewal)
        .await?;
    success(slivers::list(&cx, &outcome))
}

pub(super) async fn delete(cx: Context<'_>) -> ApiResult {
    let cx = cx.signature(COMMON_ARGS)?;
    let (permit, batch) = cx.slivers()?;
    let outcome = cx
        .aggregate
        .slices
        .delete_slivers(&permit, &batch.selection)
        .await?;
    success(slivers::list(&cx, &outcome))
}

fn with_manifest(cx: &Context<'_>, outcome: &Outcome, stage: Stage, version: Version) -> ApiResult {
    let value = json!({
        "geni_rspec": cx.aggregate.slices.manifest(&outcome.slice, &outcome.selection, stage, version),
        "geni_slivers": slivers::list(cx, outcome),
    });
    success_with(value, &outcome.warnings)
}
