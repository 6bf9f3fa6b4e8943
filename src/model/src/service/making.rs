//! Making a role's VMs: their names, addresses and attributes.

use std::collections::HashSet;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::contents::{is_word_character, upper_cased};
use super::spec::{MAX_NETWORKS, at_most};
use super::{
    Attributes, Mode, Network, Recipe, Reference, Role, ServiceError, Turn, Vm, rationed,
    substitute,
};
use crate::topology::{Addressing, InterfaceSpec, NodeSpec};

/// The link of the roles that name none.
const DEFAULT_LINK: &str = "service";

impl Turn<'_> {
    /// Makes as many VMs as the role lacks: all of them, or none.
    pub(super) fn make_missing(&mut self, role: &mut Role, start: bool) -> Result<(), String> {
        let count = (role.spec.cardinality as usize).saturating_sub(role.staying().count());
        if count == 0 {
            return Ok(());
        }
        let template = self.fleet.template(role.spec.template)?;
        let designs = self.design(role, &template.recipe, count);
        let (nodes, designs): (_, Vec<_>) =
            designs.map_err(|it| it.to_string())?.into_iter().unzip();
        for (node, design) in self.fleet.make(nodes)?.into_iter().zip(designs) {
            let mut vm = Vm {
                id: node.0,
                name: design.name,
                node,
                mode: Mode::Held,
                interfaces: design.interfaces,
                attributes: design.attributes,
                reported: Attributes::new(),
                troubled: false,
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

    fn design(
        &mut self,
        role: &Role,
        template: &Recipe,
        count: usize,
    ) -> Result<Vec<(NodeSpec, Design)>, ServiceError> {
        let others = self.service.vms().count() + role.staying().count();
        at_most(others + count, self.fleet.limit(), "VMs in a service")?;
        let recipe = template.overlaid(self.attributes(role))?;
        let mut addresses = self.addresses(role)?;
        let (service, role_name) = (self.service.header.id, &role.spec.name);
        let designs = (role.vms_made..).take(count).map(|number| {
            let interfaces = addresses.iter_mut();
            let interfaces =
                interfaces.filter_map(|(link, free)| Some((link.clone(), free.next()?)));
            let interfaces = Vec::from_iter(interfaces);
            let mut recipe = recipe.clone();
            recipe.attributes.extend([
                ("SERVICE_ID".to_owned(), service.to_string()),
                ("ROLE_NAME".to_owned(), role_name.clone()),
            ]);
            for (place, (_, address)) in interfaces.iter().enumerate() {
                recipe
                    .attributes
                    .insert(format!("ETH{place}_IP"), address.addr().to_string());
            }
            let node = NodeSpec {
                name: format!("{role_name}-{number}"),
                wishes: recipe.wishes()?,
                interfaces: interfaces.iter().map(interface).collect(),
                services: recipe.services(),
                environment: recipe.all_attributes(),
                ..NodeSpec::default()
            };
            let design = Design {
                name: format!("{role_name}_{number}_(service_{service})"),
                interfaces,
                attributes: recipe.attributes,
            };
            Ok((node, design))
        });
        designs.collect()
    }

    /// The custom attributes, and over them the role's contents.
    fn attributes(&self, role: &Role) -> Attributes {
        let inputs = self.service.outline.inputs.iter().chain(&role.spec.inputs);
        let inputs = inputs.filter_map(|(name, value)| Some((name.clone(), value.clone()?)));
        let mut attributes = upper_cased(&inputs.collect());
        let (contents, values) = (role.spec.contents.attributes.iter(), self.values(role));
        attributes.extend(contents.map(|(name, text)| (name.clone(), substitute(text, &values))));
        attributes
    }

    /// What the references in a role's contents stand for.
    fn values(&self, role: &Role) -> impl Fn(Reference<'_>) -> Option<String> {
        rationed(move |reference| match reference {
            Reference::Name(name) => self.service.outline.value_of(&role.spec, name),
            // Anything else in braces may be a shell's own.
            Reference::Path(path) if path.chars().all(|c| c == '.' || is_word_character(c)) => {
                let (parent, path) = path.split_once('.')?;
                Some(self.inherited(role, parent, path).unwrap_or_default())
            }
            Reference::Path(_) => None,
        })
    }

    /// A VM has one set of attributes, so only the last part of a path tells them apart.
    fn inherited(&self, role: &Role, parent: &str, path: &str) -> Option<String> {
        let parent = role
            .spec
            .parents
            .iter()
            .find(|it| it.eq_ignore_ascii_case(parent))?;
        let name = path.rsplit('.').next()?.to_ascii_uppercase();
        self.service
            .role(parent)?
            .staying()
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
            let place = known
                .iter()
                .position(|it| *it == link)
                .unwrap_or(known.len());
            if place == known.len() {
                at_most(place + 1, MAX_NETWORKS, "networks in a service")?;
                known.push(link.clone());
            }
            let vms = self.service.vms().map(|(_, vm)| vm).chain(&role.vms);
            let taken: HashSet<Ipv4Net> =
                vms.flat_map(|vm| &vm.interfaces).map(|it| it.1).collect();
            let first = Ipv4Addr::new(10, 10 + place as u8, 0, 0).to_bits();
            let all =
                (1..0xffff).filter_map(move |host| Ipv4Net::new((first + host).into(), 16).ok());
            addresses.push((link, all.filter(move |address| !taken.contains(address))));
        }
        Ok(addresses)
    }

    fn links(&self, role: &Role) -> Result<Vec<String>, ServiceError> {
        let (networks, values) = (&self.service.outline.networks, self.values(role));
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
struct Design {
    name: String,
    interfaces: Vec<(String, Ipv4Net)>,
    attributes: Attributes,
}

fn interface((link, address): &(String, Ipv4Net)) -> InterfaceSpec {
    InterfaceSpec {
        name: link.clone(),
        address: Addressing::Fixed(*address),
    }
}
