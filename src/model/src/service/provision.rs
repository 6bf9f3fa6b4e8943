//! Creating a role's VMs: their names, addresses and attributes.

use std::collections::HashSet;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::contents::{is_word_character, upper_cased};
use super::limits::MAX_NETWORKS;
use super::spec::at_most;
use super::{
    Attributes, Mode, Network, Reference, Role, ServiceError, ServiceStep, TemplateSpec, Vm,
    substitute, with_size_limit,
};
use crate::topology::{Addressing, InterfaceSpec, NodeSpec};

/// The link that a role joins if it names no network.
const DEFAULT_LINK: &str = "service";

impl ServiceStep<'_> {
    /// Creates the VMs that the role lacks: either all of them or none.
    pub(super) fn create_missing_vms(
        &mut self,
        role: &mut Role,
        start: bool,
    ) -> Result<(), String> {
        let count = (role.spec.cardinality as usize).saturating_sub(role.active_vms().count());
        if count == 0 {
            return Ok(());
        }
        let template = self.fleet.template(role.spec.template)?;
        let drafts = self.draft_vms(role, &template.spec, count);
        let (nodes, drafts): (_, Vec<_>) = drafts.map_err(|it| it.to_string())?.into_iter().unzip();
        for (node, draft) in self.fleet.create(nodes)?.into_iter().zip(drafts) {
            let mut vm = Vm {
                id: node.0,
                name: draft.name,
                node,
                mode: Mode::Held,
                interfaces: draft.interfaces,
                attributes: draft.attributes,
                reported: Attributes::new(),
                unhealthy: false,
                snapshots_made: 0,
                died: None,
                failure: None,
            };
            let started = if start { vm.start(self.fleet) } else { Ok(()) };
            role.vms.push(vm);
            role.vms_made += 1;
            started?;
        }
        Ok(())
    }

    fn draft_vms(
        &mut self,
        role: &Role,
        template: &TemplateSpec,
        count: usize,
    ) -> Result<Vec<(NodeSpec, VmDraft)>, ServiceError> {
        let others = self.service.vms().count() + role.active_vms().count();
        at_most(others + count, self.fleet.limit(), "VMs in a service")?;
        let recipe = template.overlaid(self.attributes(role))?;
        let mut addresses = self.addresses(role)?;
        let (service, role_name) = (self.service.header.id, &role.spec.name);
        let drafts = (role.vms_made..).take(count).map(|number| {
            let interfaces = addresses.iter_mut();
            let interfaces =
                interfaces.filter_map(|(link, free)| Some((link.clone(), free.next()?)));
            let interfaces = Vec::from_iter(interfaces);
            let mut recipe = recipe.clone();
            recipe.attributes.extend([
                ("SERVICE_ID".to_owned(), service.to_string()),
                ("ROLE_NAME".to_owned(), role_name.clone()),
            ]);
            for (index, (_, address)) in interfaces.iter().enumerate() {
                recipe
                    .attributes
                    .insert(format!("ETH{index}_IP"), address.addr().to_string());
            }
            let node = NodeSpec {
                name: format!("{role_name}-{number}"),
                requirements: recipe.requirements()?,
                interfaces: interfaces.iter().map(interface).collect(),
                services: recipe.services(),
                environment: recipe.all_attributes(),
                ..NodeSpec::default()
            };
            let draft = VmDraft {
                name: format!("{role_name}_{number}_(service_{service})"),
                interfaces,
                attributes: recipe.attributes,
            };
            Ok((node, draft))
        });
        drafts.collect()
    }

    /// The custom attributes, overridden by the role's contents.
    fn attributes(&self, role: &Role) -> Attributes {
        let inputs = self.service.settings.inputs.iter().chain(&role.spec.inputs);
        let inputs = inputs.filter_map(|(name, value)| Some((name.clone(), value.clone()?)));
        let mut attributes = upper_cased(&inputs.collect());
        let (contents, values) = (role.spec.contents.attributes.iter(), self.values(role));
        attributes.extend(contents.map(|(name, text)| (name.clone(), substitute(text, &values))));
        attributes
    }

    /// What the references in a role's contents stand for.
    fn values(&self, role: &Role) -> impl Fn(Reference<'_>) -> Option<String> {
        with_size_limit(move |reference| match reference {
            Reference::Name(name) => self.service.settings.value_of(&role.spec, name),
            // Anything else in braces may be a shell variable, so it is left alone.
            Reference::Path(path) if path.chars().all(|c| c == '.' || is_word_character(c)) => {
                let (parent, path) = path.split_once('.')?;
                Some(self.inherited(role, parent, path).unwrap_or_default())
            }
            Reference::Path(_) => None,
        })
    }

    /// Looks up an attribute of a parent role's VM. A VM's attributes are flat, so only the last
    /// part of the path is used.
    fn inherited(&self, role: &Role, parent: &str, path: &str) -> Option<String> {
        let parent = role
            .spec
            .parents
            .iter()
            .find(|it| it.eq_ignore_ascii_case(parent))?;
        let name = path.rsplit('.').next()?.to_ascii_uppercase();
        self.service
            .role(parent)?
            .active_vms()
            .find_map(|vm| match name.as_str() {
                "ID" => Some(vm.id.to_string()),
                "NAME" => Some(vm.name.clone()),
                "IP" => vm.attribute("ETH0_IP").cloned(),
                name => vm.attribute(name).cloned(),
            })
    }

    /// The role's links, each with its unused addresses. Link N is 10.(10 + N).0.0/16.
    fn addresses(
        &mut self,
        role: &Role,
    ) -> Result<Vec<(String, impl Iterator<Item = Ipv4Net> + use<>)>, ServiceError> {
        let mut addresses = Vec::new();
        for link in self.links(role)? {
            let known = &mut self.service.links;
            let index = known
                .iter()
                .position(|it| *it == link)
                .unwrap_or(known.len());
            if index == known.len() {
                at_most(index + 1, MAX_NETWORKS, "networks in a service")?;
                known.push(link.clone());
            }
            let vms = self.service.vms().map(|(_, vm)| vm).chain(&role.vms);
            let taken: HashSet<Ipv4Net> =
                vms.flat_map(|vm| &vm.interfaces).map(|it| it.1).collect();
            let first = Ipv4Addr::new(10, 10 + index as u8, 0, 0).to_bits();
            let all =
                (1..0xffff).filter_map(move |host| Ipv4Net::new((first + host).into(), 16).ok());
            addresses.push((link, all.filter(move |address| !taken.contains(address))));
        }
        Ok(addresses)
    }

    fn links(&self, role: &Role) -> Result<Vec<String>, ServiceError> {
        let (networks, values) = (&self.service.settings.networks, self.values(role));
        let mut links = Vec::new();
        for asked in &role.spec.contents.networks {
            let asked = substitute(asked, &values);
            let network = asked.parse().map(Network::Numbered).ok();
            let network = network.or(networks.get(&asked).copied());
            let declared = networks.iter().find(|(_, it)| Some(**it) == network);
            let link = match (declared, network) {
                (Some((name, _)), _) => name.clone(),
                (None, Some(_)) => format!("net{asked}"),
                (None, None) if asked.is_empty() || asked.starts_with('$') => {
                    return Err(ServiceError::NoNetwork(asked));
                }
                (None, None) => asked,
            };
            let link = link.to_lowercase().chars().take(64).collect();
            if !links.contains(&link) {
                links.push(link);
            }
        }
        if links.is_empty() {
            links.push(DEFAULT_LINK.to_owned());
        }
        Ok(links)
    }
}

/// What is known of a VM before it has a node.
struct VmDraft {
    name: String,
    interfaces: Vec<(String, Ipv4Net)>,
    attributes: Attributes,
}

fn interface((link, address): &(String, Ipv4Net)) -> InterfaceSpec {
    InterfaceSpec::new(link.clone(), Addressing::Fixed(*address))
}
