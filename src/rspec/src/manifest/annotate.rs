//! Writes what was granted into an element, in place of whatever an older manifest said.
//!
//! The 0.x schemas have no place for a login or an address. Those manifests carry the
//! attributes that Emulab adds, which are what clients of that dialect read.

use std::collections::{HashMap, HashSet};

use ipnet::Ipv4Net;
use tessera_model::topology::{Addressing, InterfaceSpec};
use tessera_model::urn::Urn;

use super::{InterfaceView, LinkView, LoginView, Manifest, NodeView};
use crate::Version;
use crate::namespaces::{EMULAB, SLIVER_INFO, USER};
use crate::request::{id, is_ipv6};
use crate::xml::{Element, Position};

/// Attributes that tie an element to a sliver or a machine.
const STALE: [&str; 17] = [
    "sliver_id",
    "sliver_urn",
    "sliver_uuid",
    "component_id",
    "component_urn",
    "component_uuid",
    "component_name",
    "component_manager_id",
    "component_manager_urn",
    "component_manager_uuid",
    "component_node_urn",
    "component_node_uuid",
    "component_interface_id",
    "hostname",
    "sshdport",
    "mac_address",
    "MAC",
];
const STALE_EMULAB: [&str; 4] = ["vnode", "console", "recovery", "imageable"];

pub struct Annotator<'a> {
    version: Version,
    aggregate: &'a Urn,
    interfaces: HashMap<(&'a str, &'a str), &'a InterfaceView>,
}

impl<'a> Annotator<'a> {
    pub fn new(version: Version, shown: &'a Manifest<'a>) -> Self {
        let of_node = |node: &'a NodeView<'a>| {
            node.interfaces
                .iter()
                .map(|i| ((node.spec.name.as_str(), i.name.as_str()), i))
        };
        Self {
            version,
            aggregate: shown.aggregate,
            interfaces: shown.nodes.iter().flat_map(of_node).collect(),
        }
    }

    pub fn node(&self, element: &mut Element, node: &NodeView<'_>) {
        self.rebind(element);
        element.set("sliver_id", &node.sliver);
        if self.version.is_v0() {
            self.v0_node(element, node);
        } else {
            element.set("component_id", &node.component);
            element.set("component_name", node.component.name());
            element.set("exclusive", node.exclusive);
            grant_sliver_type(element, node);
            element
                .children
                .push(Element::new("host").with("name", &node.host_name));
            element.children.extend(node.state.map(|state| {
                Element::extension(SLIVER_INFO, "geni_sliver_info").with("state", state)
            }));
            if !node.logins.is_empty() {
                element.edit_child("services", |services| {
                    services.children.extend(node.logins.iter().map(login));
                    services
                        .children
                        .extend(node.logins.iter().filter_map(services_user));
                });
            }
        }
        self.interfaces(element, node);
    }

    pub fn link(&self, element: &mut Element, link: &LinkView<'_>) {
        self.part(element, Some(link));
        element.set("sliver_id", &link.sliver);
        if self.version.is_v0() {
            element.set("sliver_urn", &link.sliver);
        }
    }

    /// Annotates an element that has no sliver of its own. The schema requires a tag on every link.
    pub fn part(&self, element: &mut Element, of: Option<&LinkView<'_>>) {
        self.rebind(element);
        if element.is("link") && !self.version.is_v0() {
            element.set("vlantag", of.map_or("none", |link| &link.vlantag));
        }
    }

    pub fn members(&self, link: &mut Element, ends: &HashMap<Position, String>) {
        for reference in link.all_mut("interface_ref") {
            let name = reference.get_any(&["virtual_interface_id", "client_id"]);
            if let Some((node, name)) = ends.get(&reference.position).zip(name.map(str::to_owned)) {
                self.member(reference, node, &name);
            }
        }
    }

    pub fn member(&self, reference: &mut Element, node: &str, interface: &str) {
        reference.unset(&STALE);
        let Some(interface) = self.interfaces.get(&(node, interface)) else {
            return;
        };
        if self.version.is_v0() {
            reference.set("sliver_urn", &interface.sliver);
            reference.set("MAC", interface.mac);
            if let Some(address) = interface.address {
                reference.set("IP", address.addr());
                reference.set("netmask", address.netmask());
            }
        } else {
            reference.set("sliver_id", &interface.sliver);
            reference.set("component_id", &interface.component);
        }
    }

    /// Removes the annotations of any earlier sliver, and binds the element to this aggregate.
    fn rebind(&self, element: &mut Element) {
        element.unset(&STALE);
        element.unset(&["vlantag"]);
        strip_stale_children(element);
        element.all_mut("services").for_each(strip_stale_children);
        if element.is("link") {
            let manager = Element::new("component_manager").with("name", self.aggregate);
            element.children.insert(0, manager);
        } else if self.version.is_v0() {
            element.set("component_manager_urn", self.aggregate);
        } else {
            element.set("component_manager_id", self.aggregate);
        }
    }

