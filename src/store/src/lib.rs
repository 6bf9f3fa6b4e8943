//! The wanted state: typed records, changed by one transaction at a time.
//!
//! Transactions run one after another against a buffer, so none conflicts or is retried, and a
//! refusal leaves no trace. One that succeeds is a single write to the [`journal`], and a single
//! `fdatasync` makes it last. It moves on to sled, the [`archive`], in the background.

mod archive;
mod changes;
mod disk;
mod format;
mod frame;
mod generation;
mod journal;
mod layers;
mod panics;
mod settle;
mod sync;
mod tables;
mod transfer;
mod view;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

pub use self::changes::Change;
use self::disk::{Disk, Threads};
pub use self::format::VERSION;
use self::frame::Writes;
pub use self::tables::{Counter, Record, claim_key, mention_prefix, number_key};
pub use self::transfer::RawRecord;
use self::view::{Cache, decode, full_key};
pub use self::view::{Txn, View};

pub struct Store {
    threads: Threads,
    disk: Arc<Disk>,
    cache: RwLock<Cache>,
    /// Held for the whole of a transaction.
    writer: Mutex<()>,
    /// Held exclusively only while a transaction lands, so that a view is never half of one.
    landing: RwLock<()>,
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("another Tessera process is using {0}: stop it, or name another folder with --data")]
    Locked(PathBuf),
    #[error(
        "the store in {path} has format {found}, and this Tessera reads up to {known}: upgrade Tessera"
    )]
    TooNew {
        path: PathBuf,
        found: u32,
        known: u32,
    },
    #[error(
        "the store in {path} has format {found}, which no released Tessera wrote: `tessera backup` it with the build that did, and `tessera restore` that into an empty folder"
    )]
    TooOld { path: PathBuf, found: u32 },
    #[error(
        "the store in {path} is damaged ({detail}): put back a copy of the data folder, or `tessera restore` a backup into an empty one"
    )]
    Damaged { path: PathBuf, detail: String },
    #[error("the stored record {key:?} cannot be read or written: {source}")]
    Record {
        key: String,
        source: serde_json::Error,
    },
    #[error(
        "the store cannot be written to disk ({0}): mend the cause, and changes are taken again"
    )]
    NotDurable(String),
    #[error("the store is closed, and cannot be opened again yet: the server's log says why")]
    Closed,
    #[error("the store failed: {0}")]
    Database(#[from] sled::Error),
    #[error("the store's folder cannot be used: {0}")]
    Folder(#[from] io::Error),
}

impl Store {
    /// Opens the store in `path`, making it if there has never been one.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let disk = Arc::new(Disk::open(path)?);
        Ok(Self {
            threads: Threads::start(&disk)?,
            disk,
            cache: RwLock::default(),
            writer: Mutex::default(),
            landing: RwLock::default(),
        })
    }

    /// False if [`Store::open`] would make a new store.
    pub fn exists(path: &Path) -> Result<bool, StoreError> {
        Ok(format::exists(path)?)
    }

    /// `look` must not open another view, or a transaction.
    pub fn read<T>(&self, look: impl FnOnce(&View<'_>) -> T) -> T {
        let _steady = self.landing.read();
        look(&self.view())
    }

    /// The last `count` records that `keep` accepts, of those whose keys are `prefix` and then
    /// something that sorts below `before`. The last comes first.
    pub fn last<R: Record>(
        &self,
        prefix: &str,
        before: &str,
        count: usize,
        keep: impl Fn(&R) -> bool,
    ) -> Result<Vec<Arc<R>>, StoreError> {
        let start = full_key::<R>(prefix);
        let (layers, end) = (self.disk.layers.read(), format!("{start}{before}"));
        let pairs = layers.descending(&start..&end)?;
        let records = pairs.map(|pair| pair.and_then(|(key, json)| decode::<R>(&key, &json)));
        let kept = records.filter(|found| found.as_ref().map_or(true, |it| keep(it)));
        kept.take(count).collect()
    }

    /// Runs `change` and, if it succeeds, makes its writes visible all at once.
    ///
    /// Await [`Store::durable`] before telling anyone that they were made. Without that they reach
    /// the disk within seconds.
    pub fn write<T, E: From<StoreError>>(
        &self,
        change: impl FnOnce(&mut Txn<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let _alone = self.writer.lock();
        let mut txn = Txn(self.view());
        let value = change(&mut txn)?;
        let records = txn.0.writes;
        let writes = records.iter().map(|(key, write)| {
            let json = write.as_ref().map(|written| written.json.clone());
            (key.clone(), json)
        });
        self.land(writes.collect(), |cache| cache.land(records))?;
        Ok(value)
    }

    /// Waits until everything that is visible now would survive a power cut.
    pub async fn durable(&self) -> Result<(), StoreError> {
        let serial = self.disk.layers.read().serial();
        let mut synced = self.disk.synced.subscribe();
        let is_behind = !synced.borrow().covers(serial)?;
        if is_behind && !self.disk.try_sync() {
            self.threads.wake_syncer();
        }
        while !synced.borrow_and_update().covers(serial)? {
            synced.changed().await.map_err(|_| StoreError::Closed)?;
        }
        Ok(())
    }

    /// [`Store::durable`], for a caller that cannot await. In a transaction, it covers all that
    /// the transaction can read, and none of its own writes.
    pub fn sync(&self) -> Result<(), StoreError> {
        let serial = self.disk.layers.read().serial();
        let synced = self.disk.sync_up_to(serial);
        // Changes are refused from here on, so no later call would try again.
        synced.inspect_err(|_| self.threads.wake_syncer())
    }

    /// Fails if changes are refused, or soon will be, for the disk's sake.
    pub async fn check(&self) -> Result<(), StoreError> {
        self.disk.check()?;
        self.durable().await
    }

    fn view(&self) -> View<'_> {
        View {
            store: self,
            writes: BTreeMap::new(),
        }
    }

    fn land(&self, writes: Writes, in_cache: impl FnOnce(&mut Cache)) -> Result<(), StoreError> {
        if writes.is_empty() {
            return Ok(());
        }
        let serial = self.disk.append(&writes)?;
        self.threads.note_appended();
        let _landing = self.landing.write();
        self.disk.layers.write().land(serial, writes);
        in_cache(&mut self.cache.write());
        Ok(())
    }
}

impl StoreError {
    fn damaged(path: &Path, detail: impl Display) -> Self {
        Self::Damaged {
            path: path.into(),
            detail: detail.to_string(),
        }
    }
}
