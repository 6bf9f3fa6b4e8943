//! Changes the allocation state of individual slivers: reserving, updating, provisioning, renewing
//! and deleting.
//!
//! Tickets take the same steps for a whole slice, on the same records. So a reservation made here
//! can be redeemed as a ticket, and a ticket can be provisioned here.

use std::collections::BTreeSet;

use tessera_model::account::{UserKeys, accounts_for};
use tessera_model::slice::Selection;
use tessera_model::sliver::Sliver;
use tessera_model::time::Timestamp;
use tessera_trust::Control;

use super::Slices;
use super::batch::{Batch, Outcome, Partition};
use crate::access::Permit;
use crate::site::draft::{Draft, Effect};
use crate::{Conflict, Missing, Renewal, Request, Result};

impl Slices {
    /// Reserves a request in addition to the slice's slivers, until `requested_end` if that is
    /// allowed.
    pub async fn allocate(
        &self,
        permit: &Permit<Control>,
        request: Request,
        requested_end: Option<Timestamp>,
    ) -> Result<Outcome> {
        let nothing = Selection::Only(BTreeSet::new());
        let reserve = |draft: &mut Draft<'_, '_>| {
            self.reserve_until(draft, permit, request, &nothing, requested_end)
        };
        let (slice, partition) = self
            .site
            .change_or_create(permit, Effect::Real, reserve)
            .await?;
        Ok(Outcome::new(slice, Vec::new(), partition))
    }

    /// Reserves a change of the `replaced` slivers into `request`. Provisioned slivers stay as they
    /// are until they are provisioned again.
    pub async fn update_slivers(
        &self,
        permit: &Permit<Control>,
        replaced: &Selection,
        request: Request,
        requested_end: Option<Timestamp>,
    ) -> Result<Outcome> {
        self.change_slivers(permit, replaced, |draft| {
            self.reserve_until(draft, permit, request, replaced, requested_end)
        })
        .await
    }

    /// Provisions reservations and pending changes. New slivers are not started.
    pub async fn provision(
        &self,
        permit: &Permit<Control>,
        batch: &Batch,
        users: Vec<UserKeys>,
        requested_end: Option<Timestamp>,
    ) -> Result<Outcome> {
        self.change_slivers(permit, &batch.selection, |draft| {
            let is_selected = |sliver: &&Sliver| {
                batch.selection != Selection::All || sliver.pending_until().is_some()
            };
            let meant = draft.slice.selected(&batch.selection).filter(is_selected);
            let partition = batch.partition(meant, |sliver| match sliver.pending_until() {
                Some(_) => Ok(()),
                None => Err(Conflict::AlreadyProvisioned(sliver.name().to_owned()).into()),
            })?;
            if !partition.accepted.is_empty() {
                draft.add_accounts(accounts_for(users, &draft.slice.accounts))?;
                self.provision_pending(draft, permit, &partition.selection(), requested_end)?;
            } else if partition.refused.is_empty() {
                return Err(Missing::Reservation(draft.slice.urn.clone().into()).into());
            }
            Ok(partition)
        })
        .await
    }

    /// Cancels reservations and pending changes. A sliver with neither is unchanged.
    pub async fn cancel(&self, permit: &Permit<Control>, named: &Selection) -> Result<Outcome> {
        self.change_slivers(permit, named, |draft| {
            let partition = Partition::all(draft.slice.selected(named));
            draft.slice.update(named, Sliver::cancel);
            Ok(partition)
        })
        .await
    }

    /// Changes when slivers expire, to a later or an earlier time.
    pub async fn renew_slivers(
        &self,
        permit: &Permit<Control>,
        batch: &Batch,
        renewal: Renewal,
    ) -> Result<Outcome> {
        self.change_slivers(permit, &batch.selection, |draft| {
            let limits = draft.lease_limits(permit);
            let granted = |sliver: &Sliver| limits.granted_end(sliver, renewal);
            let partition = batch.partition(draft.slice.selected(&batch.selection), |sliver| {
                Ok(granted(sliver).map(drop)?)
            })?;
            for sliver in &mut draft.slice.slivers {
                if partition.accepted.contains(&sliver.id) {
                    sliver.renew(granted(sliver)?);
                }
            }
            Ok(partition)
        })
        .await
    }

    /// Deletes slivers, whatever state they are in.
    pub async fn delete_slivers(
        &self,
        permit: &Permit<Control>,
        named: &Selection,
    ) -> Result<Outcome> {
        self.change_slivers(permit, named, |draft| {
            draft.slice.update(named, |_| None);
            Ok(Partition::default())
        })
        .await
    }

    /// Reserves `request`, and accepts the slivers that it adds or changes.
    fn reserve_until(
        &self,
        draft: &mut Draft<'_, '_>,
        permit: &Permit<Control>,
        request: Request,
        replaced: &Selection,
        requested_end: Option<Timestamp>,
    ) -> Result<Partition> {
        let others = draft.slice.slivers.iter();
        let others = Partition::all(others.filter(|sliver| !replaced.has(sliver))).selection();
        let warnings = self.reserve(draft, permit, request, replaced)?;
        let until = requested_end
            .filter(|requested_end| *requested_end > draft.now)
            .map(|requested_end| {
                requested_end.min(draft.lease_limits(permit).latest_reservation())
            });

        let mut partition = Partition {
            warnings,
            ..Partition::default()
        };
        for sliver in draft.slice.slivers.iter_mut().filter(|s| !others.has(s)) {
            partition.accepted.insert(sliver.id);
            if let Some(until) = until {
                sliver.set_pending_until(until);
            }
        }
        Ok(partition)
    }
}
