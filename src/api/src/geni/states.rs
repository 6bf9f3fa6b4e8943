//! The API's names for a sliver's states.

use tessera_aggregate::Phase;
use tessera_model::sliver::{AllocationState, Held, Sliver, Stage};

pub(super) const UNALLOCATED: &str = "geni_unallocated";
const PROVISIONED: &str = "geni_provisioned";

/// In version 2, a slice's status is the first of these that any of its slivers has.
pub(super) const V2_STATUSES: [&str; 4] = ["failed", "configuring", "unknown", "ready"];

/// Returns the current state and, if Provision would change it, the next one.
pub(super) fn allocation_status(sliver: &Sliver) -> (&'static str, Option<&'static str>) {
    match &sliver.allocation {
        AllocationState::Reserved { .. } => ("geni_allocated", Some(PROVISIONED)),
        AllocationState::Held(Held { change: None, .. }) => (PROVISIONED, None),
        AllocationState::Held(_) if sliver.spec_at(Stage::Wanted).is_some() => {
            ("geni_updating", Some(PROVISIONED))
        }
        AllocationState::Held(_) => ("geni_updating", Some(UNALLOCATED)),
    }
}

pub(super) fn operational_status(phase: Phase) -> &'static str {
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

pub(super) fn v2_status(phase: Phase) -> &'static str {
    let [failed, configuring, unknown, ready] = V2_STATUSES;
    match phase {
        Phase::Failed => failed,
        Phase::Reserved | Phase::Starting | Phase::Stopping => configuring,
        Phase::Stopped => unknown,
        Phase::Ready | Phase::UpdatingUsers => ready,
    }
}
