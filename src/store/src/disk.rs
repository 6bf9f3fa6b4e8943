//! What the store's threads share: the journal, the layers, and how far each thread has got.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::frame::Writes;
use super::journal::Journal;
use super::layers::Layers;
use super::sync::{Rounds, Synced};
use super::{StoreError, format};

/// While changes cannot settle, they are refused once the journal has grown by this much.
const MAX_OVERFLOW_BYTES: u64 = 64 << 20;

pub(super) struct Disk {
    pub(super) folder: PathBuf,
    pub(super) journal: Mutex<Journal>,
    pub(super) layers: RwLock<Layers>,
    pub(super) rounds: Mutex<Rounds>,
    pub(super) synced: watch::Sender<Synced>,
    /// Why changes do not settle.
    pub(super) trouble: Mutex<Option<String>>,
    closing: AtomicBool,
    /// Last, so that it is let go of last.
    pub(super) lock: format::Lock,
}

/// Ends the threads when it is dropped.
pub(super) struct Threads {
    disk: Arc<Disk>,
    syncer: Option<JoinHandle<()>>,
    settler: Option<JoinHandle<()>>,
}

impl Disk {
    /// Nothing is tidied or mended until the store has been found sound.
    pub(super) fn open(folder: &Path) -> Result<Self, StoreError> {
        let lock = format::prepare(folder)?;
        let (unmended, writes) = Journal::open(folder)?;
        let layers = Layers::open(folder, unmended.last(), writes)?;
        let journal = unmended.mend()?;
        format::finish(folder)?;
        Ok(Self {
            folder: folder.to_owned(),
            lock,
            rounds: Mutex::default(),
            synced: watch::Sender::new(Synced::up_to(journal.last.serial)),
            journal: Mutex::new(journal),
            layers: RwLock::new(layers),
            trouble: Mutex::default(),
            closing: AtomicBool::new(false),
        })
    }

    /// Writes a transaction to the journal, and gives its serial. Calls must not overlap.
    pub(super) fn append(&self, writes: &Writes) -> Result<u64, StoreError> {
        let (last, overflow) = {
            let journal = self.journal.lock();
            (journal.last, journal.overflow())
        };
        self.synced.borrow().covers(last.serial)?;
        if overflow > MAX_OVERFLOW_BYTES {
            self.check()?;
        }
        let mut digest = last.digest;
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
        let trouble = self.trouble.lock().clone();
        trouble.map_or(Ok(()), |why| Err(StoreError::NotDurable(why)))
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing.load(Ordering::SeqCst)
    }
}

impl Threads {
    pub(super) fn start(disk: &Arc<Disk>) -> io::Result<Self> {
        let spawn = |name: &str, work: fn(&Disk)| {
            let disk = Arc::clone(disk);
            let thread = std::thread::Builder::new().name(name.into());
            thread.spawn(move || work(&disk)).map(Some)
        };
        let mut threads = Self {
            disk: Arc::clone(disk),
            syncer: spawn("store-sync", Disk::keep_syncing)?,
            settler: None,
        };
        threads.settler = spawn("store-settle", Disk::keep_settling)?;
        Ok(threads)
    }

    /// Says that a transaction has been appended.
    pub(super) fn note_appended(&self) {
        let has_news = {
            let journal = self.disk.journal.lock();
            journal.is_crowded() || journal.last.serial == journal.settled + 1
        };
        if has_news {
            self.wake_settler();
        }
    }

    pub(super) fn wake_syncer(&self) {
        self.syncer.iter().for_each(|it| it.thread().unpark());
    }

    pub(super) fn wake_settler(&self) {
        self.settler.iter().for_each(|it| it.thread().unpark());
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.disk.closing.store(true, Ordering::SeqCst);
        for thread in self.syncer.take().into_iter().chain(self.settler.take()) {
            thread.thread().unpark();
            drop(thread.join());
        }
    }
}
