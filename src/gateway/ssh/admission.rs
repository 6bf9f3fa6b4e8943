//! Limits on connections that have not logged in, so that one source cannot crowd out the rest.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

#[derive(Clone)]
pub struct Admission {
    limit: usize,
    waiting: Arc<Mutex<Vec<IpAddr>>>,
}

/// A connection that has yet to log in. It holds a place until it is dropped.
pub struct Visitor {
    pub from: SocketAddr,
    pub to: SocketAddr,
    /// Cancelled once the visitor has shown a key that opens a node.
    pub known: CancellationToken,
    /// The same for the jump connection that carries this one.
    pub carrier: Option<CancellationToken>,
    pub admission: Admission,
}

impl Admission {
    /// One source may take half of the places: a class often shares an address.
    pub fn new(limit: usize) -> Self {
        let waiting = Arc::default();
        Self { limit, waiting }
    }

    pub fn admit(&self, from: SocketAddr, to: SocketAddr) -> Option<Visitor> {
        let (source, mut waiting) = (source(from), self.waiting.lock());
        let alike = waiting.iter().filter(|other| **other == source).count();
        if waiting.len() >= self.limit || alike >= self.limit / 2 {
            tracing::debug!(%from, "too many SSH connections have not logged in");
            return None;
        }
        waiting.push(source);
        Some(Visitor {
            from,
            to,
            known: CancellationToken::new(),
            carrier: None,
            admission: self.clone(),
        })
    }
}

impl Drop for Visitor {
    fn drop(&mut self) {
        let mut waiting = self.admission.waiting.lock();
        if let Some(place) = waiting.iter().position(|other| *other == source(self.from)) {
            waiting.swap_remove(place);
        }
    }
}

/// One IPv6 host commands a whole /64.
fn source(from: SocketAddr) -> IpAddr {
    match from.ip().to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_source_gets_half_of_the_places_and_a_leaver_frees_one() {
        let admission = Admission::new(4);
        let admit = |from: &str| admission.admit(from.parse().unwrap(), from.parse().unwrap());
        let mut held = vec![admit("[2001:db8::1]:1"), admit("[2001:db8::2]:1")];
        assert!(admit("[2001:db8::3]:1").is_none());
        held.extend([admit("192.0.2.1:1"), admit("192.0.2.2:1")]);
        assert!(held.iter().all(Option::is_some));
        assert!(admit("192.0.2.3:1").is_none());
        held.pop();
        assert!(admit("192.0.2.3:1").is_some());
    }
}
