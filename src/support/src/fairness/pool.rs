//! A pool of limited capacity that is shared fairly among owners.
//!
//! A fixed quota for each owner would be too small for a class behind one address, or too large to
//! stop a few addresses together. So any owner may take free capacity, and when there is none, a
//! share of the owner that holds the most is evicted.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio_util::sync::CancellationToken;

/// The key by which shares are accounted, such as a source address or a user.
pub trait Owner: Copy + Eq + Hash {}

impl<O: Copy + Eq + Hash> Owner for O {}

#[derive(Clone)]
pub struct FairPool<O>(Arc<Mutex<State<O>>>);

/// Part of a [`FairPool`]'s capacity. It is held until it is dropped or evicted.
pub struct Share<O: Owner> {
    pool: FairPool<O>,
    id: u64,
    evicted: CancellationToken,
}

impl<O: Owner> FairPool<O> {
    pub fn new(limit: usize) -> Self {
        Self(Arc::new(Mutex::new(State {
            limit,
            used: 0,
            last_id: 0,
            totals: HashMap::new(),
            entries: HashMap::new(),
        })))
    }

    /// A pool of connections. It never gets more than a quarter of the process's file descriptors,
    /// whatever `limit` is.
    pub fn of_connections(limit: usize) -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self::new(limit.min((descriptors / 4).try_into().unwrap_or(usize::MAX)))
    }

    /// Takes a share of size one. Returns `None` if the pool is full and no share can be evicted.
    pub fn admit(&self, owner: O) -> Option<Share<O>> {
        let evicted = CancellationToken::new();
        let id = self.0.lock().insert(owner, evicted.clone());
        let share = Share {
            pool: self.clone(),
            id,
            evicted,
        };
        share.resize(1).then_some(share)
    }
}

impl<O: Owner> Share<O> {
    /// Returns false if this share has been evicted, or if it cannot grow because the pool is full
    /// and no other share can be evicted.
    pub fn resize(&self, size: usize) -> bool {
        self.pool.0.lock().resize(self.id, size)
    }

    /// An owner's shares are evicted in the order in which they became idle. A busy share is
    /// evicted last, and only for an owner that holds less.
    pub fn set_busy(&self, is_busy: bool) {
        if let Some(entry) = self.pool.0.lock().entries.get_mut(&self.id) {
            (entry.is_busy, entry.since) = (is_busy, Instant::now());
        }
    }

    /// Completes when this share is evicted. The holder must then release the resource.
    pub async fn evicted(&self) {
        self.evicted.cancelled().await;
    }
}

impl<O: Owner> Drop for Share<O> {
    fn drop(&mut self) {
        self.pool.0.lock().remove(self.id);
    }
}

struct State<O> {
    limit: usize,
    used: usize,
    last_id: u64,
    totals: HashMap<O, usize>,
    entries: HashMap<u64, Entry<O>>,
}

struct Entry<O> {
    owner: O,
    size: usize,
    is_busy: bool,
    since: Instant,
    evicted: CancellationToken,
}

impl<O: Owner> State<O> {
    fn insert(&mut self, owner: O, evicted: CancellationToken) -> u64 {
        self.last_id += 1;
        let entry = Entry {
            owner,
            size: 0,
            is_busy: false,
            since: Instant::now(),
            evicted,
        };
        self.entries.insert(self.last_id, entry);
        self.last_id
    }

    fn resize(&mut self, id: u64, size: usize) -> bool {
        let Some((owner, before)) = self.set_size(id, size) else {
            return false;
        };
        while self.used > self.limit {
            let Some(victim) = self.victim(owner, id) else {
                self.set_size(id, before);
                return false;
            };
            self.remove(victim);
        }
        true
    }

    /// Returns the entry's owner and its previous size.
    fn set_size(&mut self, id: u64, size: usize) -> Option<(O, usize)> {
        let entry = self.entries.get_mut(&id)?;
        let before = std::mem::replace(&mut entry.size, size);
        self.used = self.used - before + size;
        let total = self.totals.remove(&entry.owner).unwrap_or(0) - before + size;
        if total > 0 {
            self.totals.insert(entry.owner, total);
        }
        Some((entry.owner, before))
    }

    /// Chooses the entry to evict so that the entry `growing` can grow.
    fn victim(&self, requester: O, growing: u64) -> Option<u64> {
        let total = |owner| self.totals.get(&owner).copied().unwrap_or(0);
        let own = total(requester);
        let others = self.entries.iter().filter(|(id, _)| **id != growing);
        others
            .map(|(id, it)| (total(it.owner), !it.is_busy, Reverse((it.since, *id))))
            .max()
            .filter(|(total, is_idle, _)| *total > own || *total == own && *is_idle)
            .map(|(.., Reverse((_, id)))| id)
    }

    fn remove(&mut self, id: u64) {
        self.set_size(id, 0);
        if let Some(entry) = self.entries.remove(&id) {
            entry.evicted.cancel();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn evictions(shares: &[Share<char>]) -> Vec<bool> {
        shares.iter().map(|it| it.evicted.is_cancelled()).collect()
    }

    #[test]
    fn a_flood_evicts_only_its_own_shares() {
        let pool = FairPool::new(3);
        let shares = ['a', 'b', 'b', 'b', 'b'].map(|owner| pool.admit(owner).unwrap());
        assert_eq!(evictions(&shares), [false, true, true, false, false]);
    }

    #[test]
    fn a_busy_share_is_evicted_only_for_an_owner_that_holds_less() {
        let pool = FairPool::new(2);
        let shares = ['a', 'a'].map(|owner| pool.admit(owner).unwrap());
        shares.iter().for_each(|share| share.set_busy(true));
        assert!(pool.admit('a').is_none());
        let other = pool.admit('b').unwrap();
        assert_eq!(evictions(&shares), [true, false]);
        other.set_busy(true);
        assert!(pool.admit('c').is_none());
    }

    #[test]
    fn sizes_are_accounted_and_released_on_drop() {
        let pool = FairPool::new(10);
        let shares = ['a', 'b'].map(|owner| pool.admit(owner).unwrap());
        assert!(shares[0].resize(8) && !shares[0].resize(10));
        assert!(shares[1].resize(3) && !shares[0].resize(1));
        assert_eq!(evictions(&shares), [true, false]);
        drop(shares);
        let state = pool.0.lock();
        assert!(state.used == 0 && state.totals.is_empty() && state.entries.is_empty());
    }
}
