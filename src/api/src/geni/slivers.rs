//! Describes the slivers that a call selected.

use serde_json::{Value as Json, json};
use tessera_aggregate::{Error, Missing, Outcome, Phase, Result};
use tessera_model::sliver::Sliver;
use tessera_model::time::{self, Timestamp};
use tessera_rspec::Version;

use super::args::Context;
use super::states::{UNALLOCATED, allocation_status, operational_status, v2_status};

/// A sliver that a call selected and that still exists.
pub(super) struct SliverReport<'a> {
    pub(super) sliver: &'a Sliver,
    pub(super) phase: Phase,
    /// Why the call skipped the sliver, or else why it has failed. omni treats any text as a
    /// failure.
    pub(super) error: String,
}

pub(super) fn reports<'a>(cx: &Context<'_>, outcome: &'a Outcome) -> Vec<SliverReport<'a>> {
    let mut phases = cx.aggregate.slices.phases(&outcome.slice);
    let report = |sliver: &'a Sliver| {
        let (phase, failure) = phases.remove(&sliver.id)?;
        let refusal = outcome.refused.get(&sliver.id).map(Error::to_string);
        Some(SliverReport {
            sliver,
            phase,
            error: refusal.or(failure).unwrap_or_default(),
        })
    };
    let slivers = outcome.slice.selected(&outcome.selection);
    slivers.filter_map(report).collect()
}

/// Builds version 3's sliver structs, for the slivers that remain and those that the call removed.
pub(super) fn list(cx: &Context<'_>, outcome: &Outcome) -> Json {
    let entry = |sliver: &Sliver, allocation: &str, phase: Phase, error: &str| {
        json!({
            "geni_sliver_urn": cx.aggregate.site.sliver_urn(sliver.id),
            "geni_client_id": sliver.name(),
            "geni_expires": time::format(sliver.expires()),
            "geni_allocation_status": allocation,
            "geni_operational_status": operational_status(phase),
            "geni_error": error,
        })
    };
    let remaining = reports(cx, outcome).into_iter().map(|report| {
        let (now, next) = allocation_status(report.sliver);
        let mut entry = entry(report.sliver, now, report.phase, &report.error);
        entry["geni_next_allocation_status"] = json!(next);
        entry
    });
    let removed = outcome.removed.iter().map(|sliver| {
        let mut entry = entry(sliver, UNALLOCATED, Phase::Stopped, "");
        entry["geni_next_allocation_status"] = json!(UNALLOCATED);
        entry
    });
    remaining.chain(removed).collect()
}

/// Builds the manifest for a read-only call, which includes each node's status.
pub(super) fn manifest_with_status(cx: &Context<'_>, found: &Outcome, version: Version) -> String {
    cx.aggregate
        .slices
        .manifest_with_states(&found.slice, &found.selection, version, v2_status)
}

/// Returns the earliest expiry of the slivers.
pub(super) fn expiry(outcome: &Outcome) -> Option<Timestamp> {
    let slivers = outcome.slice.selected(&outcome.selection);
    slivers.map(Sliver::expires).min()
}

/// Returns `None` for a slice with no slivers here, which gets an empty manifest and not an error.
pub(super) fn unless_empty(select_slivers: Result<Outcome>) -> Result<Option<Outcome>> {
    match select_slivers {
        Err(Error::Missing(Missing::Slice(_))) => Ok(None),
        other => other.map(Some),
    }
}
