//! The state that the store's threads share: the journal, the records, and the progress of syncs
//! and checkpoints.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::error::StoreError;
use super::format;
use super::frame::Writes;
use super::journal::Journal;
use super::layers::Layers;

/// While checkpoints fail, changes are refused once the journal has outgrown its file by this much.
const MAX_OVERFLOW_BYTES: u64 = 64 << 20;

pub(super) struct Engine {
    pub(super) folder: PathBuf,
    pub(super) journal: Mutex<Journal>,
    pub(super) layers: RwLock<Layers>,
    pub(super) sync_lock: Mutex<SyncLock>,
    pub(super) synced: watch::Sender<Synced>,
    /// Why the last checkpoint failed, if it did.
    pub(super) checkpoint_error: Mutex<Option<String>>,
    pub(super) closing: AtomicBool,
    /// This field is last so that the lock is released after everything else is closed.
    pub(super) lock: format::Lock,
}

/// The last transaction that is on disk, and the error if the sync after it failed.
#[derive(Clone)]
pub(super) struct Synced {
    serial: u64,
    pub(super) failure: Option<String>,
}

impl Synced {
    pub(super) fn up_to(serial: u64) -> Self {
        Self {
            serial,
            failure: None,
        }
    }

    /// Whether the transaction is on disk. Returns an error if it is not and syncing has failed.
    pub(super) fn covers(&self, serial: u64) -> Result<bool, StoreError> {
        match &self.failure {
            Some(why) if self.serial < serial => Err(StoreError::NotDurable(why.clone())),
            _ => Ok(self.serial >= serial),
        }
    }
}

/// Group commit: the holder of this lock calls `fdatasync` for all waiting transactions.
#[derive(Default)]
pub(super) struct SyncLock {
    pub(super) has_failed: bool,
}

impl Engine {
    /// Opens the store. Nothing is cleaned up or repaired until the records have been verified.
    pub(super) fn open(folder: &Path, newest: u32) -> Result<Self, StoreError> {
        let lock = format::prepare(folder, newest)?;
        let (unrecovered, writes) = Journal::open(folder)?;
        let found = unrecovered.last().digest.format;
        format::check(folder, found, newest)?;
        let layers = Layers::open(folder, unrecovered.last(), writes)?;
        let journal = unrecovered.recover()?;
        if format::version(folder)?.is_none_or(|version| version < found) {
            format::write_version(folder, found)?;
        }
        Ok(Self {
            folder: folder.to_owned(),
            lock,
            sync_lock: Mutex::default(),
            synced: watch::Sender::new(Synced::up_to(journal.last.serial)),
            journal: Mutex::new(journal),
            layers: RwLock::new(layers),
            checkpoint_error: Mutex::default(),
            closing: AtomicBool::new(false),
        })
    }

    /// The format that the records are in.
    pub(super) fn format(&self) -> u32 {
        self.journal.lock().last.digest.format
    }

    /// Writes a transaction that leaves the records in `format` to the journal, and returns its
    /// serial. Calls must not overlap.
    pub(super) fn append(&self, writes: &Writes, format: u32) -> Result<u64, StoreError> {
        let (last, overflow) = {
            let journal = self.journal.lock();
            (journal.last, journal.overflow())
        };
        self.synced.borrow().covers(last.serial)?;
        if overflow > MAX_OVERFLOW_BYTES {
            self.check()?;
        }
        let mut digest = last.digest;
        digest.set_format(format);
        for (key, json) in writes {
            if let Some(before) = self.layers.read().get(key)? {
                digest.remove(key, &before);
            }
            if let Some(after) = json {
                digest.add(key, after);
            }
        }
        let appended = self.journal.lock().append(writes, digest);
        appended.map_err(|error| StoreError::NotDurable(error.to_string()))
    }

    pub(super) fn check(&self) -> Result<(), StoreError> {
        let checkpoint_error = self.checkpoint_error.lock().clone();
        checkpoint_error.map_or(Ok(()), |why| Err(StoreError::NotDurable(why)))
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing.load(Ordering::SeqCst)
    }
}
