//! Slivers and their states, in the API's words.

use serde_json::{Value as Json, json};
use tessera_aggregate::{Error, Missing, Outcome, Phase, Result};
use tessera_model::sliver::{AllocationState, Held, Sliver, Stage};
use tessera_model::time::{self, Timestamp};
use tessera_rspec::Version;

use super::args::Context;
use super::v2;

const UNALLOCATED: &str = "geni_unallocated";
const PROVISIONED: &str = "geni_provisioned";

/// A sliver that a call concerned and that still exists.
pub(super) struct Seen<'a> {
    pub(super) sliver: &'a Sliver,
    pub(super) phase: Phase,
    /// Why the call left it out, or else why it has failed. omni reads any text as a failure.
    pub(super) error: String,
}

pub(super) fn seen<'a>(cx: &Context<'_>, outcome: &'a Outcome) -> Vec<Seen<'a>> {
    let mut phases = cx.aggregate.slices.phases(&outcome.slice);
    let see = |sliver: &'a Sliver| {
        let (phase, failure) = phases.remove(&sliver.id)?;
        let refusal = outcome.refused.get(&sliver.id).map(Error::to_string);
        Some(Seen {
            sliver,
            phase,
            error: refusal.or(failure).unwrap_or_default(),
        })
    };
    let slivers = outcome.slice.selected(&outcome.selection);
    slivers.filter_map(see).collect()
}

/// Version 3's sliver structs, for those that remain and those that the call ended.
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
    let remaining = seen(cx, outcome).into_iter().map(|seen| {
        let (now, next) = allocation_status(seen.sliver);
        let mut entry = entry(seen.sliver, now, seen.phase, &seen.error);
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

/// A manifest for a call that only looks, which also says how each node is doing.
pub(super) fn described(cx: &Context<'_>, found: &Outcome, version: Version) -> String {
    cx.aggregate
        .slices
        .manifest_with_states(&found.slice, &found.selection, version, v2::status)
}

/// When the first of the slivers ends.
pub(super) fn expiry(outcome: &Outcome) -> Option<Timestamp> {
    let slivers = outcome.slice.selected(&outcome.selection);
    slivers.map(Sliver::expires).min()
}

/// `None` for a slice with nothing here, whose manifest is empty and not an error.
pub(super) fn unless_empty(survey: Result<Outcome>) -> Result<Option<Outcome>> {
    match survey {
        Err(Error::Missing(Missing::Slice(_))) => Ok(None),
        other => other.map(Some),
    }
}

/// The state, and the one that Provision would lead to if it has anything to do.
fn allocation_status(sliver: &Sliver) -> (&'static str, Option<&'static str>) {
    match &sliver.tenure {
        AllocationState::Reserved { .. } => ("geni_allocated", Some(PROVISIONED)),
        AllocationState::Held(Held { change: None, .. }) => (PROVISIONED, None),
        AllocationState::Held(_) if sliver.terms_at(Stage::Wanted).is_some() => {
            ("geni_updating", Some(PROVISIONED))
        }
        AllocationState::Held(_) => ("geni_updating", Some(UNALLOCATED)),
    }
}

fn operational_status(phase: Phase) -> &'static str {
    match phase {
        Phase::Reserved => "geni_pending_allocation",
        Phase::Stopped => "geni_notready",
        Phase::Starting => "geni_configuring",
        Phase::Ready => "geni_ready",
        Phase::UpdatingUsers => "geni_updating_users",
        Phase::Stopping => "geni_stopping",
        Phase::Failed => "geni_failed",
    }
}
