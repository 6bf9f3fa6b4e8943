//! The desired state: typed records, changed by one transaction at a time.
//!
//! Transactions run one after another against a buffer, so none conflicts or is retried, and one
//! that fails writes nothing. One that succeeds is a single write to the [`journal`], which a
//! single `fdatasync` makes durable. A background [`checkpoint`] later moves it to sled, the
//! [`base`] store.

mod base;
mod changes;
mod checkpoint;
mod engine;
mod error;
mod format;
mod frame;
mod generation;
mod group_commit;
mod journal;
mod layers;
mod migration;
mod panics;
mod raw;
mod tables;
mod threads;
mod view;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

pub use self::changes::Change;
use self::engine::Engine;
pub use self::error::StoreError;
use self::frame::{OLDEST_FORMAT, Writes};
pub use self::migration::VERSION;
use self::migration::{MIGRATIONS, Migration};
pub use self::raw::RawRecord;
pub use self::tables::{Counter, Record, claim_key, number_key, slice_audit_prefix};
use self::threads::Threads;
use self::view::{Cache, decode, full_key};
pub use self::view::{Txn, View};

pub struct Store {
    threads: Threads,
    engine: Arc<Engine>,
    cache: RwLock<Cache>,
    /// A transaction holds this lock from start to end.
    writer: Mutex<()>,
    /// A transaction holds this lock exclusively while it is applied, so no view sees half of it.
    applying: RwLock<()>,
}

impl Store {
    /// Opens the store in `path`. It creates a missing store, and migrates one of an older format.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        Self::open_with(path, MIGRATIONS)
    }

    /// Creates a store in which to [`import`](Self::import) records of an older `format`. The next
    /// [`Store::open`] migrates them. Format 1 has the same records as format 2.
    pub fn open_for_import(path: &Path, format: u32) -> Result<Self, StoreError> {
        let steps = format.saturating_sub(OLDEST_FORMAT) as usize;
        Self::open_with(path, MIGRATIONS.get(..steps).unwrap_or(MIGRATIONS))
    }

    fn open_with(path: &Path, chain: &[Migration]) -> Result<Self, StoreError> {
        let engine = Arc::new(Engine::open(path, migration::final_format(chain))?);
        migration::run(&engine, chain)?;
        Ok(Self {
            threads: Threads::start(&engine)?,
            engine,
            cache: RwLock::default(),
            writer: Mutex::default(),
            applying: RwLock::default(),
        })
    }

    /// False if [`Store::open`] would make a new store.
    pub fn exists(path: &Path) -> Result<bool, StoreError> {
        Ok(format::exists(path)?)
    }

    /// The format of the store in `path`, which a server of another version may have open.
    pub fn format(path: &Path) -> Result<u32, StoreError> {
        format::version(path)?.ok_or_else(|| StoreError::damaged(path, "FORMAT is missing"))
    }

    /// Runs `read` on a consistent view. It must not open another view or a transaction.
    pub fn read<T>(&self, read: impl FnOnce(&View<'_>) -> T) -> T {
        let _no_apply = self.applying.read();
        read(&self.view())
    }

    /// Returns the last `count` records that `keep` accepts, in descending order. It searches the
    /// keys that consist of `prefix` and a suffix that sorts below `before`.
    pub fn last<R: Record>(
        &self,
        prefix: &str,
        before: &str,
        count: usize,
        keep: impl Fn(&R) -> bool,
    ) -> Result<Vec<Arc<R>>, StoreError> {
        let start = full_key::<R>(prefix);
        let (layers, end) = (self.engine.layers.read(), format!("{start}{before}"));
        let pairs = layers.descending(&start..&end)?;
        let records = pairs.map(|pair| pair.and_then(|(key, json)| decode::<R>(&key, &json)));
        let kept = records.filter(|found| found.as_ref().map_or(true, |it| keep(it)));
        kept.take(count).collect()
    }

    /// Runs `change` and, if it succeeds, makes its writes visible all at once.
    ///
    /// Await [`Store::durable`] before acknowledging the writes. Otherwise they reach the disk
    /// within seconds.
    pub fn write<T, E: From<StoreError>>(
        &self,
        change: impl FnOnce(&mut Txn<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let _writer = self.writer.lock();
        let mut txn = Txn(self.view());
        let value = change(&mut txn)?;
        self.commit_txn(txn)?;
        Ok(value)
    }

    /// Waits until everything that is visible now would survive a power cut.
    pub async fn durable(&self) -> Result<(), StoreError> {
        let serial = self.engine.layers.read().serial();
        let mut synced = self.engine.synced.subscribe();
        let is_behind = !synced.borrow().covers(serial)?;
        if is_behind && !self.engine.try_sync() {
            self.threads.wake_syncer();
        }
        while !synced.borrow_and_update().covers(serial)? {
            synced.changed().await.map_err(|_| StoreError::Closed)?;
        }
        Ok(())
    }

    /// The blocking form of [`Store::durable`]. Inside a transaction, it covers all that the
    /// transaction can read, but none of the transaction's own writes.
    pub fn sync(&self) -> Result<(), StoreError> {
        let serial = self.engine.layers.read().serial();
        let synced = self.engine.sync_up_to(serial);
        // Changes are now refused, so only the background thread can retry the sync.
        synced.inspect_err(|_| self.threads.wake_syncer())
    }

    /// Fails if a disk error makes the store refuse changes, now or soon.
    pub async fn check(&self) -> Result<(), StoreError> {
        self.engine.check()?;
        self.durable().await
    }

    /// Returns a consistent copy of all records. This blocks writers, but not readers.
    pub fn export(&self) -> Result<Vec<RawRecord>, StoreError> {
        let records = {
            let _writer = self.writer.lock();
            self.engine.layers.read().all()?
        };
        records
            .iter()
            .map(|(key, json)| RawRecord::decode(key, json))
            .collect()
    }

    /// Adds a record, in a transaction of its own.
    pub fn import(&self, record: &RawRecord) -> Result<(), StoreError> {
        let (key, json) = record.encode();
        let _writer = self.writer.lock();
        self.commit([(key, Some(json))].into(), |cache| {
            *cache = Cache::default()
        })
    }

    fn view(&self) -> View<'_> {
        View {
            layers: &self.engine.layers,
            cache: &self.cache,
            writes: BTreeMap::new(),
        }
    }

    /// This is apart from [`Store::write`], which is compiled anew for each of its many callers.
    fn commit_txn(&self, txn: Txn<'_>) -> Result<(), StoreError> {
        let records = txn.0.writes;
        let writes = records.iter().map(|(key, write)| {
            let json = write.as_ref().map(|written| written.json.clone());
            (key.clone(), json)
        });
        self.commit(writes.collect(), |cache| cache.apply(records))
    }

    fn commit(
        &self,
        writes: Writes,
        update_cache: impl FnOnce(&mut Cache),
    ) -> Result<(), StoreError> {
        if writes.is_empty() {
            return Ok(());
        }
        let serial = self.engine.append(&writes, self.engine.format())?;
        self.threads.notify_appended();
        let _applying = self.applying.write();
        self.engine.layers.write().apply(serial, writes);
        update_cache(&mut self.cache.write());
        Ok(())
    }
}
