//! The operational state machine: which phase a sliver is in, and which orders each phase takes.
//!
//! Unlike [`Slices::act`], which leaves alone a sliver that is already as ordered, these refuse
//! an order that the advertised machine has no edge for.

use std::collections::HashMap;

use tessera_model::account::{UserKeys, accounts_for};
use tessera_model::ids::SliverId;
use tessera_model::slice::{Action, Slice};
use tessera_model::sliver::{Sliver, Stage};
use tessera_trust::Control;

use super::Slices;
use super::batch::{Batch, Outcome, Sifted};
use super::slivers::check_accounts;
use crate::access::Permit;
use crate::{Conflict, Invalid, Phase, Result};

/// Each sliver's phase at one moment, with what went wrong if anything did.
pub type Phases = HashMap<SliverId, (Phase, Option<String>)>;

impl Slices {
    pub fn phases(&self, slice: &Slice) -> Phases {
        self.site.status_cache.with_report(slice.id, |report| {
            let entry = |sliver: &Sliver| {
                let (phase, error) = match &slice.shutdown {
                    Some(shutdown) => {
                        (Phase::Failed, Some(format!("shut down by {}", shutdown.by)))
                    }
                    None => (
                        Phase::of(slice, sliver, report),
                        report.error(sliver).map(str::to_owned),
                    ),
                };
                (sliver.id, (phase, error))
            };
            slice.slivers.iter().map(entry).collect()
        })
    }

    /// Starts, stops or restarts slivers whose phase allows it.
    pub async fn operate(
        &self,
        permit: &Permit<Control>,
        batch: &Batch,
        action: Action,
    ) -> Result<Outcome> {
        self.change_slivers(permit, &batch.selection, |draft| {
            let slice = &draft.slice;
            let sifted = self.site.status_cache.with_report(slice.id, |report| {
                let check = |sliver: &Sliver| {
                    require_settled_tenure(sliver)?;
                    require_allowed(Phase::of(slice, sliver, report), sliver, action)
                };
                // Starting a node starts its links, so a link may be ahead of the nodes it is
                // ordered with. That is no reason to refuse them.
                let moves_a_node = slice
                    .selected(&batch.selection)
                    .any(|sliver| sliver.is_node() && check(sliver).is_ok());
                batch.sift(slice.selected(&batch.selection), |sliver| {
                    if moves_a_node && !sliver.is_node() {
                        require_settled_tenure(sliver)
                    } else {
                        check(sliver)
                    }
                })
            })?;
            draft.slice.order(action, &sifted.selection());
            Ok(sifted)
        })
        .await
    }

    /// Replaces the keys of the listed users, who are added if they are new. Logins belong to the
    /// slice, so the batch must name all of its nodes.
    pub async fn update_users(
        &self,
        permit: &Permit<Control>,
        batch: &Batch,
        users: Vec<UserKeys>,
    ) -> Result<Outcome> {
        self.change_slivers(permit, &batch.selection, |draft| {
            let sifted = self.sift_running(&draft.slice, batch)?;
            let slice = &mut draft.slice;
            if slice
                .nodes(Stage::Held)
                .any(|(node, _)| !batch.selection.has(node))
            {
                return Err(Invalid::LoginsOfSomeNodes.into());
            }
            if !sifted.accepted.is_empty() && !users.is_empty() {
                slice.set_accounts(accounts_for(users, &slice.accounts));
                slice.accounts_changed = slice.revision + 1;
                check_accounts(&slice.accounts)?;
            }
            Ok(sifted)
        })
        .await
    }

    fn sift_running(&self, slice: &Slice, batch: &Batch) -> Result<Sifted> {
        self.site.status_cache.with_report(slice.id, |report| {
            batch.sift(slice.selected(&batch.selection), |sliver| {
                require_unchanged(sliver)?;
                match Phase::of(slice, sliver, report) {
                    Phase::Ready | Phase::UpdatingUsers => Ok(()),
                    phase => Err(Conflict::NotReady {
                        name: sliver.name().to_owned(),
                        phase,
                    }
                    .into()),
                }
            })
        })
    }
}

fn require_settled_tenure(sliver: &Sliver) -> Result<()> {
    if sliver.held().is_none() {
        return Err(Conflict::NotProvisioned(sliver.name().to_owned()).into());
    }
    require_unchanged(sliver)
}

fn require_unchanged(sliver: &Sliver) -> Result<()> {
    match sliver.held().and_then(|held| held.change.as_ref()) {
        Some(_) => Err(Conflict::ChangePending(sliver.name().to_owned()).into()),
        None => Ok(()),
    }
}

fn require_allowed(phase: Phase, sliver: &Sliver, action: Action) -> Result<()> {
    let name = || sliver.name().to_owned();
    match (phase, action) {
        (Phase::Stopped, Action::Start)
        | (Phase::Ready | Phase::UpdatingUsers | Phase::Failed, Action::Stop | Action::Restart) => {
            Ok(())
        }
        (Phase::Starting | Phase::Stopping, _) => Err(Conflict::InTransition(name()).into()),
        (phase, _) => Err(Conflict::WrongPhase {
            name: name(),
            phase,
        }
        .into()),
    }
}
