//! Reads one `node` element: its requirements, interfaces and services.

use tessera_model::topology::{NodeSpec, Requirements, StartupService};

use super::interface::{self, Problem};
use super::names::COMPONENT;
use super::shaping::{self, Pipe};
use super::values::{self, CORES, DISK_MIB, MEMORY_MIB};
use super::{Context, storage};
use crate::error::{Fault, RspecError};
use crate::namespaces::EMULAB;
use crate::warning::{Warning, Warnings};
use crate::xml::{Element, Position};

const MAX_SERVICES: usize = 256;

pub struct DraftNode {
    /// The element's index among the root's children.
    pub slot: usize,
    pub position: Position,
    pub spec: NodeSpec,
    pub kind: Kind,
    /// What its interfaces cannot have, until the links have been read.
    pub problems: Vec<Problem>,
}

/// Some nodes are only a way to describe a link or a disk.
pub enum Kind {
    Host,
    Delay(Vec<Pipe>),
    Lan,
    Blockstore,
}

pub fn read(
    node: &mut Element,
    slot: usize,
    name: String,
    context: &mut Context<'_>,
) -> Result<DraftNode, RspecError> {
    let (interfaces, problems) = interface::read_all(node, &name, context)?;
    let warnings = &mut context.warnings;
    if node.all("sliver_type").nth(1).is_some() {
        warnings.add(Warning::SeveralSliverTypes { node: name.clone() });
    }
    let requirements = requirements(node)?;
    let kind = match (
        requirements.sliver_type.as_deref(),
        requirements.hardware_type.as_deref(),
    ) {
        (Some("delay"), _) => Kind::Delay(shaping::pipes(node, warnings)?),
        (Some("emulab-blockstore"), _) => Kind::Blockstore,
        (_, Some("lan")) => Kind::Lan,
        _ => Kind::Host,
    };
    let spec = NodeSpec {
        requirements,
        interfaces,
        services: services(node, &name, warnings)?,
        mounts: storage::mounts(node, &name, warnings)?,
        name,
        ..NodeSpec::default()
    };
    Ok(DraftNode {
        slot,
        position: node.position,
        spec,
        kind,
        problems,
    })
}

fn requirements(node: &Element) -> Result<Requirements, RspecError> {
    let sliver_type = node.all("sliver_type").next_back();
    let details = || {
        sliver_type
            .into_iter()
            .chain([node])
            .flat_map(|parent| &parent.children)
    };
    let image = details().find(|child| child.is("disk_image"));
    let hardware = details().find(|child| child.is("hardware_type") || child.is("node_type"));
    let mut requirements = Requirements {
        sliver_type: sliver_type
            .and_then(|element| element.get("name"))
            .or(node.get_any(&["virtualization_subtype", "virtualization_type"]))
            .map(str::to_owned),
        hardware_type: hardware
            .and_then(|h| h.get_any(&["name", "type_name"]))
            .map(str::to_owned),
        image: image
            .and_then(|i| i.get_any(&["name", "url"]))
            .map(str::to_owned),
        component: node
            .get_any(&COMPONENT)
            .filter(|&c| c != "*")
            .map(str::to_owned),
        exclusive: values::is_true(node.get("exclusive")),
        ..Requirements::default()
    };
    if let Some(xen) = details().find(|child| child.is_in(EMULAB, "xen")) {
        read_size(xen, &mut requirements).map_err(|fault| RspecError::of(xen, fault))?;
    }
    Ok(requirements)
}

fn read_size(xen: &Element, requirements: &mut Requirements) -> Result<(), Fault> {
    let cores = CORES.read_limit("cores", xen.get("cores"))?;
    requirements.cores = cores.and_then(|cores| cores.try_into().ok());
    requirements.memory_mib = MEMORY_MIB.read_limit("ram", xen.get("ram"))?;
    requirements.disk_mib = DISK_MIB.read_limit("disk", xen.get("disk"))?;
    Ok(())
}

/// Every archive is unpacked before any command runs, as on Emulab.
fn services(
    node: &Element,
    name: &str,
    warnings: &mut Warnings,
) -> Result<Vec<StartupService>, RspecError> {
    let install = |url: &str, path: Option<&str>| StartupService::Install {
        url: url.to_owned(),
        path: path.unwrap_or("/").to_owned(),
    };
    let execute = |command: &str, shell: Option<&str>| StartupService::Execute {
        shell: shell.unwrap_or("sh").to_owned(),
        command: command.to_owned(),
    };
    let mut services = v0_archives(node.get("tarfiles").unwrap_or_default())
        .take(MAX_SERVICES + 1)
        .map(|(url, path)| install(url, path))
        .collect::<Vec<_>>();
    services.extend(
        node.get("startup_command")
            .map(|command| execute(command, None)),
    );
    for element in node.all("services").flat_map(|services| &services.children) {
        let service = if element.is("install") {
            element
                .get("url")
                .map(|url| install(url, element.get("install_path")))
        } else if element.is("execute") {
            element
                .get("command")
                .map(|command| execute(command, element.get("shell")))
        } else {
            continue;
        };
        match service {
            Some(service) => services.push(service),
            None => warnings.add(Warning::EmptyService {
                node: name.to_owned(),
                element: element.name.clone(),
            }),
        }
    }
    if services.len() > MAX_SERVICES {
        return Err(RspecError::of(
            node,
            Fault::too_many("services on a node", MAX_SERVICES),
        ));
    }
    services.sort_by_key(|service| matches!(service, StartupService::Execute { .. }));
    Ok(services)
}

/// `tarfiles` lists each archive's folder, then its URL.
fn v0_archives(list: &str) -> impl Iterator<Item = (&str, Option<&str>)> {
    let mut folder = None;
    let words = list.split([' ', ';']).filter(|word| !word.is_empty());
    words.filter_map(move |word| {
        if folder.is_none() && !word.contains("://") {
            folder = Some(word);
            return None;
        }
        Some((word, folder.take()))
    })
}
