//! The wanted state: typed records in sled, changed by one transaction at a time.
//!
//! Transactions run one after another against a buffer and land as one atomic batch, so none
//! conflicts or is retried, and a refusal leaves no trace. Decoded records are shared, so reading
//! a thousand-node slice costs a look-up and not a parse.

mod changes;
mod format;
mod sync;
mod tables;
mod transfer;

use std::any::Any;
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::changes::Change;
pub use self::format::VERSION;
use self::sync::Syncer;
pub use self::tables::{Counter, claim_key, mention_prefix, number_key};
pub use self::transfer::RawRecord;

const PAGE_CACHE_BYTES: u64 = 8 << 20;

/// Something stored as JSON under `<TABLE>/<key>`.
pub trait Record: Serialize + DeserializeOwned + Send + Sync + 'static {
    const TABLE: &'static str;
    /// False for tables that grow with time and not with what is held.
    const CACHED: bool = true;

    fn key(&self) -> String;
}

pub struct Store {
    db: sled::Db,
    cache: Mutex<HashMap<String, Shared>>,
    /// Held for the whole of a transaction.
    writer: Mutex<()>,
    /// Held exclusively only while a batch lands, so that a view is never half of one.
    landing: RwLock<()>,
    syncer: Syncer,
}

/// A consistent view of the store.
pub struct View<'a> {
    store: &'a Store,
    /// A transaction's own writes; `None` is a deletion.
    writes: BTreeMap<String, Option<Written>>,
}

/// A view that also takes changes.
pub struct Txn<'a>(View<'a>);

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
        "the store in {path} is damaged ({detail}): put back a copy of the data folder, or `tessera restore` a backup into an empty one"
    )]
    Damaged { path: PathBuf, detail: String },
    #[error("the stored record {key:?} cannot be read or written: {source}")]
    Record {
        key: String,
        source: serde_json::Error,
    },
    #[error("the store cannot be written to disk ({0}): mend the cause and restart the server")]
    NotDurable(String),
    #[error("the store failed: {0}")]
    Database(#[from] sled::Error),
    #[error("the store's folder cannot be used: {0}")]
    Folder(#[from] io::Error),
}

impl Store {
    /// Opens the store in `path`, making it if there has never been one.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let db = format::open(path, PAGE_CACHE_BYTES)?;
        Ok(Self {
            syncer: Syncer::start(db.clone(), path)?,
            db,
            cache: Mutex::default(),
            writer: Mutex::default(),
            landing: RwLock::default(),
        })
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
        let end = format!("{start}{before}");
        self.read(|view| {
            let keys = self.db.range(start..end).keys().rev();
            let records =
                keys.map(|key| view.load::<R>(String::from_utf8_lossy(&key?).into_owned()));
            let records = records.filter_map(Result::transpose);
            let kept = records.filter(|found| found.as_ref().map_or(true, |it| keep(it)));
            kept.take(count).collect()
        })
    }

    /// Runs `change` and, if it succeeds, makes its writes visible all at once.
    ///
    /// Await [`Store::durable`] before telling anyone that they were made.
    pub fn write<T, E: From<StoreError>>(
        &self,
        change: impl FnOnce(&mut Txn<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let _alone = self.writer.lock();
        self.syncer.check()?;
        let mut txn = Txn(self.view());
        let value = change(&mut txn)?;
        self.land(txn.0.writes)?;
        Ok(value)
    }

    /// Waits until everything that is visible now would survive a power cut.
    pub async fn durable(&self) -> Result<(), StoreError> {
        let mark = self.read(|_| self.syncer.mark());
        self.syncer.reached(mark).await
    }

    fn view(&self) -> View<'_> {
        View {
            store: self,
            writes: BTreeMap::new(),
        }
    }

    fn land(&self, writes: BTreeMap<String, Option<Written>>) -> Result<(), StoreError> {
        if writes.is_empty() {
            return Ok(());
        }
        let mut batch = sled::Batch::default();
        for (key, write) in &writes {
            match write {
                Some(written) => batch.insert(key.as_bytes(), written.json.as_slice()),
                None => batch.remove(key.as_bytes()),
            }
        }
        let _landing = self.landing.write();
        self.db.apply_batch(batch)?;
        let mut cache = self.cache.lock();
        for (key, write) in writes {
            match write.filter(|written| written.cached) {
                Some(written) => cache.insert(key, written.record),
                None => cache.remove(&key),
            };
        }
        self.syncer.request();
        Ok(())
    }
}

