//! Sharing something scarce, such as connections or memory, so that no one party can starve the rest.
//!
//! A fixed share for each party would be too small for a class behind one address, or too large to
//! stop a few addresses together. So anyone may take what is free, and when nothing is, whoever holds
//! most gives way.

mod cores;
mod source;
mod turns;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio_util::sync::CancellationToken;

pub use self::cores::FairScheduler;
pub use self::source::Source;
pub use self::turns::{ConcurrencyLimiter, LimiterPermit};

/// Who holds a place.
pub trait Party: Copy + Eq + Hash {}

impl<P: Copy + Eq + Hash> Party for P {}

#[derive(Clone)]
pub struct FairPool<P>(Arc<Mutex<Room<P>>>);

/// A share of what a [`FairPool`] has, until it is dropped or lost.
pub struct Share<P: Party> {
    crowd: FairPool<P>,
    number: u64,
    lost: CancellationToken,
}

impl<P: Party> FairPool<P> {
    pub fn new(limit: usize) -> Self {
        Self(Arc::new(Mutex::new(Room {
            limit,
            taken: 0,
            arrivals: 0,
            shares: HashMap::new(),
            seats: HashMap::new(),
        })))
    }

    /// No one crowd gets over a quarter of the process's descriptors, whatever its limit.
    pub fn of_connections(limit: usize) -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self::new(limit.min((descriptors / 4).try_into().unwrap_or(usize::MAX)))
    }

    /// A place of size one. `None` if nobody has to give way for it.
    pub fn admit(&self, party: P) -> Option<Share<P>> {
        let lost = CancellationToken::new();
        let number = self.0.lock().seat(party, lost.clone());
        let place = Share {
            crowd: self.clone(),
            number,
            lost,
        };
        place.resize(1).then_some(place)
    }
}

impl<P: Party> Share<P> {
    /// False if the place is lost, or if nobody has to give way for it to grow.
    pub fn resize(&self, size: usize) -> bool {
        self.crowd.0.lock().resize(self.number, size)
    }

    /// A party's places go in the order in which they fell idle. A busy one goes last, and only to a
    /// party that holds less.
    pub fn set_busy(&self, is_busy: bool) {
        if let Some(seat) = self.crowd.0.lock().seats.get_mut(&self.number) {
            (seat.is_busy, seat.since) = (is_busy, Instant::now());
        }
    }

    /// Returns once the place has gone to another. The holder must then let go of what it stood for.
    pub async fn lost(&self) {
        self.lost.cancelled().await;
    }
}

impl<P: Party> Drop for Share<P> {
    fn drop(&mut self) {
        self.crowd.0.lock().free(self.number);
    }
}

struct Room<P> {
    limit: usize,
    taken: usize,
    arrivals: u64,
    shares: HashMap<P, usize>,
    seats: HashMap<u64, Seat<P>>,
}

struct Seat<P> {
    party: P,
    size: usize,
    is_busy: bool,
    since: Instant,
    lost: CancellationToken,
}

impl<P: Party> Room<P> {
    fn seat(&mut self, party: P, lost: CancellationToken) -> u64 {
        self.arrivals += 1;
        let seat = Seat {
            party,
            size: 0,
            is_busy: false,
            since: Instant::now(),
            lost,
        };
        self.seats.insert(self.arrivals, seat);
        self.arrivals
    }

    fn resize(&mut self, number: u64, size: usize) -> bool {
        let Some((party, before)) = self.set_size(number, size) else {
            return false;
        };
        while self.taken > self.limit {
            let Some(loser) = self.loser(party, number) else {
                self.set_size(number, before);
                return false;
            };
            self.free(loser);
        }
        true
    }

    /// Gives the seat's party, and its size before.
    fn set_size(&mut self, number: u64, size: usize) -> Option<(P, usize)> {
        let seat = self.seats.get_mut(&number)?;
        let before = std::mem::replace(&mut seat.size, size);
        self.taken = self.taken - before + size;
        let share = self.shares.remove(&seat.party).unwrap_or(0) - before + size;
        if share > 0 {
            self.shares.insert(seat.party, share);
        }
        Some((seat.party, before))
    }

    fn loser(&self, asker: P, asking: u64) -> Option<u64> {
        let share = |party| self.shares.get(&party).copied().unwrap_or(0);
        let own = share(asker);
        let others = self.seats.iter().filter(|(number, _)| **number != asking);
        others
            .map(|(number, it)| (share(it.party), !it.is_busy, Reverse((it.since, *number))))
            .max()
            .filter(|(share, is_idle, _)| *share > own || *share == own && *is_idle)
            .map(|(.., Reverse((_, number)))| number)
    }

    fn free(&mut self, number: u64) {
        self.set_size(number, 0);
        if let Some(seat) = self.seats.remove(&number) {
            seat.lost.cancel();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lost(places: &[Share<char>]) -> Vec<bool> {
        places.iter().map(|it| it.lost.is_cancelled()).collect()
    }

    #[test]
    fn a_flood_pushes_out_only_its_own() {
        let crowd = FairPool::new(3);
        let places = ['a', 'b', 'b', 'b', 'b'].map(|party| crowd.admit(party).unwrap());
        assert_eq!(lost(&places), [false, true, true, false, false]);
    }

    #[test]
    fn a_busy_place_goes_only_to_a_party_that_holds_less() {
        let crowd = FairPool::new(2);
        let places = ['a', 'a'].map(|party| crowd.admit(party).unwrap());
        places.iter().for_each(|place| place.set_busy(true));
        assert!(crowd.admit('a').is_none());
        let other = crowd.admit('b').unwrap();
        assert_eq!(lost(&places), [true, false]);
        other.set_busy(true);
        assert!(crowd.admit('c').is_none());
    }

    #[test]
    fn sizes_count_and_all_is_given_back() {
        let crowd = FairPool::new(10);
        let places = ['a', 'b'].map(|party| crowd.admit(party).unwrap());
        assert!(places[0].resize(8) && !places[0].resize(10));
        assert!(places[1].resize(3) && !places[0].resize(1));
        assert_eq!(lost(&places), [true, false]);
        drop(places);
        let room = crowd.0.lock();
        assert!(room.taken == 0 && room.shares.is_empty() && room.seats.is_empty());
    }
}
