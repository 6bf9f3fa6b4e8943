//! Egress: the addresses of a node's `eth0`, and the destinations that it may connect to.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

/// Every node has the same address, because no two share an egress link. RFC 7335 reserves the
/// subnet for a host's own translator, so no experiment or outside host uses it.
pub const NODE: Ipv4Net = net([192, 0, 0, 2], 29);
pub const GATEWAY: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 1);
/// Queries to these addresses go to the host's first and second name servers.
pub const RESOLVERS: [Ipv4Addr; 2] = [Ipv4Addr::new(192, 0, 0, 3), Ipv4Addr::new(192, 0, 0, 4)];

const NEVER: [Ipv4Net; 8] = [
    net([0, 0, 0, 0], 8),
    net([127, 0, 0, 0], 8),
    net([169, 254, 0, 0], 16),
    net([192, 0, 0, 0], 24),
    net([224, 0, 0, 0], 4),
    net([240, 0, 0, 0], 4),
    // The metadata services of Alibaba Cloud and Azure, which are outside the link-local range.
    net([100, 100, 100, 200], 32),
    net([168, 63, 129, 16], 32),
];
const PRIVATE: [Ipv4Net; 5] = [
    net([10, 0, 0, 0], 8),
    net([100, 64, 0, 0], 10),
    net([172, 16, 0, 0], 12),
    net([192, 168, 0, 0], 16),
    net([198, 18, 0, 0], 15),
];

#[derive(Clone, Debug, Default)]
pub struct Policy {
    /// The private addresses that nodes may reach.
    pub allow: Vec<Ipv4Net>,
    /// Further addresses that nodes may not reach. This list overrides `allow`.
    pub deny: Vec<Ipv4Net>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forbidden {
    /// Loopback, link-local, multicast and the like.
    Special,
    /// The host's own addresses. Its services include the gateway to other slices.
    Host,
    Denied,
    Private,
}

impl Policy {
    /// Checks a destination. `is_hosts_own` says whether an address belongs to the host.
    pub fn judge(
        &self,
        to: Ipv4Addr,
        is_hosts_own: impl FnOnce(Ipv4Addr) -> bool,
    ) -> Result<(), Forbidden> {
        let within = |ranges: &[Ipv4Net]| ranges.iter().any(|range| range.contains(&to));
        if within(&NEVER) {
            Err(Forbidden::Special)
        } else if within(&self.deny) {
            Err(Forbidden::Denied)
        } else if within(&PRIVATE) && !within(&self.allow) {
            Err(Forbidden::Private)
        } else if is_hosts_own(to) {
            Err(Forbidden::Host)
        } else {
            Ok(())
        }
    }
}

const fn net([a, b, c, d]: [u8; 4], prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, d), prefix)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(allow: &[&str], deny: &[&str], to: &str) -> Result<(), Forbidden> {
        let ranges = |texts: &[&str]| texts.iter().map(|text| text.parse().unwrap()).collect();
        let (allow, deny) = (ranges(allow), ranges(deny));
        Policy { allow, deny }.judge(to.parse().unwrap(), |to| to.octets()[3] == 77)
    }

    #[test]
    fn no_setting_opens_the_host_or_a_special_address() {
        for to in [
            "0.0.0.0",
            "0.1.2.3",
            "127.0.0.1",
            "127.255.0.9",
            "169.254.169.254",
            "168.63.129.16",
            "100.100.100.200",
            "192.0.0.2",
            "224.0.0.251",
            "239.255.255.250",
            "255.255.255.255",
        ] {
            let verdict = judge(&["0.0.0.0/0"], &[], to);
            assert_eq!(verdict, Err(Forbidden::Special), "{to}");
        }
        for to in ["203.0.113.77", "10.0.0.77"] {
            assert_eq!(judge(&["0.0.0.0/0"], &[], to), Err(Forbidden::Host));
        }
    }

    #[test]
    fn private_ranges_are_closed_to_their_edges_and_no_further() {
        for (before, first, last, after) in [
            ("9.255.255.255", "10.0.0.0", "10.255.255.255", "11.0.0.0"),
            (
                "100.63.255.255",
                "100.64.0.0",
                "100.127.255.255",
                "100.128.0.0",
            ),
            (
                "172.15.255.255",
                "172.16.0.0",
                "172.31.255.255",
                "172.32.0.0",
            ),
            (
                "192.167.255.255",
                "192.168.0.0",
                "192.168.255.255",
                "192.169.0.0",
            ),
            (
                "198.17.255.255",
                "198.18.0.0",
                "198.19.255.255",
                "198.20.0.0",
            ),
        ] {
            let verdicts = [before, first, last, after].map(|to| judge(&[], &[], to));
            let closed = Err(Forbidden::Private);
            assert_eq!(verdicts, [Ok(()), closed, closed, Ok(())], "{first}");
        }
    }

    #[test]
    fn allow_opens_only_what_it_names_and_deny_wins() {
        let judge = |to| judge(&["10.1.0.0/16"], &["10.1.2.0/24", "203.0.113.9/32"], to);
        assert_eq!(judge("10.1.1.1"), Ok(()));
        assert_eq!(judge("10.2.1.1"), Err(Forbidden::Private));
        assert_eq!(judge("10.1.2.1"), Err(Forbidden::Denied));
        assert_eq!(judge("203.0.113.9"), Err(Forbidden::Denied));
    }
}
