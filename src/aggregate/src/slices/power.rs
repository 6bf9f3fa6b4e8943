//! Starting, stopping and restarting slivers, and the emergency stop.

use std::sync::Arc;
use std::time::Duration;

use tessera_model::slice::{Action, Selection, Shutdown, Slice};
use tessera_model::sliver::Sliver;
use tessera_model::urn::Urn;
use tessera_trust::Control;
use tokio::time::timeout;

use super::Slices;
use crate::access::{CallerCredentials, ClearinghousePermit, Permit, expect_kind};
use crate::site::draft::{Draft, Effect};
use crate::{Conflict, Result};

/// How long a shutdown's reply waits for the nodes to be frozen. The shutdown holds even if this
/// runs out.
const FREEZE_TIMEOUT: Duration = Duration::from_secs(5);

impl Slices {
    /// Orders the selected slivers to start, stop or restart. A sliver that is already in that
    /// state is ignored. One that is still carrying out an earlier order fails the whole call.
    pub async fn act(
        &self,
        permit: &Permit<Control>,
        action: Action,
        selection: &Selection,
        effect: Effect,
    ) -> Result<Arc<Slice>> {
        let act = |draft: &mut Draft<'_, '_>| {
            draft.require_sliver()?;
            self.site.check_selection(&draft.slice, selection)?;
            let settled = self
                .site
                .status_cache
                .with_report(draft.slice.id, |report| report.applied_revision);
            let is_selected =
                |sliver: &&Sliver| *selection != Selection::All || sliver.held().is_some();
            for sliver in draft.slice.selected(selection).filter(is_selected) {
                check_ready_for_orders(sliver, settled)?;
            }
            draft.slice.apply_action(action, selection);
            Ok(())
        };
        Ok(self.site.change(permit, effect, act).await?.0)
    }

    /// Shuts a slice down, or with `clear` ends the shutdown. The caller may be a user of the
    /// slice, a Clearinghouse or an administrator.
    ///
    /// An administrator who holds the slice's credential shuts it down as one of its users.
    pub async fn shut_down(
        &self,
        presented: &CallerCredentials,
        slice: &Urn,
        clear: bool,
        effect: Effect,
    ) -> Result<()> {
        let from_admin = || {
            Ok(self
                .authority
                .principal(self.authority.any_grant(presented)?.user())?
                .admin()?
                .into_clearinghouse_permit())
        };
        let clearinghouse: Result<ClearinghousePermit> = self
            .authority
            .clearinghouse(presented)
            .or_else(|_| from_admin());
        match (self.authority.permit(presented, slice), clearinghouse) {
            (Ok(_), Ok(clearinghouse)) if clear => {
                self.force_shutdown(&clearinghouse, slice, clear, effect)
                    .await
            }
            (Ok(permit), _) => self.shut_down_own(&permit, clear, effect).await,
            (Err(_), Ok(clearinghouse)) => {
                self.force_shutdown(&clearinghouse, slice, clear, effect)
                    .await
            }
            (Err(refusal), Err(_)) => Err(refusal),
        }
    }

    async fn shut_down_own(
        &self,
        permit: &Permit<Control>,
        clear: bool,
        effect: Effect,
    ) -> Result<()> {
        let edit = |draft: &mut Draft<'_, '_>| {
            draft.claim(permit)?;
            if !draft.is_known() {
                draft.erase();
            } else if clear {
                draft.require_no_forced_shutdown()?;
                draft.set_shutdown(None);
            } else if draft.slice.shutdown.is_none() {
                draft.set_shutdown(Some(Shutdown {
                    at: draft.now,
                    by: permit.user.clone(),
                    imposed: false,
                }));
            }
            Ok(())
        };
        self.edit_and_wait(&permit.slice, &permit.user, effect, edit)
            .await
    }

    /// Imposes or clears a shutdown that the slice's users cannot clear. It also applies to a slice
    /// that has nothing here yet.
    pub async fn force_shutdown(
        &self,
        clearinghouse: &ClearinghousePermit,
        slice: &Urn,
        clear: bool,
        effect: Effect,
    ) -> Result<()> {
        expect_kind(slice, "slice")?;
        let edit = |draft: &mut Draft<'_, '_>| {
            let shutdown = Shutdown {
                at: draft.now,
                by: clearinghouse.urn().clone(),
                imposed: true,
            };
            draft.set_shutdown((!clear).then_some(shutdown));
            Ok(())
        };
        self.edit_and_wait(slice, clearinghouse.urn(), effect, edit)
            .await
    }

    async fn edit_and_wait(
        &self,
        slice: &Urn,
        by: &Urn,
        effect: Effect,
        edit: impl FnOnce(&mut Draft<'_, '_>) -> Result<()>,
    ) -> Result<()> {
        let (slice, ()) = self.site.edit(slice, by, effect, edit).await?;
        if effect == Effect::DryRun {
            return Ok(());
        }
        tracing::info!(slice = %slice.urn, %by, shut_down = slice.shutdown.is_some(), "Shutdown was called");
        drop(
            timeout(
                FREEZE_TIMEOUT,
                self.site.status_cache.settled(slice.id, slice.revision),
            )
            .await,
        );
        Ok(())
    }
}

impl Draft<'_, '_> {
    fn set_shutdown(&mut self, shutdown: Option<Shutdown>) {
        if shutdown.is_some() != self.slice.shutdown.is_some() {
            let revision = self.slice.revision + 1;
            self.slice.update(&Selection::All, |sliver| {
                let mut sliver = sliver.cancel()?;
                sliver.held_mut()?.power_revision = revision;
                Some(sliver)
            });
        }
        self.slice.shutdown = shutdown;
    }
}

pub(super) fn check_ready_for_orders(sliver: &Sliver, settled: u64) -> Result<(), Conflict> {
    match sliver.held() {
        None => Err(Conflict::NotProvisioned(sliver.name().to_owned())),
        Some(held) if held.power_revision > settled => {
            Err(Conflict::InTransition(sliver.name().to_owned()))
        }
        Some(_) => Ok(()),
    }
}
