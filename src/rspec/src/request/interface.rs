//! Reads a node's `interface` elements: their names, addresses, devices and MAC addresses.
//!
//! An interface on no link is never built, so a value that it cannot have does no harm. Such values
//! are collected as [`Problem`]s, and are judged once the links have been read.

use std::collections::HashSet;

use tessera_model::ids::SliverId;
use tessera_model::plan::Mac;
use tessera_model::topology::{Addressing, InterfaceSpec};

use super::names::{self, NameGenerator, id};
use super::{Context, check_count, values};
use crate::error::RspecError;
use crate::text::excerpt;
use crate::warning::{Warning, Warnings};
use crate::xml::Element;

pub const MAX_INTERFACES: usize = 1_024;

/// A value that an interface asks for and cannot have.
pub struct Problem {
    pub interface: String,
    kind: ProblemKind,
}

enum ProblemKind {
    Address { text: String, error: RspecError },
    Device(String),
    Mac(String),
}

impl Problem {
    /// Refuses the request, or warns, or does neither if the value makes no difference.
    pub fn report(
        self,
        node: &str,
        is_wired: bool,
        warnings: &mut Warnings,
    ) -> Result<(), RspecError> {
        let (node, interface) = (node.to_owned(), self.interface);
        warnings.add(match (self.kind, is_wired) {
            (ProblemKind::Address { error, .. }, true) => return Err(error),
            (ProblemKind::Address { text, .. }, false) => Warning::UnusedAddress {
                node,
                interface,
                address: text,
            },
            (ProblemKind::Device(device), true) => Warning::Device {
                node,
                interface,
                device,
            },
            (ProblemKind::Mac(mac), true) => Warning::Mac {
                node,
                interface,
                mac,
            },
            (ProblemKind::Device(_) | ProblemKind::Mac(_), false) => return Ok(()),
        });
        Ok(())
    }
}

pub fn read_all(
    node: &mut Element,
    node_name: &str,
    context: &mut Context<'_>,
) -> Result<(Vec<InterfaceSpec>, Vec<Problem>), RspecError> {
    check_count(node, "interface", "interfaces on a node", MAX_INTERFACES)?;
    let mut generator = NameGenerator::avoiding(node.all("interface").filter_map(id));
    let mut seen = HashSet::new();
    let (mut interfaces, mut problems) = (Vec::new(), Vec::new());
    for element in node.all_mut("interface") {
        let name = match id(element) {
            Some(name) => names::checked(element, name)?,
            None => generator.generate(&format!("{node_name}:if")),
        };
        element.set(context.version.id_attribute(), &name);
        if !seen.insert(name.clone()) {
            let duplicate = Warning::DuplicateInterface { interface: name };
            context.warnings.add(duplicate);
            continue;
        }
        let address = address(element, &mut context.warnings).unwrap_or_else(|kind| {
            let interface = name.clone();
            problems.push(Problem { interface, kind });
            Addressing::Automatic
        });
        interfaces.push(InterfaceSpec::new(name, address));
        let index = interfaces.len() - 1;
        problems.extend(pin(&mut interfaces, index, element));
    }
    Ok((interfaces, problems))
}

/// Gives the interface at `index` the device and the MAC address that `element` asks for, unless it
/// has them already. `element` is the interface or, as is usual in 0.x, a link's reference to it.
pub fn pin(interfaces: &mut [InterfaceSpec], index: usize, element: &Element) -> Vec<Problem> {
    let is_free = |number: &u16| interfaces.iter().all(|it| it.number != Some(*number));
    let number = (element.get_any(&["component_interface_id", "component_id"]))
        .filter(|&device| device != "*")
        .map(|device| {
            let number = device_number(device).filter(is_free);
            number.ok_or_else(|| ProblemKind::Device(excerpt(device)))
        });
    let mac = (element.get_any(&["mac_address", "MAC"]))
        .map(|text| Mac::parse(text).ok_or_else(|| ProblemKind::Mac(excerpt(text))))
        .filter(|mac| !mac.as_ref().is_ok_and(|mac| is_generated(*mac, element)));
    let Some(interface) = interfaces.get_mut(index) else {
        return Vec::new();
    };
    let kinds = [
        fill(&mut interface.number, number),
        fill(&mut interface.mac, mac),
    ];
    let problem = |kind| Problem {
        interface: interface.name.clone(),
        kind,
    };
    kinds.into_iter().flatten().map(problem).collect()
}

/// Fills an empty slot with what was asked for, or returns why that cannot be had.
fn fill<T>(slot: &mut Option<T>, asked: Option<Result<T, ProblemKind>>) -> Option<ProblemKind> {
    let asked = asked.filter(|_| slot.is_none())?;
    asked.map(|value| *slot = Some(value)).err()
}

/// Reads `eth2`, `pc1:eth2`, or a URN that ends so. `eth0` is kept for egress.
fn device_number(component: &str) -> Option<u16> {
    let digits = component.rsplit([':', '+', '/']).next()?;
    let number = digits.strip_prefix("eth")?.parse().ok()?;
    (number > 0).then_some(number)
}

/// Whether this is a saved manifest, and Tessera derived `mac` from the sliver's id. The sliver may
/// still exist, so a new slice must not copy its MAC address.
fn is_generated(mac: Mac, element: &Element) -> bool {
    let sliver = element.get_any(&["sliver_id", "sliver_urn"]);
    let id = sliver.and_then(|urn| urn.rsplit('+').next()?.parse().ok());
    id.is_some_and(|id| Mac::of(SliverId(id)) == mac)
}

fn address(interface: &Element, warnings: &mut Warnings) -> Result<Addressing, ProblemKind> {
    let mut address = Addressing::Automatic;
    for ip in interface.all("ip") {
        let Some(text) = ip.get("address") else {
            continue;
        };
        if address == Addressing::Automatic && !values::is_ipv6(text) {
            let read = values::address(text, ip.get_any(&["netmask", "mask"]), warnings);
            address = read.map_err(|fault| ProblemKind::Address {
                text: excerpt(text),
                error: RspecError::of(ip, fault),
            })?;
        } else {
            warnings.add(Warning::ExtraAddress {
                address: excerpt(text),
            });
        }
    }
    Ok(address)
}
