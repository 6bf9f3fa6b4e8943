//! A cache of successful verifications, so that a client's next call costs one hash.
//!
//! Each entry holds its validity period, so expiry applies at once. Failures are not cached, or an
//! unauthenticated client could evict everyone's entries.

use std::collections::HashMap;
use std::mem;

use parking_lot::Mutex;
use tessera_model::time::Timestamp;

/// A SHA-256 of the whole input.
pub type Key = [u8; 32];

/// The cache has two generations. When the young one fills, the old one is dropped. Each hit copies
/// its entry to the young one, so entries in use survive.
pub struct Cache<T> {
    generations: Mutex<[HashMap<Key, (T, Validity)>; 2]>,
    generation_size: usize,
}

/// The time from `from` up to but excluding `until`.
#[derive(Clone, Copy, Debug)]
pub struct Validity {
    pub from: Timestamp,
    pub until: Timestamp,
}

impl<T: Clone> Cache<T> {
    /// The cache never holds more than `size` entries.
    pub fn new(size: usize) -> Self {
        Self {
            generations: Mutex::default(),
            generation_size: size / 2,
        }
    }

    pub fn get_or_verify<E>(
        &self,
        key: Key,
        now: Timestamp,
        verify: impl FnOnce() -> Result<(T, Validity), E>,
    ) -> Result<T, E> {
        let known = (self.generations.lock().iter()).find_map(|map| map.get(&key).cloned());
        let (value, validity) = match known {
            Some((value, validity)) if (validity.from..validity.until).contains(&now) => {
                (value, validity)
            }
            _ => verify()?,
        };
        let [young, old] = &mut *self.generations.lock();
        if young.len() >= self.generation_size {
            *old = mem::take(young);
        }
        young.insert(key, (value.clone(), validity));
        Ok(value)
    }
}

impl Validity {
    pub const ALWAYS: Self = Self::until(Timestamp::MAX_UTC);

    pub const fn until(until: Timestamp) -> Self {
        Self {
            from: Timestamp::MIN_UTC,
            until,
        }
    }

    pub fn intersect(self, other: Self) -> Self {
        Self {
            from: self.from.max(other.from),
            until: self.until.min(other.until),
        }
    }
}
