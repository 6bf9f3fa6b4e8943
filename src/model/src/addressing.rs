//! Chooses addresses for the interfaces that asked for none.
//!
//! The scheme is Emulab's, which lab instructions quote: 10.10.L.M/24 for member M of link L.
//! An address is never changed once given, so a slice can grow while it runs.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::Ipv4Addr;

use ipnet::{Ipv4AddrRange, Ipv4Net};

use super::topology::{Addressing, InterfaceIndex, InterfaceSpec, LinkSpec, Topology};

/// Where new subnets come from. The second serves requests that claim all of 10.0.0.0/8.
const POOLS: [(Ipv4Addr, Ipv4Addr); 2] = [
    (
        Ipv4Addr::new(10, 10, 1, 0),
        Ipv4Addr::new(10, 255, 255, 255),
    ),
    (
        Ipv4Addr::new(172, 20, 1, 0),
        Ipv4Addr::new(172, 31, 255, 255),
    ),
];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error(
        "link {link:?} has more members than its subnet {subnet} has addresses: \
         give them a wider netmask"
    )]
    SubnetFull { link: String, subnet: Ipv4Net },
    #[error("no private subnet is left for link {link:?}: give its members addresses")]
    NoSubnet { link: String },
}

/// Assigns an address to every `Automatic` interface that is on a link.
///
/// `existing` is the slice as it runs now. On an error `topology` is unchanged.
pub fn assign(topology: &mut Topology, existing: &Topology) -> Result<(), AddressError> {
    let chosen = choose(topology, existing)?;
    for (index, node) in topology.nodes.iter_mut().enumerate() {
        for (place, interface) in node.interfaces.iter_mut().enumerate() {
            if let Some(&address) = chosen.get(&(index, place)) {
                interface.address = Addressing::Fixed(address);
            }
        }
    }
    Ok(())
}

/// One link's subnet, if it has one, and its interfaces that still need an address.
struct LinkNeeds<'a> {
    link: &'a LinkSpec,
    subnet: Option<Ipv4Net>,
    unassigned: Vec<InterfaceIndex>,
}

fn choose(
    topology: &Topology,
    existing: &Topology,
) -> Result<HashMap<InterfaceIndex, Ipv4Net>, AddressError> {
    let running = Running::of(existing);
    let interfaces = topology.interfaces();
    let mut chosen = HashMap::new();
    let needs: Vec<LinkNeeds<'_>> = topology
        .links
        .iter()
        .map(|link| running.carry_over(link, &interfaces, &mut chosen))
        .collect();

    let mut subnets = Subnets::avoiding(fixed(topology).chain(fixed(existing)));
    let kept = chosen.values().copied();
    let mut taken: HashSet<Ipv4Addr> = fixed(topology)
        .chain(kept)
        .chain(running.outside(topology))
        .map(|a| a.addr())
        .collect();
    let mut hosts: HashMap<Ipv4Net, Ipv4AddrRange> = HashMap::new();
    for need in needs.iter().filter(|need| !need.unassigned.is_empty()) {
        let link = || need.link.name.clone();
        let subnet = need
            .subnet
            .or_else(|| subnets.take(need.link.members.len()));
        let subnet = subnet.ok_or_else(|| AddressError::NoSubnet { link: link() })?;
        let free = hosts.entry(subnet).or_insert_with(|| subnet.hosts());
        for &place in &need.unassigned {
            let address = free
                .find(|&host| taken.insert(host))
                .and_then(|host| Ipv4Net::new(host, subnet.prefix_len()).ok())
                .ok_or_else(|| AddressError::SubnetFull {
                    link: link(),
                    subnet,
                })?;
            chosen.insert(place, address);
        }
    }
    Ok(chosen)
}

fn fixed(topology: &Topology) -> impl Iterator<Item = Ipv4Net> {
    topology
        .nodes
        .iter()
        .flat_map(|node| &node.interfaces)
        .filter_map(InterfaceSpec::fixed_address)
}

/// The addresses of a running slice: by link, then by node and interface.
struct Running<'a>(HashMap<&'a str, BTreeMap<(&'a str, &'a str), Ipv4Net>>);

