//! Remembers what verified, so that a client's next call costs one hash.
//!
//! An entry holds the time in which it is true, so expiry applies at once. Refusals are not kept:
//! they would let a stranger push out everybody's entries.

use std::collections::HashMap;
use std::mem;

use parking_lot::Mutex;
use tessera_model::time::Timestamp;

/// A SHA-256 of the whole input.
pub type Key = [u8; 32];

/// Two generations: when the young one fills, the old one is dropped. What is in use survives.
pub struct Cache<T> {
    generations: Mutex<[HashMap<Key, (T, Window)>; 2]>,
    generation_size: usize,
}

/// The time from `from` up to but excluding `until`.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub from: Timestamp,
    pub until: Timestamp,
}

impl<T: Clone> Cache<T> {
    /// It never holds more than `size` entries.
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
        verify: impl FnOnce() -> Result<(T, Window), E>,
    ) -> Result<T, E> {
        let known = (self.generations.lock().iter()).find_map(|map| map.get(&key).cloned());
        let (value, window) = match known {
            Some((value, window)) if (window.from..window.until).contains(&now) => (value, window),
            _ => verify()?,
        };
        let [young, old] = &mut *self.generations.lock();
        if young.len() >= self.generation_size {
            *old = mem::take(young);
        }
        young.insert(key, (value.clone(), window));
        Ok(value)
    }
}

impl Window {
    pub const ALWAYS: Self = Self::until(Timestamp::MAX_UTC);

    pub const fn until(until: Timestamp) -> Self {
        Self {
            from: Timestamp::MIN_UTC,
            until,
        }
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            from: self.from.max(other.from),
            until: self.until.min(other.until),
        }
    }
}
