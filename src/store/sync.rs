//! Putting the journal on disk. One thread does it, and all calls that wait meanwhile share its
//! next round.

use std::time::Duration;

use tracing::{error, info};

use super::journal::{self, Entry};
use super::{Disk, StoreError};

const RETRY: Duration = Duration::from_millis(500);

/// The last transaction that is on disk, and why there is no later one if syncing fails.
#[derive(Clone)]
pub(super) struct Synced {
    serial: u64,
    failure: Option<String>,
}

impl Synced {
    pub(super) fn up_to(serial: u64) -> Self {
        Self {
            serial,
            failure: None,
        }
    }

    /// Whether the transaction is on disk. An error if it is not, and may never be.
    pub(super) fn covers(&self, serial: u64) -> Result<bool, StoreError> {
        match &self.failure {
            Some(why) if self.serial < serial => Err(StoreError::NotDurable(why.clone())),
            _ => Ok(self.serial >= serial),
        }
    }
}

impl Disk {
    /// Works until the store is closed.
    pub(super) fn keep_syncing(&self) {
        let mut has_failed = false;
        loop {
            let entries = self.journal.lock().unsynced().to_vec();
            let Some(serial) = entries.last().map(|entry| entry.serial) else {
                if self.is_closing() {
                    return;
                }
                std::thread::park();
                continue;
            };
            // After a failure the kernel takes the pages for clean, so they are written again.
            let mut again = entries.iter().filter(|_| has_failed);
            let outcome = again.try_for_each(Entry::write);
            match outcome.and_then(|()| journal::sync(&entries)) {
                Ok(()) => {
                    self.journal.lock().note_synced(serial);
                    self.synced.send_replace(Synced::up_to(serial));
                    if std::mem::take(&mut has_failed) {
                        info!("the store can be written to disk again");
                    }
                }
                Err(_) if self.is_closing() => return,
                Err(error) => {
                    let failure = Some(error.to_string());
                    self.synced.send_modify(|synced| synced.failure = failure);
                    if !std::mem::replace(&mut has_failed, true) {
                        error!(%error, "cannot sync the store; refusing changes until that works");
                    }
                    std::thread::park_timeout(RETRY);
                }
            }
        }
    }
}
