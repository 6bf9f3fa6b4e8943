//! Replaces the pseudo-nodes that only describe a link or a disk. This is called folding.
//!
//! A delay node and its two links become one shaped link. A stand-in of type `lan` and its
//! links become one LAN. A remote blockstore becomes a mount on the nodes that link to it.

use std::collections::{HashMap, HashSet};

use tessera_model::topology::{LinkEnd, LinkSpec, NodeSpec, Shaping, Topology};

use super::link::DraftLink;
use super::node::{DraftNode, Kind};
use super::shaping::{Pipe, in_series};
use super::{Key, Role, storage};
use crate::error::RspecError;
use crate::warning::{Warning, Warnings};

/// The role of each child of the root, by its index.
type Roles = Vec<(usize, Role)>;

pub fn fold(
    nodes: Vec<DraftNode>,
    links: Vec<DraftLink>,
    warnings: &mut Warnings,
) -> Result<(Topology, Roles), RspecError> {
    let mut folding = Folding::new(links);
    let mut hosts = Vec::new();
    let mut stores = Vec::new();
    for node in nodes {
        let name = &node.spec.name;
        let role = match &node.kind {
            Kind::Host => None,
            Kind::Lan => folding.lan(name),
            Kind::Delay(pipes) => folding.delay(name, pipes).or_else(|| {
                warnings.add(Warning::DelayNotFolded { node: name.clone() });
                None
            }),
            Kind::Blockstore => {
                stores.push(node);
                continue;
            }
        };
        match role {
            Some(role) => folding.roles_by_slot.push((node.slot, role)),
            None => hosts.push(node),
        }
    }
    folding.blockstores(&stores, &mut hosts, warnings)?;
    Ok(folding.finish(hosts, warnings))
}

struct Folding {
    /// The links that have not been folded yet. Each link is folded at most once.
    links: Vec<Option<DraftLink>>,
    merged: Vec<DraftLink>,
    /// For each node, the index of the link at each of its interfaces.
    attached: HashMap<String, Vec<usize>>,
    roles_by_slot: Roles,
}

impl Folding {
    fn new(links: Vec<DraftLink>) -> Self {
        let mut attached: HashMap<String, Vec<usize>> = HashMap::new();
        for (index, link) in links.iter().enumerate() {
            for member in &link.spec.members {
                attached.entry(member.node.clone()).or_default().push(index);
            }
        }
        Self {
            links: links.into_iter().map(Some).collect(),
            merged: Vec::new(),
            attached,
            roles_by_slot: Vec::new(),
        }
    }

    fn lan(&mut self, node: &str) -> Option<Role> {
        let mut sides = self.take_sides(node, |_| true)?;
        for side in &mut sides {
            for member in &mut side.link.spec.members {
                member.outbound = in_series(member.outbound, side.end.inbound);
                member.inbound = in_series(side.end.outbound, member.inbound);
            }
        }
        Some(self.merge(sides))
    }

    fn delay(&mut self, node: &str, pipes: &[Pipe]) -> Option<Role> {
        let fits =
            |links: &[&LinkSpec]| links.len() == 2 && links.iter().any(|l| l.members.len() == 2);
        let mut sides = self.take_sides(node, fits)?;
        if let [left, right] = sides.as_mut_slice() {
            pipe_through(left, right, pipes);
            pipe_through(right, left, pipes);
        }
        Some(self.merge(sides))
    }

    /// Takes the node's links, if each is free, holds the node once, and together they `fit`.
    fn take_sides(&mut self, node: &str, fit: impl Fn(&[&LinkSpec]) -> bool) -> Option<Vec<Side>> {
        let indices = self.attached.get(node).map_or(&[][..], Vec::as_slice);
        let spec = |&index: &usize| Some(&self.links.get(index)?.as_ref()?.spec);
        let specs: Vec<&LinkSpec> = indices.iter().map(spec).collect::<Option<_>>()?;
        if !indices.is_sorted_by(|a, b| a < b) || !fit(&specs) {
            return None;
        }
        let take = |&index: &usize| {
            let mut link = self.links.get_mut(index)?.take()?;
            let place = link.spec.members.iter().position(|m| m.node == node)?;
            let end = link.spec.members.remove(place);
            Some(Side { link, end })
        };
        indices.iter().map(take).collect()
    }

