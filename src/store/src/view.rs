//! Reading and writing typed records.
//!
//! Decoded records are shared, so reading a thousand-node slice costs a look-up and not a parse.
//! A cached table is decoded whole the first time that it is scanned.

use std::any::Any;
use std::collections::{BTreeMap, HashSet};
use std::ops::{Bound, Deref};
use std::sync::Arc;

use bytes::Bytes;
use itertools::{EitherOrBoth, Itertools};
use parking_lot::RwLock;

use super::error::StoreError;
use super::layers::Layers;
use super::tables::{Counter, Record};

/// A consistent view of the store.
pub struct View<'a> {
    pub(super) layers: &'a RwLock<Layers>,
    pub(super) cache: &'a RwLock<Cache>,
    /// A transaction's own writes; `None` is a deletion.
    pub(super) writes: BTreeMap<String, Option<Written>>,
}

/// A transaction: a view that also accepts writes.
pub struct Txn<'a>(pub(super) View<'a>);

pub(super) struct Written {
    record: Shared,
    pub(super) json: Bytes,
    cached: bool,
}

#[derive(Default)]
pub(super) struct Cache {
    records: BTreeMap<String, Shared>,
    /// The tables whose records are all cached.
    complete_tables: HashSet<&'static str>,
}

type Shared = Arc<dyn Any + Send + Sync>;
type Found<R> = Result<Vec<Arc<R>>, StoreError>;

/// What the code for all tables needs to know of one. That code is not generic, because a copy for
/// each table in each crate would slow the build, and take the server's memory.
#[derive(Clone, Copy)]
struct Table {
    name: &'static str,
    cached: bool,
    decode: fn(&str, &[u8]) -> Result<Shared, StoreError>,
}

impl Table {
    fn of<R: Record>() -> Self {
        Self {
            name: R::TABLE,
            cached: R::CACHED,
            decode: |key, json| Ok(decode::<R>(key, json)?),
        }
    }

    fn key(self, key: &str) -> String {
        [self.name, "/", key].concat()
    }
}

impl View<'_> {
    pub fn get<R: Record>(&self, key: &str) -> Result<Option<Arc<R>>, StoreError> {
        Ok(self.get_from(Table::of::<R>(), key)?.and_then(cast))
    }

    /// The records whose keys start with `prefix`, in the order of their keys.
    pub fn scan<R: Record>(&self, prefix: &str) -> Found<R> {
        self.first(prefix, usize::MAX)
    }

    /// The first `count` records of [`View::scan`], at a cost that does not depend on the rest.
    pub fn first<R: Record>(&self, prefix: &str, count: usize) -> Found<R> {
        let records = self.first_from(Table::of::<R>(), prefix, count)?;
        Ok(records.into_iter().filter_map(cast).collect())
    }

    fn get_from(&self, table: Table, key: &str) -> Result<Option<Shared>, StoreError> {
        let key = table.key(key);
        if let Some(write) = self.writes.get(&key) {
            return Ok(write.as_ref().map(|write| write.record.clone()));
        }
        if table.cached {
            let cache = self.cache.read();
            let record = cache.records.get(&key);
            if record.is_some() || cache.complete_tables.contains(table.name) {
                return Ok(record.cloned());
            }
        }
        let Some(json) = self.layers.read().get(&key)? else {
            return Ok(None);
        };
        let record = (table.decode)(&key, &json)?;
        if table.cached {
            self.cache.write().records.insert(key, record.clone());
        }
        Ok(Some(record))
    }

    fn first_from(
        &self,
        table: Table,
        prefix: &str,
        count: usize,
    ) -> Result<Vec<Shared>, StoreError> {
        let prefix = table.key(prefix);
        if table.cached {
            self.cache_table(table)?;
            let cache = self.cache.read();
            let stored = starting_with(&cache.records, &prefix);
            let stored = stored.map(|(key, record)| Ok((key, record.clone())));
            return self.with_own_writes(&prefix, stored).take(count).collect();
        }
        let (layers, end) = (self.layers.read(), end_of(&prefix));
        let stored = layers.ascending(&prefix..&end)?.map(|pair| {
            let (key, json) = pair?;
            (table.decode)(&key, &json).map(|record| (key, record))
        });
        self.with_own_writes(&prefix, stored).take(count).collect()
    }

    fn with_own_writes(
        &self,
        prefix: &str,
        stored: impl Iterator<Item = Result<(impl AsRef<str>, Shared), StoreError>>,
    ) -> impl Iterator<Item = Result<Shared, StoreError>> {
        let own = starting_with(&self.writes, prefix);
        let both = own.merge_join_by(stored, |(key, _), stored| match stored {
            Ok((stored, _)) => key.as_str().cmp(stored.as_ref()),
            Err(_) => std::cmp::Ordering::Greater,
        });
        both.filter_map(|either| match either {
            EitherOrBoth::Left((_, write)) | EitherOrBoth::Both((_, write), _) => {
                Some(Ok(write.as_ref()?.record.clone()))
            }
            EitherOrBoth::Right(stored) => Some(stored.map(|(_, record)| record)),
        })
    }

    fn cache_table(&self, table: Table) -> Result<(), StoreError> {
        if self.cache.read().complete_tables.contains(table.name) {
            return Ok(());
        }
        let (start, mut records) = (table.key(""), Vec::new());
        for pair in (self.layers.read()).ascending(&start..&end_of(&start))? {
            let (key, json) = pair?;
            records.push(((table.decode)(&key, &json)?, key));
        }
        let mut cache = self.cache.write();
        for (record, key) in records {
            cache.records.entry(key).or_insert(record);
        }
        cache.complete_tables.insert(table.name);
        Ok(())
    }
}