    fn v0_node(&self, element: &mut Element, node: &NodeView<'_>) {
        element.set("sliver_urn", &node.sliver);
        element.set("component_urn", &node.component);
        element.set("virtualization_type", "emulab-vnode");
        element.set("virtualization_subtype", &node.sliver_type);
        element.set("exclusive", u8::from(node.exclusive));
        if let Some(login) = node.logins.first() {
            element.set("hostname", &login.hostname);
            element.set("sshdport", login.port);
        }
        element.remove_children("disk_image");
        if self.version != Version::V0_1 {
            element.children.extend(disk_image(node));
        }
    }

    /// Makes the element's interfaces those of the spec, in the element's order.
    fn interfaces(&self, element: &mut Element, node: &NodeView<'_>) {
        let specs: HashMap<&str, &InterfaceSpec> = node
            .spec
            .interfaces
            .iter()
            .map(|i| (i.name.as_str(), i))
            .collect();
        let mut missing: HashSet<&str> = specs.keys().copied().collect();
        element.children.retain(|child| {
            !child.is("interface") || missing.remove(id(child).unwrap_or_default())
        });
        for spec in &node.spec.interfaces {
            if missing.contains(spec.name.as_str()) {
                element
                    .children
                    .push(Element::new("interface").with(self.version.id_attribute(), &spec.name));
            }
        }
        for interface in element.all_mut("interface") {
            if let Some(spec) = id(interface).and_then(|name| specs.get(name)) {
                self.interface(interface, &node.spec.name, spec);
            }
        }
    }

    fn interface(&self, element: &mut Element, node: &str, spec: &InterfaceSpec) {
        element.unset(&STALE);
        strip_stale_children(element);
        let view = self.interfaces.get(&(node, &spec.name));
        if let Some(view) = view {
            element.set("component_id", &view.component);
        }
        if self.version.is_v0() {
            return;
        }
        if let Some(view) = view {
            element.set("sliver_id", &view.sliver);
            element.set("mac_address", view.mac);
        }
        let unnumbered = (spec.address == Addressing::Unnumbered).then(Ipv4Net::default);
        if let Some(address) = view
            .and_then(|v| v.address)
            .or(spec.fixed_address())
            .or(unnumbered)
        {
            set_address(element, address);
        } else {
            element.remove_children("ip");
        }
    }
}

fn strip_stale_children(element: &mut Element) {
    element.children.retain(|child| {
        !(["host", "login", "component_manager", "component_hop"]
            .iter()
            .any(|name| child.is(name))
            || STALE_EMULAB.iter().any(|name| child.is_in(EMULAB, name))
            || child.is_in(SLIVER_INFO, "geni_sliver_info")
            || child.is_in(USER, "services_user"))
    });
}

/// Only the last `sliver_type` was used, so the others are removed.
fn grant_sliver_type(element: &mut Element, node: &NodeView<'_>) {
    let last = element
        .all("sliver_type")
        .next_back()
        .map(|last| last.position);
    element
        .children
        .retain(|child| !child.is("sliver_type") || Some(child.position) == last);
    element.remove_children("disk_image");
    element.edit_child("sliver_type", |sliver_type| {
        sliver_type.set("name", &node.sliver_type);
        sliver_type.remove_children("disk_image");
        sliver_type.children.extend(disk_image(node));
    });
}

/// Leaves one `ip`: the address that the interface really has.
fn set_address(interface: &mut Element, address: Ipv4Net) {
    let is_ipv4 = |ip: &&Element| ip.get("address").is_some_and(|text| !is_ipv6(text));
    let first = interface.all("ip").find(is_ipv4).map(|ip| ip.position);
    interface
        .children
        .retain(|child| !child.is("ip") || Some(child.position) == first);
    interface.edit_child("ip", |ip| {
        ip.unset(&["mask"]);
        ip.set("address", address.addr());
        ip.set("netmask", address.netmask());
        ip.set("type", "ipv4");
    });
}

fn disk_image(node: &NodeView<'_>) -> Option<Element> {
    Some(Element::new("disk_image").with("name", node.image.as_ref()?))
}

fn login(login: &LoginView) -> Element {
    Element::new("login")
        .with("authentication", "ssh-keys")
        .with("hostname", &login.hostname)
        .with("port", login.port)
        .with("username", &login.username)
}

/// geni-lib fails on a user without a key, so such a user has only a `login`.
fn services_user(login: &LoginView) -> Option<Element> {
    let keys = login
        .keys
        .iter()
        .map(|key| key.trim())
        .filter(|key| !key.is_empty());
    let user = Element::extension(USER, "services_user")
        .with("login", &login.username)
        .with_some("user_urn", login.user.as_ref())
        .with_children(keys.map(|key| Element::extension(USER, "public_key").with_text(key)));
    (!user.children.is_empty()).then_some(user)
}
