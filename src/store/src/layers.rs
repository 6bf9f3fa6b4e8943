//! The records as JSON: the changes that have not settled yet, laid over the archive.

use std::cmp::Ordering;
use std::collections::{BTreeMap, btree_map};
use std::ops::{Bound, Range};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use itertools::{EitherOrBoth, Itertools};

use super::StoreError;
use super::archive::{Archive, Head};
use super::frame::{Digest, Stamp, Writes};
use super::generation::Generation;

/// A full key starts with its table's name, which is in lower case.
pub(super) const EVERY_KEY: Range<&str> = "".."\u{10ffff}";

pub(super) struct Layers {
    /// Absent only while one that has failed cannot be opened again.
    pub(super) archive: Option<Arc<Archive>>,
    recent: BTreeMap<String, Recent>,
    /// Of the last transaction that has landed.
    serial: u64,
}

struct Recent {
    serial: u64,
    json: Option<Bytes>,
}

pub(super) type Pair = Result<(String, Bytes), StoreError>;

impl Layers {
    /// Lays `writes` over the archive in the store's `folder`. As sled skips what it cannot read,
    /// every record is then checked against the digest of the `last` transaction.
    pub(super) fn open(folder: &Path, last: Stamp, writes: Writes) -> Result<Self, StoreError> {
        let generation = Generation::current(folder)?;
        let generation =
            generation.ok_or_else(|| StoreError::damaged(folder, "its records are missing"))?;
        let layers = generation.guard(|| {
            let mut layers = Self {
                archive: Some(Arc::new(Archive::open(generation.clone())?)),
                recent: BTreeMap::new(),
                serial: 0,
            };
            layers.land(last.serial, writes);
            match layers.digest() {
                Ok(digest) if digest == last.digest => Ok(layers),
                Ok(_) => Err(StoreError::damaged(folder, "records are lost or changed")),
                Err(error) => Err(StoreError::damaged(folder, error)),
            }
        })?;
        Generation::sweep(folder, Some(&generation))?;
        Ok(layers)
    }

    pub(super) fn serial(&self) -> u64 {
        self.serial
    }

    pub(super) fn get(&self, key: &str) -> Result<Option<Bytes>, StoreError> {
        match self.recent.get(key) {
            Some(recent) => Ok(recent.json.clone()),
            None => self.archive()?.get(key),
        }
    }

    pub(super) fn ascending(
        &self,
        keys: Range<&str>,
    ) -> Result<impl Iterator<Item = Pair>, StoreError> {
        let archive = self.archive()?;
        let (recent, heads) = (self.recent_in(keys.clone()), archive.heads(keys));
        Ok(merge(archive, recent, heads, |order| order))
    }

    pub(super) fn descending(
        &self,
        keys: Range<&str>,
    ) -> Result<impl Iterator<Item = Pair>, StoreError> {
        let archive = self.archive()?;
        let (recent, heads) = (self.recent_in(keys.clone()), archive.heads(keys));
        Ok(merge(archive, recent.rev(), heads.rev(), Ordering::reverse))
    }

    /// Reads every record.
    fn digest(&self) -> Result<Digest, StoreError> {
        let mut digest = Digest::default();
        for pair in self.ascending(EVERY_KEY)? {
            let (key, json) = pair?;
            digest.add(&key, &json);
        }
        Ok(digest)
    }

    pub(super) fn land(&mut self, serial: u64, writes: Writes) {
        let recent = |(key, json)| (key, Recent { serial, json });
        self.recent.extend(writes.into_iter().map(recent));
        self.serial = serial;
    }

    pub(super) fn unsettled(&self) -> Vec<(String, Option<Bytes>)> {
        let copy = |(key, recent): (&String, &Recent)| (key.clone(), recent.json.clone());
        self.recent.iter().map(copy).collect()
    }

    /// Forgets the changes that the archive now has.
    pub(super) fn settle(&mut self, serial: u64) {
        self.recent.retain(|_, recent| recent.serial > serial);
    }

    fn archive(&self) -> Result<&Archive, StoreError> {
        self.archive.as_deref().ok_or(StoreError::Closed)
    }

    fn recent_in(&self, keys: Range<&str>) -> btree_map::Range<'_, String, Recent> {
        let bounds = (Bound::Included(keys.start), Bound::Excluded(keys.end));
        self.recent.range::<str, _>(bounds)
    }
}

/// Both run in the order that `direction` makes of the ascending one.
fn merge<'a>(
    archive: &'a Archive,
    recent: impl Iterator<Item = (&'a String, &'a Recent)>,
    heads: impl Iterator<Item = Result<Head, StoreError>>,
    direction: fn(Ordering) -> Ordering,
) -> impl Iterator<Item = Pair> {
    let both = recent.merge_join_by(heads, move |(key, _), head| match head {
        Ok(head) => direction((*key).cmp(&head.key)),
        Err(_) => Ordering::Greater,
    });
    both.filter_map(|either| match either {
        EitherOrBoth::Left((key, recent)) | EitherOrBoth::Both((key, recent), _) => {
            recent.json.clone().map(|json| Ok((key.clone(), json)))
        }
        EitherOrBoth::Right(head) => Some(head.and_then(|head| archive.complete(head))),
    })
}
