//! Calls on some of a slice's slivers, each of which may be unable to take part.
//!
//! An operation says what each sliver must satisfy. Whether one refusal ends the call, or only
//! leaves that sliver out, is decided here, once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tessera_model::ids::SliverId;
use tessera_model::slice::{Selection, Slice};
use tessera_model::sliver::Sliver;
use tessera_trust::{Control, Read};

use super::Slices;
use crate::access::Permit;
use crate::site::draft::{Draft, Effect, require_open};
use crate::{Error, Missing, Result};

/// The slivers that a call names, and whether it may succeed for only some of them.
pub struct Batch {
    pub selection: Selection,
    pub best_effort: bool,
}

/// What became of the slivers that a call concerned.
pub struct Outcome {
    pub slice: Arc<Slice>,
    /// Those that the slice still has.
    pub selection: Selection,
    /// Those that the call ended, as they last were.
    pub removed: Vec<Sliver>,
    /// Those that it left unchanged, and why.
    pub refused: Refusals,
    /// What it substituted or ignored.
    pub warnings: Vec<String>,
}

pub type Refusals = BTreeMap<SliverId, Error>;

/// An operation's verdict on the slivers that it concerns.
#[derive(Default)]
pub(crate) struct Sifted {
    pub(crate) accepted: BTreeSet<SliverId>,
    pub(crate) refused: Refusals,
    pub(crate) warnings: Vec<String>,
}

impl Slices {
    /// The selected slivers as they are. The slice must hold something.
    pub fn survey(&self, permit: &Permit<Read>, selection: Selection) -> Result<Outcome> {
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
    pub(crate) async fn change_slivers(
        &self,
        permit: &Permit<Control>,
        named: &Selection,
        edit: impl FnOnce(&mut Draft<'_, '_>) -> Result<Sifted>,
    ) -> Result<Outcome> {
        let edit = |draft: &mut Draft<'_, '_>| {
            self.check_named(&draft.slice, named)?;
            let before = draft.slice.selected(named).cloned().collect();
            Ok((before, edit(draft)?))
        };
        let (slice, (before, sifted)) = self.site.change(permit, Effect::Real, edit).await?;
        Ok(Outcome::new(slice, before, sifted))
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
    /// Every sliver of the slice, or none.
    pub const WHOLE: Self = Self {
        selection: Selection::All,
        best_effort: false,
    };

    /// Sorts `slivers` by `check`. Without best effort, the first refusal is the call's.
    pub(crate) fn sift<'a>(
        &self,
        slivers: impl IntoIterator<Item = &'a Sliver>,
        check: impl Fn(&Sliver) -> Result<()>,
    ) -> Result<Sifted> {
        let mut sifted = Sifted::default();
        for sliver in slivers {
            match check(sliver) {
                Ok(()) => drop(sifted.accepted.insert(sliver.id)),
                Err(refusal) if self.best_effort => drop(sifted.refused.insert(sliver.id, refusal)),
                Err(refusal) => return Err(refusal),
            }
        }
        Ok(sifted)
    }
}

impl Outcome {
    pub(crate) fn new(slice: Arc<Slice>, mut before: Vec<Sliver>, sifted: Sifted) -> Self {
        let left: BTreeSet<SliverId> = slice.slivers.iter().map(|sliver| sliver.id).collect();
        before.retain(|sliver| !left.contains(&sliver.id));
        let mut concerned = sifted.accepted;
        concerned.extend(sifted.refused.keys());
        Self {
            slice,
            selection: Selection::Only(concerned),
            removed: before,
            refused: sifted.refused,
            warnings: sifted.warnings,
        }
    }

    /// The same slivers as cancelling what they have pending would leave them.
    pub fn without_pending(mut self) -> Self {
        Arc::make_mut(&mut self.slice).update(&Selection::All, Sliver::cancel);
        self
    }

    /// Refuses to show a slice that is shut down.
    pub fn unless_shut_down(self) -> Result<Self> {
        require_open(&self.slice)?;
        Ok(self)
    }
}

impl Sifted {
    /// All of `slivers`, for an operation that no sliver can refuse.
    pub(crate) fn all<'a>(slivers: impl IntoIterator<Item = &'a Sliver>) -> Self {
        Self {
            accepted: slivers.into_iter().map(|sliver| sliver.id).collect(),
            ..Self::default()
        }
    }

    pub(crate) fn selection(&self) -> Selection {
        Selection::Only(self.accepted.clone())
    }
}
