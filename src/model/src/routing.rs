//! What each node must know to reach the others: static routes and host names.
//!
//! Both come from breadth-first searches over segments, a segment being the members of one link
//! that share a subnet. Searching outwards from each destination gives every node a next hop
//! that is strictly nearer, so routes cannot loop. A LAN is one vertex, not a clique.

use std::collections::{HashMap, HashSet, VecDeque};
use std::net::Ipv4Addr;
use std::sync::Arc;

use ipnet::Ipv4Net;

use super::plan::{HostEntry, Route};
use super::topology::{LinkSpec, Topology};

const MAX_LABEL: usize = 63;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NodeNetwork {
    /// Sorted by destination.
    pub routes: Vec<Route>,
    pub forwarding: bool,
    pub hosts: Vec<Arc<HostEntry>>,
}

/// Returns one entry for each node, in the topology's order. Only `Fixed` addresses on links count.
pub fn compute(topology: &Topology) -> Vec<NodeNetwork> {
    let graph = Graph::of(topology);
    let names = graph.host_entries(topology);
    let mut links: HashMap<&str, usize> = HashMap::new();
    for member in topology.links.iter().flat_map(|link| &link.members) {
        *links.entry(&member.node).or_default() += 1;
    }
    let nodes = topology.nodes.iter().zip(graph.routes()).enumerate();
    nodes
        .map(|(index, (node, routes))| NodeNetwork {
            routes,
            forwarding: links
                .get(node.name.as_str())
                .is_some_and(|&count| count > 1),
            hosts: graph.hosts_seen_from(index, &names),
        })
        .collect()
}

/// A legal host name for a node.
///
/// It depends on nothing but the node's name, so it never changes. A name that has to be
/// altered gains a hash of the original, which keeps `a_b` apart from `a.b` and `a-b`.
pub fn host_name(node: &str) -> String {
    let label = label(node);
    let is_numeric = label.bytes().all(|byte| byte.is_ascii_digit());
    if label == node
        && label.len() <= MAX_LABEL
        && !is_numeric
        && !node.eq_ignore_ascii_case("localhost")
    {
        return label;
    }
    // FNV-1a, because the standard hasher may change between releases.
    let hash = node.bytes().fold(0x811c_9dc5_u32, |hash, byte| {
        (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
    });
    let stem: String = label.chars().take(MAX_LABEL - 9).collect();
    format!(
        "{}-{hash:08x}",
        if stem.is_empty() { "node" } else { &stem }
    )
}

fn label(name: &str) -> String {
    name.replace(|c: char| !c.is_ascii_alphanumeric(), "-")
        .trim_matches('-')
        .to_owned()
}

/// An addressed interface on a link.
struct Port<'a> {
    node: usize,
    /// The interface's index in its node.
    number: usize,
    link: &'a LinkSpec,
    segment: usize,
    address: Ipv4Net,
}

/// A port's line in a hosts file, with and without the node's bare name.
struct Names {
    nearest: Arc<HostEntry>,
    other: Arc<HostEntry>,
}

/// Every index in it is made by [`Graph::of`], and is in range.
struct Graph<'a> {
    ports: Vec<Port<'a>>,
    /// Each segment's subnet and ports.
    segments: Vec<(Ipv4Net, Vec<usize>)>,
    /// Each node's ports.
    nodes: Vec<Vec<usize>>,
    /// Whether routes may use each port. They may not if its address is repeated on the segment or
    /// its node has the subnet twice, because a next hop would be ambiguous. Nor may they use a
    /// broadcast address, which the kernel refuses as a next hop.
    usable: Vec<bool>,
}

