//! Reservations, which keep a volume for a machine that is still being made.
//!
//! A reservation ends when the machine's reference is added, when it is deleted, or at its
//! deadline. The reference that the reservation made ends with it.

use std::collections::BTreeSet;
use std::sync::Arc;

use chrono::TimeDelta;
use tessera_model::index::{Deadline, Due};
use tessera_model::volume::{Claim, Reservation};
use tessera_store::{Record, Txn, View, claim_key};
use uuid::Uuid;

use super::{Volumes, indexed, is_owner, named, require_name};
use crate::access::{Action, Principal, Resource, authorize};
use crate::site::volumes::amend;
use crate::{Missing, Result, Shortage};

/// The limit on one owner's reservations.
const MAX_RESERVATIONS: usize = 1000;

impl Volumes {
    /// Replaces any earlier reservation with the same claim. The volume need not exist yet.
    pub async fn reserve(
        &self,
        by: &Principal,
        claim: Claim,
        job: Uuid,
    ) -> Result<Arc<Reservation>> {
        authorize(by, Action::Control, Resource::Volumes(claim.owner))?;
        require_name(&claim.name)?;
        let lasts = TimeDelta::seconds(
            self.site
                .settings()
                .volumes
                .reservation_seconds
                .get()
                .into(),
        );
        let reservation = Reservation {
            uuid: Uuid::new_v4(),
            claim,
            job,
            created: self.site.clock.now(),
            expires: self.site.now() + lasts,
        };
        let reserve = |txn: &mut Txn<'_>| {
            let claim = &reservation.claim;
            end_reservation(txn, claim)?;
            if of_owner(txn, Some(claim.owner))?.len() >= MAX_RESERVATIONS {
                let (what, limit) = ("reservations of one owner", MAX_RESERVATIONS);
                return Err(Shortage::Count { what, limit }.into());
            }
            if let Some(volume) = named(txn, claim.owner, &claim.name)? {
                amend(txn, &volume, |volume| {
                    volume.references.reserved.insert(claim.machine);
                })?;
            }
            txn.put(deadline(&reservation))?;
            Ok(txn.put(reservation)?)
        };
        let reserved = self.site.commit(reserve).await;
        self.site.deadlines_changed.notify_one();
        reserved
    }

    /// The reservations that `by` may see, of one owner or of all.
    pub fn reservations(
        &self,
        by: &Principal,
        owner: Option<Uuid>,
    ) -> Result<Vec<Arc<Reservation>>> {
        self.site.store.read(|view| visible(view, by, owner))
    }

    pub async fn release(&self, by: &Principal, owner: Uuid, uuid: Uuid) -> Result<()> {
        self.site
            .commit(|txn| {
                let mut held = visible(txn, by, Some(owner))?.into_iter();
                let found = held.find(|reservation| reservation.uuid == uuid);
                end_reservation(txn, &found.ok_or(Missing::VolumeReservation(uuid))?.claim)
            })
            .await
    }
}

/// Ends the reservation with this claim, if there is one.
pub(crate) fn end_reservation(txn: &mut Txn<'_>, claim: &Claim) -> Result<()> {
    let Some(reservation) = txn.get::<Reservation>(&claim_key(claim))? else {
        return Ok(());
    };
    txn.delete::<Reservation>(&reservation.key());
    txn.delete::<Deadline>(&deadline(&reservation).key());
    for volume in indexed(txn, &format!("{}/{}/", claim.owner, claim.name))? {
        amend(txn, &volume, |volume| {
            volume.references.reserved.remove(&claim.machine);
        })?;
    }
    Ok(())
}

/// The machines that have reserved this name.
pub(super) fn claimants(view: &View<'_>, owner: Uuid, name: &str) -> Result<BTreeSet<Uuid>> {
    let reservations = view.scan::<Reservation>(&format!("{owner}/{name}/"))?;
    Ok(reservations.iter().map(|it| it.claim.machine).collect())
}

fn visible(view: &View<'_>, by: &Principal, owner: Option<Uuid>) -> Result<Vec<Arc<Reservation>>> {
    let mut reservations = of_owner(view, by.restricted_to().or(owner))?;
    reservations.retain(|reservation| is_owner(owner, reservation.claim.owner));
    Ok(reservations)
}

fn of_owner(view: &View<'_>, owner: Option<Uuid>) -> Result<Vec<Arc<Reservation>>> {
    let prefix = owner.map(|owner| format!("{owner}/"));
    Ok(view.scan(&prefix.unwrap_or_default())?)
}

fn deadline(reservation: &Reservation) -> Deadline {
    Deadline {
        at: reservation.expires,
        due: Due::VolumeReservation(reservation.claim.clone()),
    }
}
