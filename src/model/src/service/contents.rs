//! The definition of a role's VMs: a node template, overlaid with the role's contents.

use std::cell::Cell;
use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::ServiceError;
use super::limits::MAX_ATTRIBUTE_BYTES;
use crate::ownership::Header;
use crate::topology::{Requirements, StartupService};

const START_SCRIPT: &str = "START_SCRIPT";

/// Attribute names are in upper case, and are valid as names of environment variables.
pub type Attributes = BTreeMap<String, String>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeTemplate {
    pub header: Header,
    #[serde(rename = "recipe")]
    pub spec: TemplateSpec,
}

/// A field that is `None` gets the site's default.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TemplateSpec {
    pub image: Option<String>,
    pub package: Option<String>,
    pub start_script: Option<String>,
    pub attributes: Attributes,
}

/// A role's additions to its node template. Values may hold `$NAME` and `${role.path}`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Contents {
    pub attributes: Attributes,
    /// The network of each interface, by its id or its name.
    pub networks: Vec<String>,
}

pub enum Reference<'a> {
    /// `$NAME`, which stays as it is if it has no value.
    Name(&'a str),
    /// `${role.path}`.
    Path(&'a str),
}

impl TemplateSpec {
    pub fn check(&mut self) -> Result<(), ServiceError> {
        self.attributes = upper_cased(&self.attributes);
        check_attributes(&self.all_attributes())
    }

    /// Returns a copy in which `attributes` override the template's own.
    pub(super) fn overlaid(&self, attributes: Attributes) -> Result<Self, ServiceError> {
        let mut all = self.all_attributes();
        all.extend(attributes);
        if let Some(encoded) = all.remove("START_SCRIPT_BASE64") {
            let bytes = BASE64_STANDARD.decode(encoded.replace(char::is_whitespace, ""));
            let script = bytes.ok().and_then(|bytes| String::from_utf8(bytes).ok());
            all.insert(START_SCRIPT.into(), script.ok_or(ServiceError::Script)?);
        }
        check_attributes(&all)?;
        Ok(Self {
            start_script: all.remove(START_SCRIPT),
            attributes: all,
            ..self.clone()
        })
    }

    /// What the node's programs find in their environment.
    pub(super) fn all_attributes(&self) -> Attributes {
        let script = self.start_script.clone();
        let script = script.map(|script| (START_SCRIPT.to_owned(), script));
        self.attributes.clone().into_iter().chain(script).collect()
    }

    pub fn requirements(&self) -> Result<Requirements, ServiceError> {
        let size = |name| {
            let Some(value) = self.attributes.get(name) else {
                return Ok(None);
            };
            let size = value.trim().parse::<u32>().ok().filter(|size| *size > 0);
            size.map(Some).ok_or_else(|| ServiceError::NotASize {
                name,
                value: value.chars().take(32).collect(),
            })
        };
        Ok(Requirements {
            sliver_type: self.package.clone(),
            image: self.image.clone(),
            cores: size("VCPU")?,
            memory_mib: size("MEMORY")?.map(u64::from),
            ..Requirements::default()
        })
    }

    /// The script is passed in the environment, so no user's text appears on a command line.
    pub(super) fn services(&self) -> Vec<StartupService> {
        let has_work = self.start_script.is_some() || is_yes(self.attributes.get("REPORT_READY"));
        Vec::from_iter(has_work.then(|| StartupService::Execute {
            shell: "sh".to_owned(),
            command: "sudo onegate start".to_owned(),
        }))
    }
}

/// Replaces references in one pass, so substituted text is not expanded again.
pub fn substitute(text: &str, value: impl Fn(Reference<'_>) -> Option<String>) -> String {
    let mut pieces = text.split('$');
    let mut done = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let path = piece.strip_prefix('{').and_then(|it| it.split_once('}'));
        let (reference, rest) = match path {
            Some((path, rest)) => (Reference::Path(path), rest),
            None => {
                let end = piece.find(|c| !is_word_character(c));
                let (name, rest) = piece.split_at(end.unwrap_or(piece.len()));
                (Reference::Name(name), rest)
            }
        };
        match value(reference) {
            Some(value) => done.extend([&value, rest]),
            None => done.extend(["$", piece]),
        }
    }
    done
}

/// Stops returning values once their total size exceeds what any VM can have. Otherwise many short
/// references to one long value would exhaust the server's memory.
pub fn with_size_limit(
    value: impl Fn(Reference<'_>) -> Option<String>,
) -> impl Fn(Reference<'_>) -> Option<String> {
    let given = Cell::new(0);
    move |reference| {
        if given.get() > 2 * MAX_ATTRIBUTE_BYTES {
            return None;
        }
        value(reference).inspect(|value| given.set(given.get() + value.len()))
    }
}

pub(super) fn check_attributes(attributes: &Attributes) -> Result<(), ServiceError> {
    let is_name = |name: &str| {
        name.starts_with(|c: char| !c.is_ascii_digit()) && name.chars().all(is_word_character)
    };
    if let Some(name) = attributes.keys().find(|name| !is_name(name)) {
        return Err(ServiceError::AttributeName(name.chars().take(64).collect()));
    }
    let size: usize = attributes.iter().map(|(k, v)| k.len() + v.len()).sum();
    if size > MAX_ATTRIBUTE_BYTES || attributes.values().any(|value| value.contains('\0')) {
        return Err(ServiceError::AttributeSize);
    }
    Ok(())
}

pub(super) fn upper_cased(attributes: &BTreeMap<String, String>) -> Attributes {
    let pairs = attributes.iter();
    pairs
        .map(|(k, v)| (k.to_ascii_uppercase(), v.clone()))
        .collect()
}

pub(super) fn is_yes(value: Option<&String>) -> bool {
    value.is_some_and(|value| value.eq_ignore_ascii_case("yes"))
}

pub(super) fn is_word_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_names_are_replaced_once() {
        let replaced = substitute("$A $AB ${db.ip} ${HOME} $ $A$A", |it| match it {
            Reference::Name("A") => Some("$AB\"".into()),
            Reference::Path("db.ip") => Some("10.0.0.1".into()),
            _ => None,
        });
        assert_eq!(replaced, "$AB\" $AB 10.0.0.1 ${HOME} $ $AB\"$AB\"");
    }
}
