//! A sliver's tenure, one sliver at a time: reserving, updating, provisioning, renewing, deleting.
//!
//! These are the steps that a ticket takes for a whole slice, on the same records, so what is
//! reserved here can be redeemed as a ticket and a ticket can be provisioned here.

use std::collections::BTreeSet;

use tessera_model::account::{UserKeys, accounts_for};
use tessera_model::slice::Selection;
use tessera_model::sliver::Sliver;
use tessera_model::time::Timestamp;
use tessera_trust::Control;

use super::Slices;
use super::batch::{Batch, Outcome, Sifted};
use crate::access::Permit;
use crate::site::draft::{Draft, Effect};
use crate::{Conflict, Missing, Renewal, Request, Result};

impl Slices {
    /// Reserves a request beside whatever the slice has, until `wish` if that is allowed.
    pub async fn allocate(
        &self,
        permit: &Permit<Control>,
        request: Request,
        wish: Option<Timestamp>,
    ) -> Result<Outcome> {
        let nothing = Selection::Only(BTreeSet::new());
        let reserve =
            |draft: &mut Draft<'_, '_>| self.reserve_until(draft, permit, request, &nothing, wish);
        let (slice, sifted) = self
            .site
            .change_or_create(permit, Effect::Real, reserve)
            .await?;
        Ok(Outcome::new(slice, Vec::new(), sifted))
    }

    /// Promises to turn the `replaced` slivers into `request`. Held ones go on as they are until
    /// they are provisioned again.
    pub async fn update_slivers(
        &self,
        permit: &Permit<Control>,
        replaced: &Selection,
        request: Request,
        wish: Option<Timestamp>,
    ) -> Result<Outcome> {
        self.change_slivers(permit, replaced, |draft| {
            self.reserve_until(draft, permit, request, replaced, wish)
        })
        .await
    }

    /// Makes good reservations and promised changes. New slivers are not started.
    pub async fn provision(
        &self,
        permit: &Permit<Control>,
        batch: &Batch,
        users: Vec<UserKeys>,
        wish: Option<Timestamp>,
    ) -> Result<Outcome> {
        self.change_slivers(permit, &batch.selection, |draft| {
            let is_meant = |sliver: &&Sliver| {
                batch.selection != Selection::All || sliver.pending_until().is_some()
            };
            let meant = draft.slice.selected(&batch.selection).filter(is_meant);
            let sifted = batch.sift(meant, |sliver| match sliver.pending_until() {
                Some(_) => Ok(()),
                None => Err(Conflict::AlreadyProvisioned(sliver.name().to_owned()).into()),
            })?;
            if !sifted.accepted.is_empty() {
                draft.add_accounts(accounts_for(users, &draft.slice.accounts))?;
                self.provision_pending(draft, permit, &sifted.selection(), wish)?;
            } else if sifted.refused.is_empty() {
                return Err(Missing::Reservation(draft.slice.urn.clone().into()).into());
            }
            Ok(sifted)
        })
        .await
    }

    /// Gives up reservations and promised changes. A sliver with neither is left as it is.
    pub async fn cancel(&self, permit: &Permit<Control>, named: &Selection) -> Result<Outcome> {
        self.change_slivers(permit, named, |draft| {
            let sifted = Sifted::all(draft.slice.selected(named));
            draft.slice.update(named, Sliver::cancel);
            Ok(sifted)
        })
        .await
    }

    /// Moves the end of slivers, later or earlier.
    pub async fn renew_slivers(
        &self,
        permit: &Permit<Control>,
        batch: &Batch,
        renewal: Renewal,
    ) -> Result<Outcome> {
        self.change_slivers(permit, &batch.selection, |draft| {
            let limits = draft.lease_limits(permit);
            let granted = |sliver: &Sliver| limits.granted_end(sliver, renewal);
            let sifted = batch.sift(draft.slice.selected(&batch.selection), |sliver| {
                Ok(granted(sliver).map(drop)?)
            })?;
            for sliver in &mut draft.slice.slivers {
                if sifted.accepted.contains(&sliver.id) {
                    sliver.renew(granted(sliver)?);
                }
            }
            Ok(sifted)
        })
        .await
    }

    /// Ends slivers, whatever they are in the middle of.
    pub async fn delete_slivers(
        &self,
        permit: &Permit<Control>,
        named: &Selection,
    ) -> Result<Outcome> {
        self.change_slivers(permit, named, |draft| {
            draft.slice.update(named, |_| None);
            Ok(Sifted::default())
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
        wish: Option<Timestamp>,
    ) -> Result<Sifted> {
        let others = draft.slice.slivers.iter();
        let others = Sifted::all(others.filter(|sliver| !replaced.has(sliver))).selection();
        let warnings = self.reserve(draft, permit, request, replaced)?;
        let until = wish
            .filter(|wish| *wish > draft.now)
            .map(|wish| wish.min(draft.lease_limits(permit).latest_reservation()));

        let mut sifted = Sifted {
            warnings,
            ..Sifted::default()
        };
        for sliver in draft.slice.slivers.iter_mut().filter(|s| !others.has(s)) {
            sifted.accepted.insert(sliver.id);
            if let Some(until) = until {
                sliver.keep_pending(until);
            }
        }
        Ok(sifted)
    }
}
