//! Reads capacity, latency and loss from properties, 0.x child elements and delay nodes.
//!
//! Shaping between two members is applied to the sender's `outbound`. Only shaping from the link
//! itself to a member is applied to `inbound`.

use std::collections::HashMap;

use tessera_model::topology::{LinkSpec, Shaping};

use super::values::{FRACTION, KBIT, MICROSECONDS, ambiguous_capacity};
use crate::error::{Fault, RspecError};
use crate::namespaces::DELAY;
use crate::warning::{Warning, Warnings};
use crate::xml::Element;

/// One direction through a delay node.
pub struct Pipe {
    pub source: String,
    pub shaping: Shaping,
}

pub fn pipes(node: &Element, warnings: &mut Warnings) -> Result<Vec<Pipe>, RspecError> {
    node.all("sliver_type")
        .flat_map(|sliver_type| sliver_type.all_in(DELAY, "sliver_type_shaping"))
        .flat_map(|shaping| &shaping.children)
        .filter(|child| child.name == "pipe")
        .map(|pipe| {
            let source = pipe.get("source").unwrap_or_default().to_owned();
            Ok(Pipe {
                source,
                shaping: from_attributes(pipe, warnings)?,
            })
        })
        .collect()
}

pub fn apply(
    element: &Element,
    link: &mut LinkSpec,
    warnings: &mut Warnings,
) -> Result<(), RspecError> {
    let mut everyone = from_children(element, warnings)?;
    let mut asked = HashMap::new();
    let ends = Ends::of(link);
    for property in element.all("property") {
        let shaping = from_attributes(property, warnings)?;
        if shaping == Shaping::default() {
            continue;
        }
        let link = || link.name.clone();
        match ends.target(property.get("source_id"), property.get("dest_id")) {
            Some(Target::Everyone) => everyone = shaping,
            Some(target) if *asked.entry(target).or_insert(shaping) == shaping => {}
            Some(_) => warnings.add(Warning::PairwiseShaping { link: link() }),
            None => warnings.add(Warning::StrayProperty { link: link() }),
        }
    }
    // On a LAN several members can send to one, so a link-wide capacity applies in both directions.
    let receiving = Shaping {
        capacity_kbit: everyone.capacity_kbit.filter(|_| link.members.len() > 2),
        ..Shaping::default()
    };
    for (index, member) in link.members.iter_mut().enumerate() {
        member.outbound = *asked.get(&Target::From(index)).unwrap_or(&everyone);
        member.inbound = *asked.get(&Target::To(index)).unwrap_or(&receiving);
    }
    Ok(())
}

/// The combined shaping of two stages in series.
pub fn in_series(first: Shaping, second: Shaping) -> Shaping {
    Shaping {
        capacity_kbit: first
            .capacity_kbit
            .into_iter()
            .chain(second.capacity_kbit)
            .min(),
        latency_us: first.latency_us.saturating_add(second.latency_us),
        loss: (first.loss + second.loss - first.loss * second.loss).min(1.0),
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Target {
    Everyone,
    From(usize),
    To(usize),
}

/// The names that a property may use for a link's members: an interface's, or else a node's.
struct Ends<'a> {
    link: &'a LinkSpec,
    members: HashMap<&'a str, usize>,
}

impl<'a> Ends<'a> {
    fn of(link: &'a LinkSpec) -> Self {
        let numbered = || link.members.iter().zip(0..);
        let nodes = numbered().map(|(member, index)| (member.node.as_str(), index));
        let interfaces = numbered().map(|(member, index)| (member.interface.as_str(), index));
        let nodes = nodes.filter(|(name, _)| *name != link.name);
        Self {
            link,
            members: nodes.chain(interfaces).collect(),
        }
    }

    fn target(&self, source: Option<&str>, destination: Option<&str>) -> Option<Target> {
        let member = |name: Option<&str>| self.members.get(name?).copied();
        let is_all = |name: Option<&str>| name.is_none_or(|n| n == "*" || n == self.link.name);
        match (member(source), member(destination)) {
            (Some(sender), _) => Some(Target::From(sender)),
            (None, Some(receiver)) if is_all(source) => Some(Target::To(receiver)),
            (None, Some(receiver)) if self.link.members.len() == 2 => {
                Some(Target::From(1 - receiver))
            }
            (None, None) if is_all(source) && is_all(destination) => Some(Target::Everyone),
            (None, _) => None,
        }
    }
}

fn from_attributes(element: &Element, warnings: &mut Warnings) -> Result<Shaping, RspecError> {
    read("capacity", |name| element.get(name), warnings)
        .map_err(|fault| RspecError::of(element, fault))
}

fn from_children(link: &Element, warnings: &mut Warnings) -> Result<Shaping, RspecError> {
    let text = |name| Some(link.all(name).next()?.text.trim()).filter(|text| !text.is_empty());
    read("bandwidth", text, warnings).map_err(|fault| RspecError::of(link, fault))
}

fn read<'a>(
    capacity: &'static str,
    get: impl Fn(&'static str) -> Option<&'a str>,
    warnings: &mut Warnings,
) -> Result<Shaping, Fault> {
    if let Some(warning) = get(capacity).and_then(ambiguous_capacity) {
        warnings.add(warning);
    }
    let latency = MICROSECONDS.read("latency", get("latency").unwrap_or("0"))?;
    Ok(Shaping {
        capacity_kbit: KBIT.read_limit(capacity, get(capacity).filter(|&text| text != "*"))?,
        latency_us: latency.round() as u64,
        loss: FRACTION.read("packet_loss", get("packet_loss").unwrap_or("0"))?,
    })
}
