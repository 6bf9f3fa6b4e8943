//! A small XML tree that can be read, annotated and written again.
//!
//! RSpec's own elements are in [`Namespace::Core`], whichever version or misspelling they came
//! in, so a tree can be written as another version. Comments are not kept.

mod read;
mod write;

use std::rc::Rc;

pub use read::{MAX_BYTES, read};
use tessera_model::time::{self, Timestamp};
pub use write::write;

use super::Version;
use crate::error::{Fault, RspecError};
use crate::namespaces::{Extension, SCHEMA_INSTANCE};
pub use crate::text::Position;
use crate::text::excerpt;

#[derive(Clone, Debug, Default)]
pub struct Element {
    pub namespace: Namespace,
    pub name: String,
    pub attributes: Vec<Attribute>,
    /// The prefixes declared here. The writer adds any that are lacking.
    pub declarations: Vec<Binding>,
    /// The text before the first child.
    pub text: String,
    pub children: Vec<Element>,
    /// The text between this element and the next.
    pub tail: String,
    pub position: Position,
}

#[derive(Clone, Debug, Default)]
pub enum Namespace {
    #[default]
    Core,
    Other(Binding),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Binding {
    pub prefix: Rc<str>,
    pub uri: Rc<str>,
}

#[derive(Clone, Debug)]
pub struct Attribute {
    pub namespace: Option<Binding>,
    pub name: String,
    pub value: String,
}

impl Element {
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            ..Self::default()
        }
    }

    pub fn extension(extension: Extension, name: &str) -> Self {
        Self {
            namespace: Namespace::Other(extension.into()),
            ..Self::new(name)
        }
    }

    /// The root of a document that Tessera writes.
    pub fn root(
        version: Version,
        kind: &str,
        schema: &str,
        generated: Timestamp,
        expires: Timestamp,
    ) -> Self {
        let expiry = if version.is_v0() {
            "valid_until"
        } else {
            "expires"
        };
        let mut root = Self::new("rspec")
            .with("type", kind)
            .with("generated", time::format(generated))
            .with(expiry, time::format(expires));
        root.declarations.push(SCHEMA_INSTANCE.into());
        root.attributes.push(Attribute {
            namespace: Some(SCHEMA_INSTANCE.into()),
            name: "schemaLocation".to_owned(),
            value: format!("{} {}", version.namespace(), version.schema(schema)),
        });
        root
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.set(name, value);
        self
    }

    pub fn with_some(self, name: &str, value: Option<impl ToString>) -> Self {
        match value {
            Some(value) => self.with(name, value),
            None => self,
        }
    }

    pub fn with_text(self, text: impl ToString) -> Self {
        Self {
            text: text.to_string(),
            ..self
        }
    }

    pub fn with_children(mut self, children: impl IntoIterator<Item = Self>) -> Self {
        self.children.extend(children);
        self
    }

    /// The namespace, unless it is RSpec's own.
    pub fn extension_uri(&self) -> Option<&str> {
        match &self.namespace {
            Namespace::Core => None,
            Namespace::Other(binding) => Some(&binding.uri),
        }
    }

    pub fn is(&self, name: &str) -> bool {
        self.name == name && self.extension_uri().is_none()
    }

    pub fn is_in(&self, extension: Extension, name: &str) -> bool {
        self.name == name
            && self
                .extension_uri()
                .is_some_and(|uri| extension.matches(uri))
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl DoubleEndedIterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.is(name))
    }

    pub fn all_mut<'a>(&'a mut self, name: &'a str) -> impl Iterator<Item = &'a mut Self> {
        self.children.iter_mut().filter(move |child| child.is(name))
    }

    pub fn all_in<'a>(
        &'a self,
        extension: Extension,
        name: &'a str,
    ) -> impl Iterator<Item = &'a Self> {
        self.children
            .iter()
            .filter(move |child| child.is_in(extension, name))
    }

    /// Changes the last child of this name, which is added if there is none.
    pub fn edit_child(&mut self, name: &str, edit: impl FnOnce(&mut Self)) {
        if self.all(name).next().is_none() {
            self.children.push(Self::new(name));
        }
        if let Some(child) = self.all_mut(name).last() {
            edit(child);
        }
    }

    pub fn remove_children(&mut self, name: &str) {
        self.children.retain(|child| !child.is(name));
    }

    /// An attribute's value, trimmed. An empty one counts as absent.
    pub fn get(&self, name: &str) -> Option<&str> {
        let attribute = self.attributes.iter().find(|a| a.is(name))?;
        Some(attribute.value.trim()).filter(|value| !value.is_empty())
    }

    pub fn get_any(&self, names: &[&str]) -> Option<&str> {
        names.iter().find_map(|name| self.get(name))
    }

    pub fn set(&mut self, name: &str, value: impl ToString) {
        let new = Attribute {
            namespace: None,
            name: name.to_owned(),
            value: value.to_string(),
        };
        match self.attributes.iter_mut().find(|a| a.is(name)) {
            Some(old) => *old = new,
            None => self.attributes.push(new),
        }
    }

    pub fn unset(&mut self, names: &[&str]) {
        self.attributes
            .retain(|a| !names.iter().any(|name| a.is(name)));
    }
}

impl RspecError {
    pub(crate) fn of(element: &Element, fault: Fault) -> Self {
        Self {
            element: Some(excerpt(&element.name)),
            ..Self::at(element.position, fault)
        }
    }
}

impl Attribute {
    fn is(&self, name: &str) -> bool {
        self.namespace.is_none() && self.name.eq_ignore_ascii_case(name)
    }
}

impl Binding {
    fn new(prefix: &str, uri: &str) -> Self {
        Self {
            prefix: prefix.into(),
            uri: uri.into(),
        }
    }
}

impl From<Extension> for Binding {
    fn from(extension: Extension) -> Self {
        Self::new(extension.prefix, extension.uri)
    }
}

const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";

/// Whether XML 1.0 can carry this character at all.
fn is_legal(c: char) -> bool {
    !matches!(c, '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}')
}