impl View<'_> {
    pub fn get<R: Record>(&self, key: &str) -> Result<Option<Arc<R>>, StoreError> {
        self.load(full_key::<R>(key))
    }

    /// The records whose keys start with `prefix`, in the order of their keys.
    pub fn scan<R: Record>(&self, prefix: &str) -> Result<Vec<Arc<R>>, StoreError> {
        self.first(prefix, usize::MAX)
    }

    /// The first `count` records of [`View::scan`], at a cost that does not depend on the rest.
    pub fn first<R: Record>(&self, prefix: &str, count: usize) -> Result<Vec<Arc<R>>, StoreError> {
        let prefix = full_key::<R>(prefix);
        let own = self.writes.range(prefix.clone()..).map(|(key, _)| key);
        let mut keys: Vec<String> = own
            .take_while(|key| key.starts_with(&prefix))
            .cloned()
            .collect();
        let stored = self.store.db.scan_prefix(&prefix).keys();
        for key in stored.take(count.saturating_add(keys.len())) {
            keys.push(String::from_utf8_lossy(&key?).into_owned());
        }
        keys.sort();
        keys.dedup();
        let records = keys
            .into_iter()
            .filter_map(|key| self.load(key).transpose());
        records.take(count).collect()
    }

    fn load<R: Record>(&self, key: String) -> Result<Option<Arc<R>>, StoreError> {
        if let Some(write) = self.writes.get(&key) {
            return Ok(write
                .as_ref()
                .and_then(|w| Arc::clone(&w.record).downcast().ok()));
        }
        if let Some(record) = self.store.cache.lock().get(&key) {
            return Ok(Arc::clone(record).downcast().ok());
        }
        let Some(json) = self.store.db.get(&key)? else {
            return Ok(None);
        };
        let record: Arc<R> = match serde_json::from_slice(&json) {
            Ok(record) => Arc::new(record),
            Err(source) => return Err(StoreError::Record { key, source }),
        };
        if R::CACHED {
            self.store.cache.lock().insert(key, record.clone());
        }
        Ok(Some(record))
    }
}

impl Txn<'_> {
    pub fn put<R: Record>(&mut self, record: R) -> Result<Arc<R>, StoreError> {
        let key = full_key::<R>(&record.key());
        let json = match serde_json::to_vec(&record) {
            Ok(json) => json,
            Err(source) => return Err(StoreError::Record { key, source }),
        };
        let record = Arc::new(record);
        let written = Written {
            record: record.clone(),
            json,
            cached: R::CACHED,
        };
        self.0.writes.insert(key, Some(written));
        Ok(record)
    }

    pub fn delete<R: Record>(&mut self, key: &str) {
        self.0.writes.insert(full_key::<R>(key), None);
    }

    /// The next number of a sequence that starts at 1 and never repeats.
    pub fn next(&mut self, sequence: &str) -> Result<u64, StoreError> {
        let last = self
            .get::<Counter>(sequence)?
            .map_or(0, |counter| counter.last)
            + 1;
        self.put(Counter {
            name: sequence.to_owned(),
            last,
        })?;
        Ok(last)
    }

    /// Forgets every write so far, which makes the transaction a dry run.
    ///
    /// Numbers stay used up: a dry run's reply may name them in a signed document, which must not
    /// come to mean someone else's sliver.
    pub fn discard(&mut self) {
        let counters = full_key::<Counter>("");
        self.0.writes.retain(|key, _| key.starts_with(&counters));
    }
}

impl<'a> Deref for Txn<'a> {
    type Target = View<'a>;

    fn deref(&self) -> &View<'a> {
        &self.0
    }
}

type Shared = Arc<dyn Any + Send + Sync>;

struct Written {
    record: Shared,
    json: Vec<u8>,
    cached: bool,
}

fn full_key<R: Record>(key: &str) -> String {
    format!("{}/{key}", R::TABLE)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(txn: &mut Txn<'_>, name: &str) -> Result<(), StoreError> {
        txn.put(Counter {
            name: name.into(),
            last: 1,
        })
        .map(drop)
    }

    fn names(view: &View<'_>, count: usize) -> Vec<String> {
        view.first::<Counter>("", count)
            .unwrap()
            .iter()
            .map(|c| c.name.clone())
            .collect()
    }

    #[tokio::test]
    async fn a_refused_transaction_leaves_nothing_and_an_accepted_one_lasts() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        store.write(|txn| put(txn, "kept")).unwrap();
        let refused: Result<(), _> = store.write(|txn| {
            put(txn, "lost")?;
            txn.delete::<Counter>("kept");
            Err(StoreError::NotDurable("refused".into()))
        });
        assert!(refused.is_err());
        store.durable().await.unwrap();
        assert_eq!(store.read(|view| names(view, 9)), ["kept"]);
        assert!(matches!(
            Store::open(folder.path()),
            Err(StoreError::Locked(_))
        ));

        drop(store);
        assert_eq!(
            format::reopen(folder.path())
                .unwrap()
                .read(|view| names(view, 9)),
            ["kept"]
        );
    }

    #[test]
    fn a_transaction_scans_its_own_writes() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        store
            .write(|txn| ["a", "c", "e"].iter().try_for_each(|n| put(txn, n)))
            .unwrap();
        store
            .write(|txn| {
                txn.delete::<Counter>("a");
                put(txn, "d")?;
                assert_eq!(names(txn, 1), ["c"]);
                assert_eq!(names(txn, 9), ["c", "d", "e"]);
                Ok::<_, StoreError>(())
            })
            .unwrap();
    }
}
