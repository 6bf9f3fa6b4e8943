//! Group commit: one `fdatasync` at a time makes all written transactions durable.
//!
//! If no sync is running, the caller syncs the journal itself, which saves two thread switches.
//! Callers that arrive during a sync wait for the sync thread, and share its next `fdatasync`.

use std::time::Duration;

use tracing::{error, info};

use super::engine::{Engine, SyncLock, Synced};
use super::error::StoreError;
use super::journal::{self, Entry};

const RETRY_DELAY: Duration = Duration::from_millis(500);

impl Engine {
    /// Syncs on request, and retries after a failure, until the store is closed.
    pub(super) fn run_syncs(&self) {
        loop {
            let is_closing = self.is_closing();
            let outcome = self.sync_pending(&mut self.sync_lock.lock());
            match outcome {
                Outcome::Synced => {}
                _ if is_closing => return,
                Outcome::NothingToDo => std::thread::park(),
                Outcome::Failed => std::thread::park_timeout(RETRY_DELAY),
            }
        }
    }

    /// Syncs every written transaction, unless another sync is running. Returns whether it
    /// succeeded.
    pub(super) fn try_sync(&self) -> bool {
        let sync_lock = self.sync_lock.try_lock();
        sync_lock.is_some_and(|mut sync_lock| {
            tessera_support::blocking(|| self.sync_pending(&mut sync_lock)) != Outcome::Failed
        })
    }

    /// Blocks until the written transactions up to `serial` are on disk.
    pub(super) fn sync_up_to(&self, serial: u64) -> Result<(), StoreError> {
        self.sync_pending(&mut self.sync_lock.lock());
        self.synced.borrow().covers(serial).map(drop)
    }

    fn sync_pending(&self, SyncLock { has_failed }: &mut SyncLock) -> Outcome {
        let entries = self.journal.lock().unsynced().to_vec();
        let Some(serial) = entries.last().map(|entry| entry.serial) else {
            return Outcome::NothingToDo;
        };
        // After a failed sync the kernel treats the pages as clean, so they are written again.
        let mut again = entries.iter().filter(|_| *has_failed);
        let outcome = again.try_for_each(Entry::write);
        if let Err(error) = outcome.and_then(|()| journal::sync(&entries)) {
            let failure = Some(error.to_string());
            self.synced.send_modify(|synced| synced.failure = failure);
            if !std::mem::replace(has_failed, true) {
                error!(%error, "cannot sync the store; refusing changes until that works");
            }
            return Outcome::Failed;
        }
        self.journal.lock().mark_synced(serial);
        self.synced.send_replace(Synced::up_to(serial));
        if std::mem::take(has_failed) {
            info!("the store can be written to disk again");
        }
        Outcome::Synced
    }
}

#[derive(PartialEq)]
enum Outcome {
    Synced,
    NothingToDo,
    Failed,
}
