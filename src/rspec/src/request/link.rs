//! Reads `link` elements: which aggregate each belongs to, and which interfaces it joins.

use std::collections::{HashMap, HashSet, VecDeque};

use tessera_model::topology::{Addressing, InterfaceSpec, LinkEnd, LinkSpec};

use super::interface::{self, MAX_INTERFACES};
use super::names::{self, NameGenerator, id};
use super::node::{DraftNode, Kind};
use super::{Context, shaping, values};
use crate::Version;
use crate::error::{Fault, RspecError};
use crate::namespaces::{EMULAB, SHARED_VLAN};
use crate::text::excerpt;
use crate::warning::{Warning, Warnings};
use crate::xml::{Element, Position};

pub struct DraftLink {
    /// The element's index among the root's children.
    pub slot: usize,
    pub spec: LinkSpec,
}

/// The local nodes, and which of their interfaces are still free.
pub struct Wiring {
    nodes: Vec<DraftNode>,
    by_name: HashMap<String, usize>,
    /// The nodes that declare an interface of each name. Links use them in document order.
    declared: HashMap<String, VecDeque<usize>>,
    wired: HashSet<(usize, String)>,
    /// The names that some link asks for.
    wanted: HashSet<String>,
    /// The managers of the nodes, and of the interfaces, that are left out.
    foreign_nodes: HashMap<String, String>,
    foreign_interfaces: HashMap<String, String>,
    generator: NameGenerator,
    /// Whether any link end names its node. Such an end can add an interface to the node, which the
    /// manifest then declares. Every end in the manifest must then name its node too.
    names_nodes: bool,
    ends: HashMap<Position, String>,
}

impl Wiring {
    pub fn new(root: &Element, nodes: Vec<DraftNode>, context: &mut Context<'_>) -> Self {
        let ends = || root.all("link").flat_map(|link| link.all("interface_ref"));
        let references = || ends().filter_map(interface_name);
        let interfaces = root.all("node").flat_map(|node| node.all("interface"));
        let mut wiring = Self {
            by_name: nodes
                .iter()
                .map(|node| node.spec.name.to_lowercase())
                .zip(0..)
                .collect(),
            declared: declarations(&nodes, context),
            nodes,
            wired: HashSet::new(),
            wanted: references().map(str::to_owned).collect(),
            foreign_nodes: HashMap::new(),
            foreign_interfaces: HashMap::new(),
            generator: NameGenerator::avoiding(interfaces.filter_map(id).chain(references())),
            names_nodes: ends().any(|end| end.get("virtual_node_id").is_some()),
            ends: HashMap::new(),
        };
        for node in root.all("node").filter(|_| !context.options.adopt) {
            if let Some(manager) = context.other_manager(node) {
                let entry = |name: &str| (name.to_owned(), excerpt(manager));
                wiring.foreign_nodes.extend(id(node).map(entry));
                wiring
                    .foreign_interfaces
                    .extend(node.all("interface").filter_map(id).map(entry));
            }
        }
        wiring
    }

    /// A link belongs where its members are, whichever managers it names.
    pub fn is_local(&self, link: &Element, context: &Context<'_>) -> Result<bool, RspecError> {
        if context.options.adopt {
            return Ok(true);
        }
        let references = || link.all("interface_ref");
        let local = references().filter(|r| self.owner(r).is_some()).count();
        let complete = local == references().count() && local > 1;
        let named = managers(link).find(|manager| !complete && context.is_another(manager));
        let elsewhere = references().find_map(|r| self.foreign_manager(r)).or(named);
        match elsewhere {
            None => Ok(true),
            Some(_) if local == 0 => Ok(false),
            Some(manager) => {
                let fault = Fault::LinkToAnotherAggregate {
                    link: excerpt(id(link).unwrap_or_default()),
                    manager: excerpt(manager),
                };
                Err(RspecError::of(link, fault))
            }
        }
    }

    pub fn read(
        &mut self,
        link: &mut Element,
        slot: usize,
        name: String,
        context: &mut Context<'_>,
    ) -> Result<DraftLink, RspecError> {
        self.drop_remote_members(link, &name, context);
        let warnings = &mut context.warnings;
        let mut spec = LinkSpec {
            members: Vec::new(),
            flood: floods(link),
            shared_vlan: shared_vlan(link)?,
            down: false,
            name,
        };
        if is_tunnel(link) {
            warnings.add(Warning::Tunnel {
                link: spec.name.clone(),
            });
        }
        let mut hints = self.hints(link);
        for reference in link.all_mut("interface_ref") {
            let member = self.wire(reference, &spec.name, &mut hints, warnings);
            spec.members.push(member?);
        }
        shaping::apply(link, &mut spec, warnings)?;
        Ok(DraftLink { slot, spec })
    }