impl<'a> Graph<'a> {
    fn of(topology: &'a Topology) -> Self {
        let interfaces = topology.interfaces();
        let mut graph = Self {
            ports: Vec::new(),
            segments: Vec::new(),
            nodes: vec![Vec::new(); topology.nodes.len()],
            usable: Vec::new(),
        };
        let mut segments = HashMap::new();
        for link in &topology.links {
            // Links on the same shared VLAN form one broadcast domain.
            let domain = link.shared_vlan.as_ref().ok_or(&link.name);
            for &((node, number), interface) in
                link.members.iter().filter_map(|m| interfaces.get(&m.end()))
            {
                let Some(address) = interface.fixed_address() else {
                    continue;
                };
                let segment = *segments
                    .entry((domain, address.trunc()))
                    .or_insert_with(|| {
                        graph.segments.push((address.trunc(), Vec::new()));
                        graph.segments.len() - 1
                    });
                graph.segments[segment].1.push(graph.ports.len());
                graph.nodes[node].push(graph.ports.len());
                graph.ports.push(Port {
                    node,
                    number,
                    link,
                    segment,
                    address,
                });
            }
        }
        let addresses = repeated(graph.ports.iter().map(|p| (p.segment, p.address)));
        let subnets = repeated(graph.ports.iter().map(|p| (p.node, p.address.trunc())));
        let usable = |p: &Port<'_>| {
            (p.address.addr() != p.address.broadcast() || p.address.prefix_len() > 30)
                && !addresses.contains(&(p.segment, p.address))
                && !subnets.contains(&(p.node, p.address.trunc()))
        };
        graph.usable = graph.ports.iter().map(usable).collect();
        graph
    }

    fn routes(&self) -> Vec<Vec<Route>> {
        let ambiguous = repeated(self.segments.iter().map(|(subnet, _)| *subnet));
        let mut routes = vec![Vec::new(); self.nodes.len()];
        let mut destinations: Vec<_> = self
            .segments
            .iter()
            .filter(|(s, _)| !ambiguous.contains(s))
            .collect();
        destinations.sort();
        for (to, ports) in destinations {
            let on_it = ports.iter().map(|&port| self.ports[port].node);
            self.search(on_it, |via, port| {
                routes[self.ports[port].node].push(Route { to: *to, via })
            });
        }
        for (node, routes) in routes.iter_mut().enumerate() {
            routes.extend(self.routes_to_hidden_peers(node));
            routes.sort_by_key(|route| route.to);
            routes.dedup_by_key(|route| route.to);
        }
        routes
    }

    /// A node with one subnet on several links, as the switches of OpenFlow labs have, would send
    /// all of it to the first. So each peer that another port could claim gets a route of its own.
    /// Its `via` is the node's own address on that link, which Linux reads as "directly, from here".
    fn routes_to_hidden_peers(&self, node: usize) -> Vec<Route> {
        let own = || self.nodes[node].iter().map(|&port| &self.ports[port]);
        let mut routes = Vec::new();
        for port in own() {
            let overlapping: Vec<Ipv4Net> = own()
                .filter(|other| other.segment != port.segment)
                .map(|other| other.address)
                .filter(|other| port.address.contains(other))
                .collect();
            if overlapping.is_empty() {
                continue;
            }
            let peers = self.segments[port.segment].1.iter();
            let peers = peers
                .map(|&peer| &self.ports[peer])
                .filter(|peer| peer.node != node);
            let hidden = peers
                .map(|peer| peer.address.addr())
                .filter(|peer| overlapping.iter().any(|other| other.contains(peer)));
            routes.extend(hidden.map(|peer| Route {
                to: peer.into(),
                via: port.address.addr(),
            }));
        }
        routes
    }

    /// Visits each node that can be reached from `start`, nearest first, with the address of the
    /// neighbour that it was reached from and the port that it was reached at.
    fn search(&self, start: impl Iterator<Item = usize>, mut visit: impl FnMut(Ipv4Addr, usize)) {
        let mut reached = vec![false; self.nodes.len()];
        let mut crossed = vec![false; self.segments.len()];
        let mut queue: VecDeque<usize> = start.collect();
        queue.iter().for_each(|&node| reached[node] = true);
        while let Some(node) = queue.pop_front() {
            for &exit in self.nodes[node].iter().filter(|&&port| self.usable[port]) {
                let exit = &self.ports[exit];
                if std::mem::replace(&mut crossed[exit.segment], true) {
                    continue;
                }
                for &entry in &self.segments[exit.segment].1 {
                    let neighbour = self.ports[entry].node;
                    if self.usable[entry] && !std::mem::replace(&mut reached[neighbour], true) {
                        visit(exit.address.addr(), entry);
                        queue.push_back(neighbour);
                    }
                }
            }
        }
    }

    /// Emulab's host names for each port. A name that would shadow another node's is left out.
    fn host_entries(&self, topology: &Topology) -> Vec<Names> {
        let hosts: Vec<String> = topology
            .nodes
            .iter()
            .map(|node| host_name(&node.name))
            .collect();
        let reserved: HashSet<String> =
            hosts.iter().map(|host| host.to_ascii_lowercase()).collect();
        let names = |port: &Port<'_>| {
            let (host, given) = (&hosts[port.node], &topology.nodes[port.node].name);
            // Scripts use the name that the request gave, and resolvers take these characters.
            let resolves = given.starts_with(|c: char| c.is_ascii_alphabetic())
                && given.contains(['_', '.'])
                && given
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
            let stem = if resolves { given } else { host };
            let mut names = vec![
                format!("{stem}-{}", label(&port.link.name)),
                format!("{stem}-{}", port.number),
            ];
            names.retain(|name| {
                !name.ends_with('-') && !reserved.contains(&name.to_ascii_lowercase())
            });
            names.dedup();
            let entry = |names| {
                Arc::new(HostEntry {
                    address: port.address.addr(),
                    names,
                })
            };
            let other = entry(names.clone());
            names.push(host.clone());
            names.extend(resolves.then(|| given.clone()));
            Names {
                nearest: entry(names),
                other,
            }
        };
        self.ports.iter().map(names).collect()
    }

    fn hosts_seen_from(&self, viewer: usize, names: &[Names]) -> Vec<Arc<HostEntry>> {
        let mut nearest: Vec<Option<usize>> = self
            .nodes
            .iter()
            .map(|ports| ports.first().copied())
            .collect();
        self.search([viewer].into_iter(), |_, port| {
            nearest[self.ports[port].node] = Some(port)
        });
        let entry = |(index, (port, names)): (usize, (&Port<'_>, &Names))| {
            let entry = if nearest[port.node] == Some(index) {
                &names.nearest
            } else {
                &names.other
            };
            (!entry.names.is_empty()).then(|| Arc::clone(entry))
        };
        self.ports
            .iter()
            .zip(names)
            .enumerate()
            .filter_map(entry)
            .collect()
    }
}

fn repeated<T: Copy + Eq + std::hash::Hash>(items: impl Iterator<Item = T>) -> HashSet<T> {
    let mut seen = HashSet::new();
    items.filter(|item| !seen.insert(*item)).collect()
}

#[cfg(test)]
mod tests;
