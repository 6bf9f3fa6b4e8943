//! Calls on several slivers, which may succeed for some and fail for others.
//!
//! An operation supplies the check for each sliver. This module decides whether one refusal fails
//! the whole call or only leaves that sliver out.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tessera_model::ids::SliverId;
use tessera_model::slice::{Selection, Slice};
use tessera_model::sliver::Sliver;
use tessera_trust::{Control, Read};

use super::Slices;
use crate::access::Permit;
use crate::site::draft::{Draft, Effect, require_not_shut_down};
use crate::{Error, Missing, Result};

/// The slivers that a call names, and whether it may succeed for only some of them.
pub struct Batch {
    pub selection: Selection,
    pub best_effort: bool,
}

/// The result of a call on slivers.
pub struct Outcome {
    pub slice: Arc<Slice>,
    /// The affected slivers that the slice still has.
    pub selection: Selection,
    /// The slivers that the call deleted, in their last state.
    pub removed: Vec<Sliver>,
    /// The slivers that the call refused, each with the reason.
    pub refused: Refusals,
    /// Warnings about what the call substituted or ignored.
    pub warnings: Vec<String>,
}

pub type Refusals = BTreeMap<SliverId, Error>;

/// The slivers of a call, divided into accepted and refused.
#[derive(Default)]
pub(super) struct Partition {
    pub(super) accepted: BTreeSet<SliverId>,
    pub(crate) refused: Refusals,
    pub(super) warnings: Vec<String>,
}

impl Slices {
    /// Returns the selected slivers unchanged. The slice must not be empty.
    pub fn select_slivers(&self, permit: &Permit<Read>, selection: Selection) -> Result<Outcome> {
        let slice = self.slice(permit)?;
        self.check_named(&slice, &selection)?;
        Ok(Outcome {
            slice,
            selection,
            removed: Vec::new(),
            refused: Refusals::new(),
            warnings: Vec::new(),
        })
    }

    /// Changes a slice that holds the `named` slivers.
    pub(super) async fn change_slivers(
        &self,
        permit: &Permit<Control>,
        named: &Selection,
        edit: impl FnOnce(&mut Draft<'_, '_>) -> Result<Partition>,
    ) -> Result<Outcome> {
        let edit = |draft: &mut Draft<'_, '_>| {
            self.check_named(&draft.slice, named)?;
            let before = draft.slice.selected(named).cloned().collect();
            Ok((before, edit(draft)?))
        };
        let (slice, (before, partition)) = self.site.change(permit, Effect::Real, edit).await?;
        Ok(Outcome::new(slice, before, partition))
    }

    fn check_named(&self, slice: &Slice, selection: &Selection) -> Result<()> {
        self.site.check_selection(slice, selection)?;
        if slice.slivers.is_empty() {
            return Err(Missing::Slice(slice.urn.clone().into()).into());
        }
        Ok(())
    }
}

impl Batch {
    /// Selects every sliver of the slice, and fails if any one is refused.
    pub const WHOLE: Self = Self {
        selection: Selection::All,
        best_effort: false,
    };

    /// Divides `slivers` by `check`. Without best effort, the first refusal is returned as the
    /// error.
    pub(super) fn partition<'a>(
        &self,
        slivers: impl IntoIterator<Item = &'a Sliver>,
        check: impl Fn(&Sliver) -> Result<()>,
    ) -> Result<Partition> {
        let mut partition = Partition::default();
        for sliver in slivers {
            match check(sliver) {
                Ok(()) => drop(partition.accepted.insert(sliver.id)),
                Err(refusal) if self.best_effort => {
                    drop(partition.refused.insert(sliver.id, refusal))
                }
                Err(refusal) => return Err(refusal),
            }
        }
        Ok(partition)
    }
}

impl Outcome {
    pub(super) fn new(slice: Arc<Slice>, mut before: Vec<Sliver>, partition: Partition) -> Self {
        let left: BTreeSet<SliverId> = slice.slivers.iter().map(|sliver| sliver.id).collect();
        before.retain(|sliver| !left.contains(&sliver.id));
        let mut concerned = partition.accepted;
        concerned.extend(partition.refused.keys());
        Self {
            slice,
            selection: Selection::Only(concerned),
            removed: before,
            refused: partition.refused,
            warnings: partition.warnings,
        }
    }

    /// Shows the same slivers as they would be if their pending changes were cancelled.
    pub fn without_pending(mut self) -> Self {
        Arc::make_mut(&mut self.slice).update(&Selection::All, Sliver::cancel);
        self
    }

    /// Refuses to show a slice that is shut down.
    pub fn unless_shut_down(self) -> Result<Self> {
        require_not_shut_down(&self.slice)?;
        Ok(self)
    }
}

impl Partition {
    /// Accepts all of `slivers`, for an operation that has no check.
    pub(crate) fn all<'a>(slivers: impl IntoIterator<Item = &'a Sliver>) -> Self {
        Self {
            accepted: slivers.into_iter().map(|sliver| sliver.id).collect(),
            ..Self::default()
        }
    }

    pub(super) fn selection(&self) -> Selection {
        Selection::Only(self.accepted.clone())
    }
}