impl Txn<'_> {
    pub fn put<R: Record>(&mut self, record: R) -> Result<Arc<R>, StoreError> {
        let key = full_key::<R>(&record.key());
        let json = match record.to_json() {
            Ok(json) => json.into(),
            Err(source) => return Err(StoreError::Record { key, source }),
        };
        let record = Arc::new(record);
        let written = Written {
            record: record.clone(),
            json,
            cached: R::CACHED,
        };
        self.set(key, Some(written));
        Ok(record)
    }

    pub fn delete<R: Record>(&mut self, key: &str) {
        self.set(full_key::<R>(key), None);
    }

    fn set(&mut self, key: String, write: Option<Written>) {
        self.0.writes.insert(key, write);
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
    /// Counters keep their increments. A dry run's reply may name the numbers in a signed document,
    /// so they must never be given to someone else's sliver.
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

impl Cache {
    pub(super) fn apply(&mut self, writes: BTreeMap<String, Option<Written>>) {
        for (key, write) in writes {
            match write.filter(|written| written.cached) {
                Some(written) => self.records.insert(key, written.record),
                None => self.records.remove(&key),
            };
        }
    }
}

pub(super) fn full_key<R: Record>(key: &str) -> String {
    Table::of::<R>().key(key)
}

pub(super) fn decode<R: Record>(key: &str, json: &[u8]) -> Result<Arc<R>, StoreError> {
    let record = R::from_json(json).map_err(|source| StoreError::Record {
        key: key.to_owned(),
        source,
    });
    record.map(Arc::new)
}

fn cast<R: Record>(record: Shared) -> Option<Arc<R>> {
    record.downcast().ok()
}

fn starting_with<'a, V>(
    map: &'a BTreeMap<String, V>,
    prefix: &str,
) -> impl Iterator<Item = (&'a String, &'a V)> {
    map.range::<str, _>((Bound::Included(prefix), Bound::Unbounded))
        .take_while(move |(key, _)| key.starts_with(prefix))
}

/// The smallest string above all that start with `prefix`, which includes at least a table's name.
fn end_of(prefix: &str) -> String {
    let mut end = prefix.trim_end_matches(char::MAX).to_owned();
    let next = end.pop().and_then(|last| (last..=char::MAX).nth(1));
    end.extend(next);
    end
}