impl<'a> Running<'a> {
    fn of(existing: &'a Topology) -> Self {
        let interfaces = existing.interfaces();
        let addresses = |link: &'a LinkSpec| {
            let ends = link.members.iter().map(|member| member.end());
            ends.filter_map(|end| Some((end, interfaces.get(&end)?.1.fixed_address()?)))
                .collect()
        };
        Self(
            existing
                .links
                .iter()
                .map(|link| (link.name.as_str(), addresses(link)))
                .collect(),
        )
    }

    /// Keeps the current addresses of a link's members, unless another member now asks for one.
    fn carry_over<'t>(
        &self,
        link: &'t LinkSpec,
        interfaces: &HashMap<(&str, &str), (InterfaceIndex, &InterfaceSpec)>,
        chosen: &mut HashMap<InterfaceIndex, Ipv4Net>,
    ) -> LinkNeeds<'t> {
        let before = self.0.get(link.name.as_str());
        let members = || {
            link.members
                .iter()
                .filter_map(|m| Some((m.end(), *interfaces.get(&m.end())?)))
        };
        let asked = || members().filter_map(|(_, (_, interface))| interface.fixed_address());
        let claimed: HashSet<Ipv4Addr> = asked().map(|address| address.addr()).collect();
        let mut kept = None;
        let mut unassigned = Vec::new();
        for (end, (place, _)) in members().filter(|(_, (_, i))| i.address == Addressing::Automatic)
        {
            match before.and_then(|before| before.get(&end)) {
                Some(&address) if !claimed.contains(&address.addr()) => {
                    chosen.insert(place, address);
                    kept.get_or_insert(address);
                }
                _ => unassigned.push(place),
            }
        }
        let subnet = kept
            .or(asked().next())
            .or(before.and_then(|b| b.values().next().copied()));
        LinkNeeds {
            link,
            subnet: subnet.map(|address| address.trunc()),
            unassigned,
        }
    }

    /// The addresses on links that `topology` does not mention.
    fn outside(&self, topology: &Topology) -> Vec<Ipv4Net> {
        let mentioned: HashSet<&str> = topology.links.iter().map(|l| l.name.as_str()).collect();
        let others = self.0.iter().filter(|(name, _)| !mentioned.contains(*name));
        others
            .flat_map(|(_, addresses)| addresses.values().copied())
            .collect()
    }
}

/// Hands out unused subnets in ascending order.
struct Subnets {
    /// The first and last address of each range in use. None overlap.
    used: BTreeMap<u64, u64>,
    next: u64,
}

impl Subnets {
    fn avoiding(addresses: impl Iterator<Item = Ipv4Net>) -> Self {
        let mut ranges: Vec<_> = addresses
            .map(|net| (number(net.network()), number(net.broadcast())))
            .collect();
        ranges.sort_by_key(|&(first, last)| (first, std::cmp::Reverse(last)));
        // Two subnets are either disjoint or nested.
        ranges.dedup_by(|inner, outer| inner.1 <= outer.1);
        Self {
            used: ranges.into_iter().collect(),
            next: 0,
        }
    }

    /// A /24, or the narrowest subnet that holds the members with an address to spare.
    fn take(&mut self, members: usize) -> Option<Ipv4Net> {
        let size = (members as u64 + 3).next_power_of_two().max(256);
        let first = POOLS
            .iter()
            .find_map(|&(low, high)| self.first_gap(number(low), number(high), size))?;
        self.next = first + size;
        let length = 32u32.checked_sub(size.ilog2())?;
        Ipv4Net::new(u32::try_from(first).ok()?.into(), length.try_into().ok()?).ok()
    }

    fn first_gap(&self, low: u64, high: u64, size: u64) -> Option<u64> {
        let mut first = self.next.max(low).next_multiple_of(size);
        while first + size - 1 <= high {
            match self.used.range(..first + size).next_back() {
                Some((_, &last)) if last >= first => first = (last + 1).next_multiple_of(size),
                _ => return Some(first),
            }
        }
        None
    }
}

fn number(address: Ipv4Addr) -> u64 {
    address.to_bits().into()
}

#[cfg(test)]
mod tests;
