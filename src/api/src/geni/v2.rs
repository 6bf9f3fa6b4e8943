//! The calls of version 2, which treats all of a slice's slivers as one unit.

use serde_json::{Value as Json, json};
use tessera_aggregate::{Batch, Effect, Renewal};
use tessera_model::account::accounts_for;
use tessera_model::slice::Selection;
use tessera_model::sliver::Stage;
use tessera_model::time;

use super::args::{self, Context};
use super::states::{V2_STATUSES, v2_status};
use super::{ApiResult, slivers, success, success_with};

pub(super) async fn create_sliver(cx: Context<'_>) -> ApiResult {
    let cx = cx.signature(&["slice_urn", "credentials", "rspec", "users", "options"])?;
    let (permit, version) = (cx.slice()?, cx.rspec_version_or_default()?);
    let accounts = accounts_for(args::users(cx.arg("users").ok())?, &[]);
    let created = cx
        .aggregate
        .slices
        .create_sliver(&permit, cx.request()?, accounts, Effect::Real)
        .await?;
    let manifest =
        cx.aggregate
            .slices
            .manifest(&created.slice, &Selection::All, Stage::Held, version);
    success_with(manifest, &created.warnings)
}

pub(super) fn sliver_status(cx: Context<'_>) -> ApiResult {
    let cx = cx.signature(&["slice_urn", "credentials", "options"])?;
    let found = cx
        .aggregate
        .slices
        .select_slivers(&cx.slice()?, Selection::All)?;
    let reports = slivers::reports(&cx, &found);
    let resources = reports.iter().map(|report| {
        json!({
            "geni_urn": cx.aggregate.site.sliver_urn(report.sliver.id),
            "geni_client_id": report.sliver.name(),
            "geni_status": v2_status(report.phase),
            "geni_expires": time::format(report.sliver.expires()),
            "geni_error": report.error,
        })
    });
    let is_present = |word: &&str| {
        reports
            .iter()
            .any(|report| v2_status(report.phase) == *word)
    };
    success(json!({
        "geni_urn": found.slice.urn,
        "geni_status": V2_STATUSES.into_iter().find(is_present),
        "geni_expires": slivers::expiry(&found).map(time::format),
        "geni_resources": resources.collect::<Json>(),
    }))
}

pub(super) async fn renew_sliver(cx: Context<'_>) -> ApiResult {
    let cx = cx.signature(&["slice_urn", "credentials", "expiration_time", "options"])?;
    let (permit, renewal) = (cx.slice()?, cx.renewal()?);
    let renewed = cx
        .aggregate
        .slices
        .renew_slivers(&permit, &Batch::WHOLE, renewal)
        .await?;
    // omni parses the whole of `output` as the time that was granted.
    let granted = slivers::expiry(&renewed).filter(|_| matches!(renewal, Renewal::AtMost(_)));
    success_with(true, granted.map(time::format).as_slice())
}

pub(super) async fn delete_sliver(cx: Context<'_>) -> ApiResult {
    let cx = cx.signature(&["slice_urn", "credentials", "options"])?;
    cx.aggregate
        .slices
        .delete_slivers(&cx.slice()?, &Selection::All)
        .await?;
    success(true)
}
