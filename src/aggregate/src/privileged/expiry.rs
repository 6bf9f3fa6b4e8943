//! The expiry loop. Everything that expires has a [`Deadline`] in the store, ordered by time.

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

/// Sleeps are capped because they use the monotonic clock, while deadlines use the wall clock,
/// which can jump.
const MAX_SLEEP: Duration = Duration::from_secs(30);

impl Privileged {
    /// Handles each deadline as it passes, until the future is dropped.
    pub async fn run_expiry(&self) {
        loop {
            let wait = match self.expire_due().await {
                Ok(Some(wait)) => wait.min(MAX_SLEEP),
                Ok(None) | Err(_) => MAX_SLEEP,
            };
            drop(timeout(wait, self.site.deadlines_changed.notified()).await);
        }
    }

    /// Handles every deadline that has passed, and returns the time until the next.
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
            let handled = self.site.transact(Effect::Real, |changes| {
                self.handle_deadline(changes, &deadline)
            });
            Call::background("expiry").run(handled).await.0?;
        }
        Ok(None)
    }

    fn handle_deadline(&self, changes: &mut Changes<'_, '_>, deadline: &Deadline) -> Result<()> {
        if deadline.at > self.site.now() || changes.txn.get::<Deadline>(&deadline.key())?.is_none()
        {
            return Ok(());
        }
        changes.txn.delete::<Deadline>(&deadline.key());
        match &deadline.due {
            Due::Vm(name) => vms::forget(changes.txn, name),
            Due::OnDemandRequest(id) => self.pools.expire_order(changes, id),
            Due::Slice(id) => expire_slice(changes, *id),
            Due::Registration(urn) => registry::forget(changes.txn, urn),
            Due::VolumeReservation(claim) => end_reservation(changes.txn, claim),
        }
    }
}

/// Opening a draft drops what has expired, so the edit itself is empty.
fn expire_slice(changes: &mut Changes<'_, '_>, id: SliceId) -> Result<()> {
    if let Some(slice) = slice_numbered(changes.txn, id)? {
        tracing::info!(slice = %slice.urn, "a lease ran out");
        changes.edit(&slice.urn, &slice.owner, |_| Ok(()))?;
    }
    Ok(())
}
