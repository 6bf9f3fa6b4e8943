//! Advertisements: the machines of this aggregate, and what each can still take.

use std::collections::BTreeSet;
use std::sync::Arc;

use tessera_model::cluster::Member;
use tessera_model::image::System;
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;

use super::Version;
use super::namespaces::{EMULAB, OPSTATE, TESSERA};
use super::xml::{self, Element};

#[derive(Clone, Debug)]
pub struct Advertisement<'a> {
    pub aggregate: &'a Urn,
    pub components: Vec<Component>,
    pub generated: Timestamp,
    pub expires: Timestamp,
    /// Describe the operational states of the GENI API. The 0.x versions have no place for them.
    pub opstate: bool,
}

/// A machine that holds nodes.
#[derive(Clone, Debug)]
pub struct Component {
    pub urn: Urn,
    pub name: String,
    pub hardware: Member,
    pub available: bool,
    /// Whether it is offered whole.
    pub exclusive: bool,
    pub free_slots: u64,
    pub total_slots: u64,
    pub sliver_types: Arc<[SliverType]>,
}

#[derive(Clone, Debug)]
pub struct SliverType {
    pub name: String,
    /// The default comes first.
    pub images: Vec<DiskImage>,
}

#[derive(Clone, Debug)]
pub struct DiskImage {
    pub urn: Urn,
    pub system: System,
}

/// Emulab's name for a machine that holds virtual nodes. Clients read its free slots.
const HARDWARE_TYPE: &str = "pcvm";

enum Transition {
    Action(&'static str),
    Wait(&'static str),
}

const SUCCESS: Transition = Transition::Wait("geni_success");
const FAILURE: (Transition, &str) = (Transition::Wait("geni_failure"), "geni_failed");

/// Each state, with its ways out and where they lead.
const STATES: [(&str, &[(Transition, &str)]); 6] = [
    (
        "geni_notready",
        &[(Transition::Action("geni_start"), "geni_configuring")],
    ),
    ("geni_configuring", &[(SUCCESS, "geni_ready"), FAILURE]),
    (
        "geni_ready",
        &[
            (Transition::Action("geni_restart"), "geni_configuring"),
            (Transition::Action("geni_stop"), "geni_stopping"),
            (
                Transition::Action("geni_update_users"),
                "geni_updating_users",
            ),
        ],
    ),
    ("geni_stopping", &[(SUCCESS, "geni_notready"), FAILURE]),
    (
        "geni_updating_users",
        &[
            (
                Transition::Action("geni_updating_users_cancel"),
                "geni_ready",
            ),
            (SUCCESS, "geni_ready"),
            FAILURE,
        ],
    ),
    (
        "geni_failed",
        &[
            (Transition::Action("geni_restart"), "geni_configuring"),
            (Transition::Action("geni_stop"), "geni_stopping"),
        ],
    ),
];

pub fn advertisement(version: Version, advertised: &Advertisement<'_>) -> String {
    let mut root = Element::root(
        version,
        "advertisement",
        "ad",
        advertised.generated,
        advertised.expires,
    );
    let components = advertised.components.iter();
    if version.is_v0() {
        root.children
            .extend(components.map(|c| v0_node(version, advertised.aggregate, c)));
    } else {
        root.declarations.extend([EMULAB.into(), TESSERA.into()]);
        root.children
            .extend(components.map(|c| node(advertised.aggregate, c)));
        root.children
            .extend(advertised.opstate.then(|| opstate(advertised)));
    }
    xml::write(&root, version)
}

fn node(aggregate: &Urn, component: &Component) -> Element {
    let sliver_type = |kind: &SliverType| {
        Element::new("sliver_type")
            .with("name", &kind.name)
            .with_children(disk_images(&kind.images))
    };
    let slots = Element::extension(EMULAB, "node_type").with("type_slots", component.free_slots);
    Element::new("node")
        .with("component_id", &component.urn)
        .with("component_manager_id", aggregate)
        .with("component_name", &component.name)
        .with("exclusive", component.exclusive)
        .with_children(component.sliver_types.iter().map(sliver_type))
        .with_children([
            Element::new("hardware_type")
                .with("name", HARDWARE_TYPE)
                .with_children([slots]),
            Element::new("available").with("now", component.available),
            Element::extension(TESSERA, "slots")
                .with("free", component.free_slots)
                .with("total", component.total_slots),
            Element::extension(TESSERA, "machine")
                .with("architecture", &component.hardware.architecture)
                .with("cores", component.hardware.cores)
                .with("memory_mib", component.hardware.memory_mib),
        ])
}

fn v0_node(version: Version, aggregate: &Urn, component: &Component) -> Element {
    let kinds = component.sliver_types.iter();
    let node_type = |name| {
        Element::new("node_type")
            .with("type_name", name)
            .with("type_slots", component.free_slots)
    };
    let mut seen = BTreeSet::new();
    let images = kinds
        .clone()
        .flat_map(|kind| &kind.images)
        .filter(|image| version != Version::V0_1 && seen.insert(image.urn.key()));
    Element::new("node")
        .with("component_manager_urn", aggregate)
        .with("component_manager_uuid", aggregate)
        .with("component_name", &component.name)
        .with("component_urn", &component.urn)
        .with("component_uuid", &component.urn)
        .with_children([node_type(HARDWARE_TYPE)])
        .with_children(kinds.map(|kind| node_type(&kind.name)))
        .with_children(disk_images(images))
        .with_children([
            Element::new("available").with_text(component.available),
            Element::new("exclusive").with_text(component.exclusive),
        ])
}

fn disk_images<'a>(
    images: impl IntoIterator<Item = &'a DiskImage>,
) -> impl Iterator<Item = Element> {
    images.into_iter().enumerate().map(|(index, image)| {
        Element::new("disk_image")
            .with("name", &image.urn)
            .with("os", &image.system.os)
            .with_some("version", image.system.version.as_ref())
            .with_some("default", (index == 0).then_some(true))
    })
}

fn opstate(advertised: &Advertisement<'_>) -> Element {
    let element = |name| Element::extension(OPSTATE, name);
    let kinds = advertised
        .components
        .iter()
        .flat_map(|component| component.sliver_types.iter());
    let kinds: BTreeSet<&str> = kinds.map(|kind| kind.name.as_str()).collect();
    let transition = |(transition, next): &(Transition, &str)| match transition {
        Transition::Action(name) => element("action").with("name", name).with("next", next),
        Transition::Wait(outcome) => element("wait").with("type", outcome).with("next", next),
    };
    let states = STATES.map(|(name, transitions)| {
        element("state")
            .with("name", name)
            .with_children(transitions.iter().map(transition))
    });
    element("rspec_opstate")
        .with("aggregate_manager_id", advertised.aggregate)
        .with("start", "geni_notready")
        .with_children(
            kinds
                .iter()
                .map(|name| element("sliver_type").with("name", name)),
        )
        .with_children(states)
}
