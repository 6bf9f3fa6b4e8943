//! The operational state machine, which decides the actions that each [`Phase`] allows.
//!
//! [`Slices::act`] ignores a sliver that is already in the requested state. These operations
//! instead refuse any action for which the advertised state machine has no transition.

use std::collections::HashMap;

use tessera_model::account::{UserKeys, accounts_for};
use tessera_model::ids::SliverId;
use tessera_model::slice::{Action, Slice};
use tessera_model::sliver::{Sliver, Stage};
use tessera_trust::Control;

use super::Slices;
use super::batch::{Batch, Outcome, Partition};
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
            let partition = self.site.status_cache.with_report(slice.id, |report| {
                let check = |sliver: &Sliver| {
                    require_provisioned(sliver)?;
                    require_allowed(Phase::of(slice, sliver, report), sliver, action)
                };
                // Starting a node also starts its links, so a link may already be in the state that
                // the call asks for. That must not fail the call for the nodes.
                let moves_a_node = slice
                    .selected(&batch.selection)
                    .any(|sliver| sliver.is_node() && check(sliver).is_ok());
                batch.partition(slice.selected(&batch.selection), |sliver| {
                    if moves_a_node && !sliver.is_node() {
                        require_provisioned(sliver)
                    } else {
                        check(sliver)
                    }
                })
            })?;
            draft.slice.apply_action(action, &partition.selection());
            Ok(partition)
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
            let partition = self.partition_running(&draft.slice, batch)?;
            let slice = &mut draft.slice;
            if slice
                .nodes(Stage::Held)
                .any(|(node, _)| !batch.selection.has(node))
            {
                return Err(Invalid::LoginsOfSomeNodes.into());
            }
            if !partition.accepted.is_empty() && !users.is_empty() {
                slice.set_accounts(accounts_for(users, &slice.accounts));
                slice.accounts_changed = slice.revision + 1;
                check_accounts(&slice.accounts)?;
            }
            Ok(partition)
        })
        .await
    }

    fn partition_running(&self, slice: &Slice, batch: &Batch) -> Result<Partition> {
        self.site.status_cache.with_report(slice.id, |report| {
            batch.partition(slice.selected(&batch.selection), |sliver| {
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

fn require_provisioned(sliver: &Sliver) -> Result<()> {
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