    /// Reports the problems of the interfaces, now that it is known which of them are wired.
    pub fn finish(
        mut self,
        warnings: &mut Warnings,
    ) -> Result<(Vec<DraftNode>, HashMap<Position, String>), RspecError> {
        for (index, node) in self.nodes.iter_mut().enumerate() {
            for problem in node.problems.drain(..) {
                let is_wired = self.wired.contains(&(index, problem.interface.clone()));
                problem.report(&node.spec.name, is_wired, warnings)?;
            }
        }
        Ok((self.nodes, self.ends))
    }

    /// One aggregate's part of a stitched link names members that only other aggregates declare.
    fn drop_remote_members(&self, link: &mut Element, name: &str, context: &mut Context<'_>) {
        let has_local = link.all("interface_ref").any(|r| self.owner(r).is_some());
        let is_shared = managers(link).nth(1).is_some() || !has_local;
        if !is_shared || !managers(link).any(|manager| context.is_another(manager)) {
            return;
        }
        link.children.retain(|child| {
            let is_remote = child.is("interface_ref") && self.owner(child).is_none();
            if is_remote {
                let interface = excerpt(interface_name(child).unwrap_or_default());
                context.warnings.add(Warning::MemberElsewhere {
                    link: name.to_owned(),
                    interface,
                });
            }
            !is_remote
        });
    }

    /// For each node, an interface that this link's properties name but no link lists. If the link
    /// lists an interface that is already in use, this one is used instead.
    fn hints(&self, link: &Element) -> HashMap<usize, String> {
        link.all("property")
            .filter_map(|property| property.get("source_id"))
            .filter(|name| !self.wanted.contains(*name))
            .filter_map(|name| Some((*self.declared.get(name)?.front()?, name.to_owned())))
            .filter(|end| !self.wired.contains(end))
            .collect()
    }

    fn wire(
        &mut self,
        reference: &mut Element,
        link: &str,
        hints: &mut HashMap<usize, String>,
        warnings: &mut Warnings,
    ) -> Result<LinkEnd, RspecError> {
        let is_v0 = reference
            .get_any(&["virtual_node_id", "virtual_interface_id"])
            .is_some();
        let attribute = if is_v0 {
            "virtual_interface_id"
        } else {
            "client_id"
        };
        let asked = interface_name(reference)
            .ok_or_else(|| RspecError::of(reference, Fault::Missing(attribute)))?;
        let mut name = names::checked(reference, asked)?;
        let owner = self
            .owner(reference)
            .ok_or_else(|| unknown(reference, link))?;
        if !self.wired.insert((owner, name.clone())) {
            let new = hints
                .remove(&owner)
                .unwrap_or_else(|| self.generator.generate(&name));
            let interface = std::mem::replace(&mut name, new.clone());
            warnings.add(Warning::InterfaceReused {
                link: link.to_owned(),
                interface,
                new,
            });
            self.wired.insert((owner, name.clone()));
            reference.set(attribute, &name);
        }
        self.advance_owner(&name);
        let node = self
            .nodes
            .get_mut(owner)
            .ok_or_else(|| unknown(reference, link))?;
        let interfaces = &mut node.spec.interfaces;
        let index = attach(interfaces, &name, reference, warnings)
            .map_err(|fault| RspecError::of(reference, fault))?;
        node.problems
            .extend(interface::pin(interfaces, index, reference));
        if self.names_nodes && reference.get("virtual_node_id").is_none() {
            reference.set("virtual_node_id", &node.spec.name);
        }
        self.ends.insert(reference.position, node.spec.name.clone());
        Ok(LinkEnd {
            node: node.spec.name.clone(),
            interface: name,
            ..LinkEnd::default()
        })
    }

    /// Resolves `name` from now on to the first node on which it is unused, or else to the last
    /// node.
    fn advance_owner(&mut self, name: &str) {
        let Some(owners) = self.declared.get_mut(name) else {
            return;
        };
        while owners.len() > 1 && self.wired.contains(&(owners[0], name.to_owned())) {
            owners.pop_front();
        }
    }

    fn owner(&self, reference: &Element) -> Option<usize> {
        match reference.get("virtual_node_id") {
            Some(node) => self.by_name.get(&node.to_lowercase()).copied(),
            None => self
                .declared
                .get(interface_name(reference)?)?
                .front()
                .copied(),
        }
    }

