//! Gives every node and link a unique name, and writes it into the element.

use std::collections::{HashMap, HashSet};

use super::Context;
use crate::Version;
use crate::error::{Fault, RspecError};
use crate::text::excerpt;
use crate::warning::Warning;
use crate::xml::Element;

pub const COMPONENT: [&str; 3] = ["component_id", "component_urn", "component_uuid"];
const MAX_LENGTH: usize = 255;

/// The user's name for a node, a link or an interface, in either dialect.
pub fn id(element: &Element) -> Option<&str> {
    element.get_any(&["client_id", "virtual_id"])
}

/// Sets the version's own spelling, and any other that [`id`] would prefer.
pub fn set_id(element: &mut Element, version: Version, name: &str) {
    element.set(version.id_attribute(), name);
    if element.get("client_id").is_some() {
        element.set("client_id", name);
    }
}

pub fn checked(element: &Element, name: &str) -> Result<String, RspecError> {
    if name.len() > MAX_LENGTH || name.contains(char::is_control) {
        let expected = "at most 255 bytes, with no control character";
        return Err(RspecError::of(
            element,
            Fault::bad_value("a name", name, expected),
        ));
    }
    Ok(name.to_owned())
}

/// Repairs a link that names an undeclared interface `node:x`, if that node has exactly one
/// interface that no link names. That interface takes the name that the link uses.
pub fn match_undeclared_interfaces(root: &mut Element, context: &mut Context<'_>) {
    let names = |parent, child| -> HashSet<String> {
        let elements = root.all(parent).flat_map(|element| element.all(child));
        elements
            .filter_map(|e| e.get("client_id"))
            .map(str::to_owned)
            .collect()
    };
    let (declared, wanted) = (names("node", "interface"), names("link", "interface_ref"));
    let mut undeclared: HashMap<&str, Vec<&String>> = HashMap::new();
    for name in wanted.difference(&declared) {
        if let Some((node, _)) = name.rsplit_once(':') {
            undeclared.entry(node).or_default().push(name);
        }
    }
    for node in root.all_mut("node") {
        let is_ours = context.options.adopt || context.other_manager(node).is_none();
        let candidates = id(node)
            .and_then(|name| undeclared.get(name))
            .filter(|_| is_ours);
        let is_unlinked = |i: &&mut Element| id(i).is_none_or(|name| !wanted.contains(name));
        let mut unlinked: Vec<_> = node.all_mut("interface").filter(is_unlinked).collect();
        if let (Some([new]), [interface]) = (candidates.map(Vec::as_slice), unlinked.as_mut_slice())
        {
            let old = excerpt(id(interface).unwrap_or_default());
            context.warnings.add(Warning::InterfaceMatched {
                old,
                new: excerpt(new),
            });
            interface.set("client_id", new);
        }
    }
}

/// Generates names that the document does not use.
#[derive(Default)]
pub struct NameGenerator {
    taken: HashSet<String>,
    last: HashMap<String, usize>,
}

impl NameGenerator {
    pub fn avoiding<'a>(names: impl Iterator<Item = &'a str>) -> Self {
        Self {
            taken: names.map(str::to_lowercase).collect(),
            last: HashMap::new(),
        }
    }

    pub fn generate(&mut self, stem: &str) -> String {
        let stem = stem
            .get(..stem.floor_char_boundary(MAX_LENGTH - 8))
            .unwrap_or(stem);
        let number = self.last.entry(stem.to_lowercase()).or_insert(1);
        loop {
            *number += 1;
            let name = format!("{stem}-{number}");
            if self.taken.insert(name.to_lowercase()) {
                return name;
            }
        }
    }
}

/// The names of a document's nodes, or of its links.
pub struct Names {
    generator: NameGenerator,
    /// Each assigned name, in lower case, with the sliver or else the machine of its element.
    given: HashMap<String, Option<String>>,
}

impl Names {
    pub fn among(root: &Element, kind: &str) -> Self {
        Self {
            generator: NameGenerator::avoiding(root.all(kind).filter_map(id)),
            given: HashMap::new(),
        }
    }

    /// A node without a name is called after its machine. Two nodes of one name are a mistake,
    /// unless each has a sliver or a machine of its own, as in some aggregates' manifests.
    pub fn name_node(
        &mut self,
        node: &mut Element,
        context: &mut Context<'_>,
    ) -> Result<String, RspecError> {
        let machine = node.get_any(&COMPONENT);
        let holder = node.get("sliver_id").or(machine).map(str::to_owned);
        let missing = Fault::Missing(context.version.id_attribute());
        let name = id(node)
            .or_else(|| {
                machine?
                    .rsplit('+')
                    .map(str::trim)
                    .find(|part| !part.is_empty())
            })
            .ok_or_else(|| RspecError::of(node, missing))?;
        let name = checked(node, name)?;
        let name = match (self.given.get(&name.to_lowercase()), &holder) {
            (None, _) => name,
            (Some(Some(first)), Some(second)) if first != second => {
                self.rename("node", name, context)
            }
            (Some(_), _) => return Err(RspecError::of(node, Fault::DuplicateNode(name))),
        };
        self.given.insert(name.to_lowercase(), holder);
        set_id(node, context.version, &name);
        Ok(name)
    }

    pub fn name_link(
        &mut self,
        link: &mut Element,
        context: &mut Context<'_>,
    ) -> Result<String, RspecError> {
        let name = match id(link).map(|name| checked(link, name)).transpose()? {
            None => self.generator.generate("link"),
            Some(name) if self.given.contains_key(&name.to_lowercase()) => {
                self.rename("link", name, context)
            }
            Some(name) => name,
        };
        self.given.insert(name.to_lowercase(), None);
        set_id(link, context.version, &name);
        Ok(name)
    }

    fn rename(&mut self, kind: &'static str, old: String, context: &mut Context<'_>) -> String {
        let new = self.generator.generate(&old);
        context.warnings.add(Warning::Renamed {
            kind,
            old,
            new: new.clone(),
        });
        new
    }
}
