//! The one timer. Whatever runs out has a [`Deadline`] in the store, in order of time.

use std::time::Duration;

use tessera_model::ids::SliceId;
use tessera_model::index::{Deadline, Due};
use tessera_store::Record;
use tessera_support::telemetry::call::Call;
use tokio::time::timeout;

use super::Privileged;
use crate::Result;
use crate::authority::registry;
use crate::site::draft::{Changes, Effect};
use crate::site::slices::slice_numbered;
use crate::site::vms;
use crate::volumes::end_reservation;

/// Sleep is by the monotonic clock and deadlines are by the wall clock, which can jump.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

impl Privileged {
    /// Ends things as they run out, until it is dropped.
    pub async fn run_expiry(&self) {
        loop {
            let wait = match self.expire_due().await {
                Ok(Some(wait)) => wait.min(LONGEST_SLEEP),
                Ok(None) | Err(_) => LONGEST_SLEEP,
            };
            drop(timeout(wait, self.site.deadlines_changed.notified()).await);
        }
    }

    /// Ends all that is due, and says how long it is to the next deadline.
    pub(crate) async fn expire_due(&self) -> Result<Option<Duration>> {
        while let Some(deadline) = self
            .site
            .store
            .read(|view| view.first::<Deadline>("", 1))?
            .pop()
        {
            if deadline.at > self.site.now() {
                return Ok(Some(
                    (deadline.at - self.site.clock.now())
                        .to_std()
                        .unwrap_or_default(),
                ));
            }
            let met = self
                .site
                .transact(Effect::Real, |changes| self.meet(changes, &deadline));
            Call::background("expiry").run(met).await.0?;
        }
        Ok(None)
    }

    fn meet(&self, changes: &mut Changes<'_, '_>, deadline: &Deadline) -> Result<()> {
        if deadline.at > self.site.now() || changes.txn.get::<Deadline>(&deadline.key())?.is_none()
        {
            return Ok(());
        }
        changes.txn.delete::<Deadline>(&deadline.key());
        match &deadline.due {
            Due::Vm(name) => vms::forget(changes.txn, name),
            Due::Order(id) => self.pools.lapse_order(changes, id),
            Due::Slice(id) => expire_slice(changes, *id),
            Due::Registration(urn) => registry::forget(changes.txn, urn),
            Due::VolumeReservation(claim) => end_reservation(changes.txn, claim),
        }
    }
}

/// Opening a slice drops what has run out, so there is nothing more to edit.
fn expire_slice(changes: &mut Changes<'_, '_>, id: SliceId) -> Result<()> {
    if let Some(slice) = slice_numbered(changes.txn, id)? {
        tracing::info!(slice = %slice.urn, "a lease ran out");
        changes.edit(&slice.urn, &slice.owner, |_| Ok(()))?;
    }
    Ok(())
}