    fn foreign_manager(&self, reference: &Element) -> Option<&str> {
        let manager = match reference.get("virtual_node_id") {
            Some(node) => self.foreign_nodes.get(node),
            None => {
                let name = interface_name(reference)?;
                let by_prefix = || self.foreign_nodes.get(name.rsplit_once(':')?.0);
                self.foreign_interfaces.get(name).or_else(by_prefix)
            }
        };
        manager
            .filter(|_| self.owner(reference).is_none())
            .map(String::as_str)
    }
}

/// Adds the interfaces that links gave a pseudo-node to its element. An ordinary node gets them
/// when its sliver is annotated, but a pseudo-node has no sliver.
pub fn declare_interfaces(root: &mut Element, nodes: &[DraftNode], version: Version) {
    for node in nodes.iter().filter(|it| !matches!(it.kind, Kind::Host)) {
        let Some(element) = root.children.get_mut(node.slot) else {
            continue;
        };
        let declared: HashSet<&str> = element.all("interface").filter_map(id).collect();
        let gained: Vec<_> = (node.spec.interfaces.iter())
            .filter(|it| !declared.contains(it.name.as_str()))
            .map(|it| Element::new("interface").with(version.id_attribute(), &it.name))
            .collect();
        element.children.extend(gained);
    }
}

fn declarations(
    nodes: &[DraftNode],
    context: &mut Context<'_>,
) -> HashMap<String, VecDeque<usize>> {
    let mut declared: HashMap<String, VecDeque<usize>> = HashMap::new();
    for (index, node) in nodes.iter().enumerate() {
        for interface in &node.spec.interfaces {
            let owners = declared.entry(interface.name.clone()).or_default();
            owners.push_back(index);
            if owners.len() > 1 && !context.version.is_v0() {
                let interface = interface.name.clone();
                context
                    .warnings
                    .add(Warning::DuplicateInterface { interface });
            }
        }
    }
    declared
}

/// Returns the interface's index, and adds it if the node lacks it. In 0.x its address is on the
/// link's side.
fn attach(
    interfaces: &mut Vec<InterfaceSpec>,
    name: &str,
    reference: &Element,
    warnings: &mut Warnings,
) -> Result<usize, Fault> {
    let netmask = reference
        .get_any(&["tunnel_netmask", "netmask"])
        .or(Some("24"));
    let address = match reference.get_any(&["tunnel_ip", "IP"]) {
        Some(text) => values::address(text, netmask, warnings)?,
        None => Addressing::Automatic,
    };
    let index = interfaces.iter().position(|it| it.name == name);
    let index = index.unwrap_or(interfaces.len());
    match interfaces.get_mut(index) {
        Some(interface) if interface.address == Addressing::Automatic => {
            interface.address = address
        }
        Some(_) => {}
        None if index >= MAX_INTERFACES => {
            return Err(Fault::too_many("interfaces on a node", MAX_INTERFACES));
        }
        None => interfaces.push(InterfaceSpec::new(name.to_owned(), address)),
    }
    Ok(index)
}

fn unknown(reference: &Element, link: &str) -> RspecError {
    let link = link.to_owned();
    let fault = match reference.get("virtual_node_id").map(excerpt) {
        Some(node) => Fault::UnknownNode { link, node },
        None => Fault::UnknownInterface {
            link,
            interface: excerpt(interface_name(reference).unwrap_or_default()),
        },
    };
    RspecError::of(reference, fault)
}

fn interface_name(reference: &Element) -> Option<&str> {
    reference.get_any(&["virtual_interface_id", "client_id"])
}

fn managers(link: &Element) -> impl Iterator<Item = &str> {
    link.all("component_manager")
        .filter_map(|manager| manager.get("name"))
}

fn is_tunnel(link: &Element) -> bool {
    link.all("link_type")
        .filter_map(|kind| kind.get_any(&["name", "type_name"]))
        .chain(link.get("link_type"))
        .any(|kind| kind.ends_with("tunnel"))
}

fn floods(link: &Element) -> bool {
    link.all_in(EMULAB, "link_attribute").any(|attribute| {
        attribute.get("key") == Some("nomac_learning")
            && values::is_true(attribute.get("value").or(Some("1")))
    })
}

fn shared_vlan(link: &Element) -> Result<Option<String>, RspecError> {
    let name = |vlan: &Element| match vlan.get("name") {
        Some(name) => names::checked(vlan, name),
        None => Err(RspecError::of(vlan, Fault::Missing("name"))),
    };
    link.all_in(SHARED_VLAN, "link_shared_vlan")
        .next()
        .map(name)
        .transpose()
}
