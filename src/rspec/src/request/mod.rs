//! Parses a request's text into a `Topology`.
//!
//! One parser serves all versions, and accepts either dialect's spelling anywhere. It reads the
//! nodes, then the links, and then folds away the pseudo-nodes. It also records the role of each
//! element, which the manifest needs.

mod fold;
mod ignored;
mod interface;
mod link;
mod names;
mod node;
mod root;
mod shaping;
mod storage;
mod values;

use std::collections::{HashMap, HashSet};

use link::{DraftLink, Wiring};
use names::Names;
pub(super) use names::id;
use node::DraftNode;
use tessera_model::time::Timestamp;
use tessera_model::topology::{InterfaceSpec, Topology};
use tessera_model::urn::Urn;
pub(super) use values::is_ipv6;
pub use values::{FRACTION, KBIT, MICROSECONDS, capacity_note};

use super::Version;
use super::error::{Fault, RspecError};
use super::text::excerpt;
use super::warning::{Warning, Warnings};
use super::xml::{self, Element, Position};

const MAX_NODES: usize = 5_000;
const MAX_LINKS: usize = 10_000;
const NODE_MANAGER: [&str; 3] = [
    "component_manager_id",
    "component_manager_urn",
    "component_manager_uuid",
];

#[derive(Clone, Copy, Debug)]
pub struct Options<'a> {
    pub aggregate: &'a Urn,
    /// Take the nodes and links of other aggregates too.
    pub adopt: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub version: Version,
    /// Has no nodes if the request has none for this aggregate.
    pub topology: Topology,
    /// The expiry asked for. That of a saved manifest is stale, and is not reported.
    pub expires: Option<Timestamp>,
    pub warnings: Vec<Warning>,
}

pub fn parse(text: &str, options: &Options<'_>) -> Result<Request, RspecError> {
    read(text, options).map(|parsed| parsed.request)
}

/// A parsed request, and its document with the names corrected.
pub(super) struct Parsed {
    pub request: Request,
    pub root: Element,
    /// The role of each child of the root.
    pub roles: Vec<Role>,
    /// The node that each `interface_ref` was resolved to.
    pub ends: HashMap<Position, String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// An extension, or a node or link that is not built here.
    PassThrough,
    Sliver(Key),
    /// A node or link that was folded into a sliver.
    Part(Key),
    Dropped,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Key {
    Node(String),
    Link(String),
}

pub(super) fn read(text: &str, options: &Options<'_>) -> Result<Parsed, RspecError> {
    let mut root = xml::read(text).map_err(|error| root::unless_other_format(text, error))?;
    let mut warnings = Warnings::default();
    let version = root::recognise(&mut root, &mut warnings)?;
    check_count(&root, "node", "nodes", MAX_NODES)?;
    check_count(&root, "link", "links", MAX_LINKS)?;
    let expires = root::expiry(&root, &mut warnings);
    let mut context = Context {
        options,
        version,
        warnings,
    };

    names::match_undeclared_interfaces(&mut root, &mut context);
    let nodes = read_nodes(&mut root, &mut context)?;
    let mut roles = vec![Role::PassThrough; root.children.len()];
    let mut wiring = Wiring::new(&root, nodes, &mut context);
    let links = read_links(&mut root, &mut wiring, &mut context)?;
    let (nodes, ends) = wiring.finish(&mut context.warnings)?;
    link::declare_interfaces(&mut root, &nodes, version);
    let (topology, roles_by_slot) = fold::fold(nodes, links, &mut context.warnings)?;
    for (slot, found) in roles_by_slot {
        if let Some(role) = roles.get_mut(slot) {
            *role = found;
        }
    }

    let mut warnings = context.warnings;
    ignored::report(&root, &roles, &mut warnings);
    report_duplicate_addresses(&topology, &mut warnings);
    report_lone_addresses(&topology, &mut warnings);
    let request = Request {
        version,
        topology,
        expires,
        warnings: warnings.into_vec(),
    };
    Ok(Parsed {
        request,
        root,
        roles,
        ends,
    })
}

/// The state that every stage of parsing one request shares.
struct Context<'a> {
    options: &'a Options<'a>,
    version: Version,
    warnings: Warnings,
}

impl Context<'_> {
    /// Whether `manager` is another aggregate. One that is not named by a URN is assumed to be this
    /// one.
    fn is_another(&self, manager: &str) -> bool {
        let ours = self.options.aggregate.authority();
        manager
            .parse::<Urn>()
            .is_ok_and(|urn| !urn.authority().eq_ignore_ascii_case(ours))
    }

    /// The other aggregate that a node is bound to.
    fn other_manager<'e>(&self, node: &'e Element) -> Option<&'e str> {
        node.get_any(&NODE_MANAGER)
            .filter(|manager| self.is_another(manager))
    }
}

fn read_nodes(root: &mut Element, context: &mut Context<'_>) -> Result<Vec<DraftNode>, RspecError> {
    let mut names = Names::among(root, "node");
    let mut nodes = Vec::new();
    for (slot, element) in root.children.iter_mut().enumerate() {
        if !element.is("node") {
            continue;
        }
        if let Some(manager) = context.other_manager(element).map(excerpt) {
            if !context.options.adopt {
                context.warnings.add(Warning::LeftOut { manager });
                continue;
            }
            context.warnings.add(Warning::Adopted { manager });
        }
        let name = names.name_node(element, context)?;
        nodes.push(node::read(element, slot, name, context)?);
    }
    Ok(nodes)
}

fn read_links(
    root: &mut Element,
    wiring: &mut Wiring,
    context: &mut Context<'_>,
) -> Result<Vec<DraftLink>, RspecError> {
    let mut names = Names::among(root, "link");
    let mut links = Vec::new();
    for (slot, element) in root.children.iter_mut().enumerate() {
        if element.is("link") && wiring.is_local(element, context)? {
            let name = names.name_link(element, context)?;
            links.push(wiring.read(element, slot, name, context)?);
        }
    }
    Ok(links)
}

fn check_count(
    parent: &Element,
    name: &str,
    what: &'static str,
    limit: usize,
) -> Result<(), RspecError> {
    match parent.all(name).nth(limit) {
        Some(extra) => Err(RspecError::of(extra, Fault::too_many(what, limit))),
        None => Ok(()),
    }
}

/// Warns once for each link, because a request with one /32 address usually has many.
fn report_lone_addresses(topology: &Topology, warnings: &mut Warnings) {
    let interfaces = topology.interfaces();
    for link in topology.links.iter().filter(|link| link.members.len() > 1) {
        let members = link.members.iter();
        let mut addresses = members.filter_map(|it| interfaces.get(&it.end())?.1.fixed_address());
        if let Some(address) = addresses.find(|address| address.prefix_len() == 32) {
            let link = link.name.clone();
            warnings.add(Warning::LoneAddress { link, address });
        }
    }
}

fn report_duplicate_addresses(topology: &Topology, warnings: &mut Warnings) {
    let mut seen = HashSet::new();
    let interfaces = topology.nodes.iter().flat_map(|node| &node.interfaces);
    for address in interfaces.filter_map(InterfaceSpec::fixed_address) {
        if !seen.insert(address.addr()) {
            warnings.add(Warning::DuplicateAddress(address.addr()));
        }
    }
}
