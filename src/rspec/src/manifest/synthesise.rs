//! Generates a request element for a sliver that no stored request describes.
//!
//! The 0.x dialect cannot express services, mounts or one-way shaping, so it shows none.

use std::collections::{HashMap, HashSet};

use tessera_model::topology::{
    LinkEnd, LinkSpec, MountSource, MountSpec, NodeSpec, Requirements, Shaping, StartupService,
};

use super::Manifest;
use super::annotate::Annotator;
use crate::Version;
use crate::namespaces::{EMULAB, SHARED_VLAN, TESSERA};
use crate::request::{Key, id};
use crate::xml::Element;

pub struct Synthesiser<'a> {
    version: Version,
    /// Interface names that several nodes use, which versions 2 and 3 do not allow.
    ambiguous: HashSet<&'a str>,
    /// The slivers whose elements come from a request, and keep its names.
    placed: &'a HashSet<Key>,
}

impl<'a> Synthesiser<'a> {
    pub fn new(version: Version, shown: &'a Manifest<'a>, placed: &'a HashSet<Key>) -> Self {
        let declared = shown.nodes.iter().flat_map(|node| {
            node.spec
                .interfaces
                .iter()
                .map(|i| (&node.spec.name, &i.name))
        });
        let members = shown.links.iter().flat_map(|link| &link.spec.members);
        let mut owners = HashMap::new();
        let ambiguous = declared
            .chain(members.map(|member| (&member.node, &member.interface)))
            .filter(|(node, name)| !version.is_v0() && owners.entry(*name).or_insert(*node) != node)
            .map(|(_, name)| name.as_str())
            .collect();
        Self {
            version,
            ambiguous,
            placed,
        }
    }

    /// Generates a node's element without its interfaces, which the annotator adds.
    pub fn node(&self, spec: &NodeSpec) -> Element {
        let node = Element::new("node").with(self.version.id_attribute(), &spec.name);
        let hardware = spec.requirements.hardware_type.as_ref();
        if self.version.is_v0() {
            let node_type = |name| {
                Element::new("node_type")
                    .with("type_name", name)
                    .with("type_slots", 1)
            };
            return node.with_children(hardware.map(node_type));
        }
        let services = Element::new("services").with_children(spec.services.iter().map(service));
        node.with_children([Element::new("sliver_type").with_children(size(&spec.requirements))])
            .with_children(hardware.map(|name| Element::new("hardware_type").with("name", name)))
            .with_children(Some(services).filter(|services| !services.children.is_empty()))
            .with_children(spec.mounts.iter().enumerate().map(mount))
    }

    pub fn qualify_interfaces(&self, element: &mut Element, node: &NodeSpec) {
        for interface in element.all_mut("interface") {
            let name = self.interface_id(&node.name, id(interface).unwrap_or_default());
            interface.set(self.version.id_attribute(), name);
        }
    }

    pub fn link(&self, spec: &LinkSpec, annotator: &Annotator<'_>) -> Element {
        let reference = |member: &LinkEnd| {
            let mut reference = self.reference(member);
            annotator.member(&mut reference, &member.node, &member.interface);
            reference
        };
        let link = Element::new("link")
            .with(self.version.id_attribute(), &spec.name)
            .with_children(spec.members.iter().map(reference));
        if self.version.is_v0() {
            return link.with_children(v0_shaping(spec));
        }
        let flood = Element::extension(EMULAB, "link_attribute")
            .with("key", "nomac_learning")
            .with("value", "yep");
        let vlan = |name| Element::extension(SHARED_VLAN, "link_shared_vlan").with("name", name);
        link.with_children(
            spec.members
                .iter()
                .flat_map(|member| self.properties(spec, member)),
        )
        .with_children(spec.flood.then_some(flood))
        .with_children(spec.shared_vlan.as_ref().map(vlan))
    }

