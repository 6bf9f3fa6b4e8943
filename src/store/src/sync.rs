//! Putting the journal on disk, one round at a time.
//!
//! A call that finds no round under way does its own, which spares it two hand-overs between
//! threads. The rest leave it to the store's thread, and share its next round.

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

/// Whoever holds this does the syncing.
#[derive(Default)]
pub(super) struct Rounds {
    has_failed: bool,
}

impl Disk {
    /// Works until the store is closed.
    pub(super) fn keep_syncing(&self) {
        loop {
            let is_closing = self.is_closing();
            let outcome = self.round(&mut self.rounds.lock());
            match outcome {
                Outcome::Synced => {}
                _ if is_closing => return,
                Outcome::NothingToDo => std::thread::park(),
                Outcome::Failed => std::thread::park_timeout(RETRY),
            }
        }
    }

    /// Syncs all that is written, unless that would mean waiting for another. Says whether it did.
    pub(super) fn try_sync(&self) -> bool {
        let rounds = self.rounds.try_lock();
        rounds.is_some_and(|mut rounds| {
            tessera_support::blocking(|| self.round(&mut rounds)) != Outcome::Failed
        })
    }

    /// Blocks until the transactions up to `serial`, which are written, are on disk.
    pub(super) fn sync_up_to(&self, serial: u64) -> Result<(), StoreError> {
        self.round(&mut self.rounds.lock());
        self.synced.borrow().covers(serial).map(drop)
    }

    fn round(&self, Rounds { has_failed }: &mut Rounds) -> Outcome {
        let entries = self.journal.lock().unsynced().to_vec();
        let Some(serial) = entries.last().map(|entry| entry.serial) else {
            return Outcome::NothingToDo;
        };
        // After a failure the kernel takes the pages for clean, so they are written again.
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
        self.journal.lock().note_synced(serial);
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
