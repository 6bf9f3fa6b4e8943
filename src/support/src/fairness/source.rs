//! Identifies a client by its address, before it has authenticated.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

/// An IPv4 address, or an IPv6 /64 prefix, since one host can use any address in its /64.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Source(IpAddr);

/// A semaphore with `PERMITS` permits for each source that is using one.
#[derive(Default)]
pub(super) struct Semaphores<const PERMITS: usize>(Mutex<HashMap<Source, Weak<Semaphore>>>);

impl From<IpAddr> for Source {
    fn from(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        })
    }
}

impl<const PERMITS: usize> Semaphores<PERMITS> {
    pub(super) fn of(&self, source: Source) -> Arc<Semaphore> {
        let mut semaphores = self.0.lock();
        let known = semaphores.get(&source).and_then(Weak::upgrade);
        known.unwrap_or_else(|| {
            semaphores.retain(|_, semaphore| semaphore.strong_count() > 0);
            let semaphore = Arc::new(Semaphore::new(PERMITS));
            semaphores.insert(source, Arc::downgrade(&semaphore));
            semaphore
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_one_source_however_it_writes_its_address() {
        let source = |text: &str| Source::from(text.parse::<IpAddr>().unwrap());
        assert_eq!(source("2001:db8::1"), source("2001:db8::2"));
        assert_ne!(source("2001:db8::1"), source("2001:db8:0:1::1"));
        assert_eq!(source("::ffff:192.0.2.1"), source("192.0.2.1"));
        assert_ne!(source("::ffff:192.0.2.1"), source("::ffff:192.0.2.2"));
    }
}