    /// Joins links under the first one's name. Returns the role of the node between them.
    fn merge(&mut self, sides: Vec<Side>) -> Role {
        let mut links = sides.into_iter().map(|side| side.link);
        let Some(mut first) = links.next() else {
            return Role::PassThrough;
        };
        let part = Role::Part(Key::Link(first.spec.name.clone()));
        for link in links {
            first.spec.absorb(link.spec);
            self.roles_by_slot.push((link.slot, part.clone()));
        }
        self.merged.push(first);
        part
    }

    fn blockstores(
        &mut self,
        stores: &[DraftNode],
        hosts: &mut [DraftNode],
        warnings: &mut Warnings,
    ) -> Result<(), RspecError> {
        let stores_by_name: HashMap<_, _> = stores.iter().map(|s| (&s.spec.name, s)).collect();
        let mut hosts: HashMap<_, _> = hosts
            .iter_mut()
            .map(|h| (h.spec.name.clone(), &mut h.spec))
            .collect();
        let mut mounted = HashSet::new();
        let mut links = self.take_all();
        for link in &mut links {
            let members = &mut link.spec.members;
            let here: Vec<_> = members
                .iter()
                .filter_map(|m| stores_by_name.get(&m.node))
                .collect();
            members.retain(|member| !stores_by_name.contains_key(&member.node));
            let (Some(first), false) = (members.first(), here.is_empty()) else {
                continue;
            };
            let part = Role::Part(Key::Node(first.node.clone()));
            for store in here {
                if members.len() > 1 || !mounted.insert(store.slot) {
                    let node = store.spec.name.clone();
                    warnings.add(Warning::UnsharedBlockstore { node });
                }
                mount(store, members, &mut hosts)?;
                self.roles_by_slot.push((store.slot, part.clone()));
            }
            if members.len() == 1 {
                members.clear();
                self.roles_by_slot.push((link.slot, part));
            }
        }
        self.merged = links;
        Ok(())
    }

    fn take_all(&mut self) -> Vec<DraftLink> {
        let untouched = self.links.drain(..).flatten();
        let mut links: Vec<_> = untouched.chain(self.merged.drain(..)).collect();
        links.sort_by_key(|link| link.slot);
        links
    }

    fn finish(mut self, hosts: Vec<DraftNode>, warnings: &mut Warnings) -> (Topology, Roles) {
        let folded: HashSet<usize> = self.roles_by_slot.iter().map(|(slot, _)| *slot).collect();
        let mut topology = Topology::default();
        for DraftNode { slot, spec, .. } in hosts {
            self.roles_by_slot
                .push((slot, Role::Sliver(Key::Node(spec.name.clone()))));
            topology.nodes.push(spec);
        }
        for DraftLink { slot, spec } in self.take_all() {
            if !spec.members.is_empty() {
                self.roles_by_slot
                    .push((slot, Role::Sliver(Key::Link(spec.name.clone()))));
                topology.links.push(spec);
            } else if !folded.contains(&slot) {
                self.roles_by_slot.push((slot, Role::Dropped));
                warnings.add(Warning::EmptyLink { link: spec.name });
            }
        }
        (topology, self.roles_by_slot)
    }
}

/// A link of a node that is being folded, with that node's end taken off it.
struct Side {
    link: DraftLink,
    end: LinkEnd,
}

/// Applies the shaping of one direction of a delay node to whichever side has a single member.
fn pipe_through(from: &mut Side, to: &mut Side, pipes: &[Pipe]) {
    let pipe = pipes.iter().find(|pipe| pipe.source == from.end.interface);
    let pipe = pipe.map_or(Shaping::default(), |pipe| pipe.shaping);
    let shaping = in_series(in_series(from.end.inbound, pipe), to.end.outbound);
    match (
        from.link.spec.members.as_mut_slice(),
        to.link.spec.members.as_mut_slice(),
    ) {
        ([sender], _) => sender.outbound = in_series(sender.outbound, shaping),
        (_, [receiver]) => receiver.inbound = in_series(shaping, receiver.inbound),
        _ => {}
    }
}

fn mount(
    store: &DraftNode,
    clients: &[LinkEnd],
    hosts: &mut HashMap<String, &mut NodeSpec>,
) -> Result<(), RspecError> {
    for mount in &store.spec.mounts {
        for client in clients {
            if let Some(host) = hosts.get_mut(&client.node) {
                storage::add(&mut host.mounts, mount.clone(), &client.node).map_err(|fault| {
                    RspecError {
                        element: Some("node".to_owned()),
                        ..RspecError::at(store.position, fault)
                    }
                })?;
            }
        }
    }
    Ok(())
}
