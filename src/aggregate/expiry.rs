//! The one timer. Whatever runs out has a [`Deadline`] in the store, in order of time.

use std::time::Duration;

use tokio::time::timeout;

use super::access::slice_numbered;
use super::draft::Draft;
use super::{Aggregate, Result};
use crate::model::ids::SliceId;
use crate::model::index::{Deadline, Due};
use crate::store::{Record, Txn};

/// Sleep is by the monotonic clock and deadlines are by the wall clock, which can jump.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

impl Aggregate {
    /// Ends things as they run out, until it is dropped.
    pub async fn keep_time(&self) {
        loop {
            let wait = match self.expire_due().await {
                Ok(Some(wait)) => wait.min(LONGEST_SLEEP),
                Ok(None) | Err(_) => LONGEST_SLEEP,
            };
            drop(timeout(wait, self.deadlines_changed.notified()).await);
        }
    }

    /// Ends all that is due, and says how long it is to the next deadline.
    pub(super) async fn expire_due(&self) -> Result<Option<Duration>> {
        while let Some(deadline) = self.store.read(|view| view.first::<Deadline>("", 1))?.pop() {
            if deadline.at > self.now() {
                return Ok(Some(
                    (deadline.at - self.clock.now())
                        .to_std()
                        .unwrap_or_default(),
                ));
            }
            if let Some(slice) = self.store.write(|txn| self.meet(txn, &deadline))? {
                self.board.touch(slice);
            }
            tokio::task::yield_now().await;
        }
        self.store.durable().await?;
        Ok(None)
    }

    /// Acts on one deadline, and names the slice that changed.
    fn meet(&self, txn: &mut Txn<'_>, deadline: &Deadline) -> Result<Option<SliceId>> {
        let now = self.now();
        if deadline.at > now || txn.get::<Deadline>(&deadline.key())?.is_none() {
            return Ok(None);
        }
        txn.delete::<Deadline>(&deadline.key());
        match &deadline.due {
            Due::Slice(id) => {
                let Some(slice) = slice_numbered(txn, *id)? else {
                    return Ok(None);
                };
                tracing::info!(slice = %slice.urn, "a lease ran out");
                self.save(Draft::of(txn, slice, now)?)?;
                Ok(Some(*id))
            }
            Due::Registration(urn) => super::registry::forget(txn, urn).map(|()| None),
        }
    }
}