    fn reference(&self, member: &LinkEnd) -> Element {
        let reference = Element::new("interface_ref");
        if self.version.is_v0() {
            reference
                .with("virtual_node_id", &member.node)
                .with("virtual_interface_id", &member.interface)
        } else {
            reference.with(
                "client_id",
                self.interface_id(&member.node, &member.interface),
            )
        }
    }

    fn properties(&self, link: &LinkSpec, member: &LinkEnd) -> impl Iterator<Item = Element> {
        let name = |member: &LinkEnd| self.interface_id(&member.node, &member.interface);
        let destination = match link.members.as_slice() {
            [a, b] => name(if a == member { b } else { a }),
            _ => link.name.clone(),
        };
        let outbound = property(&name(member), &destination, member.outbound);
        outbound
            .into_iter()
            .chain(property(&link.name, &name(member), member.inbound))
    }

    fn interface_id(&self, node: &str, interface: &str) -> String {
        if self.ambiguous.contains(interface) && !self.placed.contains(&Key::Node(node.to_owned()))
        {
            format!("{node}:{interface}")
        } else {
            interface.to_owned()
        }
    }
}

/// The extensions of a link that its spec does not represent.
pub fn other_extensions(link: Element) -> Vec<Element> {
    let is_other = |child: &Element| {
        child.extension_uri().is_some()
            && !child.is_in(SHARED_VLAN, "link_shared_vlan")
            && child.get("key") != Some("nomac_learning")
    };
    link.children.into_iter().filter(is_other).collect()
}

fn size(requirements: &Requirements) -> Option<Element> {
    let xen = Element::extension(EMULAB, "xen")
        .with_some("cores", requirements.cores)
        .with_some("ram", requirements.memory_mib)
        .with_some("disk", requirements.disk_mib.map(|mib| mib as f64 / 1024.0));
    (!xen.attributes.is_empty()).then_some(xen)
}

fn service(service: &StartupService) -> Element {
    match service {
        StartupService::Install { url, path } => Element::new("install")
            .with("url", url)
            .with("install_path", path),
        StartupService::Execute { shell, command } => Element::new("execute")
            .with("shell", shell)
            .with("command", command),
    }
}

fn mount((index, mount): (usize, &MountSpec)) -> Element {
    let element = match &mount.source {
        MountSource::Scratch { size_mib, name } => Element::extension(EMULAB, "blockstore")
            .with(
                "name",
                name.clone().unwrap_or_else(|| format!("store{index}")),
            )
            .with("class", "local")
            .with("size", format_args!("{size_mib}MiB")),
        MountSource::Volume { name, read_only } => Element::extension(TESSERA, "volume")
            .with("name", name)
            .with("readonly", read_only),
    };
    element.with("mountpoint", &mount.path)
}

fn property(source: &str, destination: &str, shaping: Shaping) -> Option<Element> {
    (shaping != Shaping::default()).then(|| {
        Element::new("property")
            .with("source_id", source)
            .with("dest_id", destination)
            .with_some("capacity", shaping.capacity_kbit)
            .with_some("latency", latency_ms(shaping))
            .with_some("packet_loss", loss(shaping))
    })
}

fn v0_shaping(link: &LinkSpec) -> impl Iterator<Item = Element> {
    let first = link.members.first().map(|member| member.outbound);
    let shaping = first
        .filter(|first| link.members.iter().all(|m| m.outbound == *first))
        .unwrap_or_default();
    let capacity = shaping.capacity_kbit.map(|kbit| kbit as f64);
    [
        ("bandwidth", capacity),
        ("latency", latency_ms(shaping)),
        ("packet_loss", loss(shaping)),
    ]
    .into_iter()
    .filter_map(|(name, value)| Some(Element::new(name).with_text(value?)))
}

fn latency_ms(shaping: Shaping) -> Option<f64> {
    (shaping.latency_us > 0).then_some(shaping.latency_us as f64 / 1e3)
}

fn loss(shaping: Shaping) -> Option<f64> {
    (shaping.loss > 0.0).then_some(shaping.loss)
}
