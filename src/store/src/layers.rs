//! The records as JSON: the changes since the last checkpoint, layered over the base store.

use std::cmp::Ordering;
use std::collections::{BTreeMap, btree_map};
use std::ops::{Bound, Range};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use itertools::{EitherOrBoth, Itertools};

use super::base::{BaseStore, FirstChunk};
use super::error::StoreError;
use super::frame::{Digest, FrameHeader, Writes};
use super::generation::Generation;

/// A full key starts with its table's name, which is in lower case.
pub(super) const ALL_KEYS: Range<&str> = "".."\u{10ffff}";

pub(super) struct Layers {
    /// This is `None` only while a base store that has failed cannot be reopened.
    pub(super) base: Option<Arc<BaseStore>>,
    recent: BTreeMap<String, Recent>,
    /// The serial of the last transaction that was applied.
    serial: u64,
}

struct Recent {
    serial: u64,
    json: Option<Bytes>,
}

pub(super) type Pair = Result<(String, Bytes), StoreError>;

impl Layers {
    /// Applies `writes` over the base store in `folder`. sled skips what it cannot read, so all
    /// records are then checked against the digest of the `last` transaction.
    pub(super) fn open(
        folder: &Path,
        last: FrameHeader,
        writes: Writes,
    ) -> Result<Self, StoreError> {
        let generation = Generation::current(folder)?;
        let generation =
            generation.ok_or_else(|| StoreError::damaged(folder, "its records are missing"))?;
        let layers = generation.open_with_rollback(|| {
            let mut layers = Self {
                base: Some(Arc::new(BaseStore::open(generation.clone())?)),
                recent: BTreeMap::new(),
                serial: 0,
            };
            layers.apply(last.serial, writes);
            match layers.digest(last.digest.format) {
                Ok(digest) if digest == last.digest => Ok(layers),
                Ok(_) => Err(StoreError::damaged(folder, "records are lost or changed")),
                Err(error) => Err(StoreError::damaged(folder, error)),
            }
        })?;
        Generation::remove_all_except(folder, Some(&generation))?;
        Ok(layers)
    }

    pub(super) fn serial(&self) -> u64 {
        self.serial
    }

    pub(super) fn get(&self, key: &str) -> Result<Option<Bytes>, StoreError> {
        match self.recent.get(key) {
            Some(recent) => Ok(recent.json.clone()),
            None => self.base()?.get(key),
        }
    }

    pub(super) fn ascending(
        &self,
        keys: Range<&str>,
    ) -> Result<impl Iterator<Item = Pair>, StoreError> {
        let base = self.base()?;
        let (recent, first_chunks) = (self.recent_in(keys.clone()), base.first_chunks(keys));
        Ok(merge(base, recent, first_chunks, |order| order))
    }

    pub(super) fn descending(
        &self,
        keys: Range<&str>,
    ) -> Result<impl Iterator<Item = Pair>, StoreError> {
        let base = self.base()?;
        let (recent, first_chunks) = (self.recent_in(keys.clone()), base.first_chunks(keys));
        Ok(merge(
            base,
            recent.rev(),
            first_chunks.rev(),
            Ordering::reverse,
        ))
    }

    pub(super) fn all(&self) -> Result<BTreeMap<String, Bytes>, StoreError> {
        self.ascending(ALL_KEYS)?.collect()
    }

    /// Computes the digest by reading every record.
    fn digest(&self, format: u32) -> Result<Digest, StoreError> {
        let mut digest = Digest::empty(format);
        for pair in self.ascending(ALL_KEYS)? {
            let (key, json) = pair?;
            digest.add(&key, &json);
        }
        Ok(digest)
    }

    pub(super) fn apply(&mut self, serial: u64, writes: Writes) {
        let recent = |(key, json)| (key, Recent { serial, json });
        self.recent.extend(writes.into_iter().map(recent));
        self.serial = serial;
    }

    pub(super) fn since_checkpoint(&self) -> Vec<(String, Option<Bytes>)> {
        let copy = |(key, recent): (&String, &Recent)| (key.clone(), recent.json.clone());
        self.recent.iter().map(copy).collect()
    }

    /// Drops the changes that a checkpoint has written to the base store.
    pub(super) fn forget_up_to(&mut self, serial: u64) {
        self.recent.retain(|_, recent| recent.serial > serial);
    }

    fn base(&self) -> Result<&BaseStore, StoreError> {
        self.base.as_deref().ok_or(StoreError::Closed)
    }

    fn recent_in(&self, keys: Range<&str>) -> btree_map::Range<'_, String, Recent> {
        let bounds = (Bound::Included(keys.start), Bound::Excluded(keys.end));
        self.recent.range::<str, _>(bounds)
    }
}

/// Merges two sorted sequences. `direction` maps the ascending order to the one that both are in.
fn merge<'a>(
    base: &'a BaseStore,
    recent: impl Iterator<Item = (&'a String, &'a Recent)>,
    first_chunks: impl Iterator<Item = Result<FirstChunk, StoreError>>,
    direction: fn(Ordering) -> Ordering,
) -> impl Iterator<Item = Pair> {
    let both = recent.merge_join_by(first_chunks, move |(key, _), chunk| match chunk {
        Ok(chunk) => direction((*key).cmp(&chunk.key)),
        Err(_) => Ordering::Greater,
    });
    both.filter_map(|either| match either {
        EitherOrBoth::Left((key, recent)) | EitherOrBoth::Both((key, recent), _) => {
            recent.json.clone().map(|json| Ok((key.clone(), json)))
        }
        EitherOrBoth::Right(chunk) => Some(chunk.and_then(|chunk| base.read_record(chunk))),
    })
}
