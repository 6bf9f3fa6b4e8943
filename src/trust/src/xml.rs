//! A strict, bounded view of a signed XML document.
//!
//! Elements are reached only as direct children, never by search or by id, and the element that is
//! read is the same one that is canonicalised. That prevents signature wrapping attacks.

use std::collections::HashSet;

use bergshamra_c14n::{C14nMode, canonicalize_doc};
use bergshamra_xml::uppsala::Parser;
use bergshamra_xml::{Document, NodeId, NodeKind, NodeSet};

use super::markup::{self, Limits};
use super::refusal::{Malformed, excerpt};

const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";
const MAX_NAMESPACE_BYTES: usize = 512;

pub struct Xml(Document<'static>);

#[derive(Clone, Copy)]
pub struct Element<'a> {
    document: &'a Document<'a>,
    node: NodeId,
    data: &'a bergshamra_xml::Element<'a>,
}

impl Xml {
    pub fn parse(text: &str, limits: &Limits) -> Result<Self, Malformed> {
        let text = markup::prepare(text, limits)?;
        let parser = Parser::new()
            .with_forbid_dtd(true)
            .with_max_depth(limits.depth);
        let document = parser.parse(&text).map(Document::into_static);
        let xml = Self(document.map_err(|error| Malformed::Xml(excerpt(&error.to_string())))?);
        xml.root()?.check_namespaces()?;
        Ok(xml)
    }

    pub fn root(&self) -> Result<Element<'_>, Malformed> {
        let node = self.0.document_element();
        node.and_then(|node| Element::at(&self.0, node))
            .ok_or(Malformed::Missing("the root element"))
    }
}

impl<'a> Element<'a> {
    pub fn is(self, namespace: Option<&str>, name: &str) -> bool {
        self.namespace() == namespace && self.data.name.local_name == name
    }

    pub fn name(self) -> String {
        excerpt(&self.data.name.prefixed_name())
    }

    pub fn id(self) -> Option<&'a str> {
        self.data.get_attribute_ns(XML_NAMESPACE, "id")
    }

    pub fn attribute(self, name: &'static str) -> Result<&'a str, Malformed> {
        let mut attributes = self.data.attributes.iter();
        let found = attributes.find(|attribute| attribute.name.matches(None, name));
        Ok(&found.ok_or(Malformed::Missing(name))?.value)
    }

    pub fn children(self) -> impl Iterator<Item = Self> {
        let nodes = self.document.children_iter(self.node);
        nodes.filter_map(move |node| Self::at(self.document, node))
    }

    /// The children with this name in this element's own namespace.
    pub fn all(self, name: &'static str) -> impl Iterator<Item = Self> {
        self.children()
            .filter(move |child| child.is(self.namespace(), name))
    }

    pub fn optional(self, name: &'static str) -> Result<Option<Self>, Malformed> {
        let mut all = self.all(name);
        match (all.next(), all.next()) {
            (first, None) => Ok(first),
            _ => Err(Malformed::Repeated(name)),
        }
    }

    pub fn one(self, name: &'static str) -> Result<Self, Malformed> {
        self.optional(name)?.ok_or(Malformed::Missing(name))
    }

    /// Refuses text, and any child that is not one of `names` in this element's own namespace.
    pub fn allow_only(self, names: &[&str]) -> Result<Self, Malformed> {
        self.allow_only_in(self.namespace(), names)
    }

    pub fn allow_only_in(self, namespace: Option<&str>, names: &[&str]) -> Result<Self, Malformed> {
        let known = |child: &Self| names.iter().any(|name| child.is(namespace, name));
        if let Some(unknown) = self.children().find(|child| !known(child)) {
            return Err(self.unexpected(&unknown.name()));
        }
        match self.texts().map(str::trim).find(|text| !text.is_empty()) {
            Some(text) => Err(self.unexpected(text)),
            None => Ok(self),
        }
    }

    /// The whole text, trimmed. Comments are not signed, so one must not cut a value short.
    pub fn text(self) -> Result<String, Malformed> {
        match self.children().next() {
            Some(child) => Err(self.unexpected(&child.name())),
            None => Ok(self.texts().collect::<String>().trim().to_owned()),
        }
    }

    /// The text of the one child with this name, as `parse` reads it.
    pub fn value<T>(
        self,
        field: &'static str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T, Malformed> {
        let text = self.one(field)?.text()?;
        parse(&text).ok_or_else(|| Malformed::Value {
            field,
            value: excerpt(&text),
        })
    }

    /// This subtree's canonical form in its context, with what it inherits from its ancestors.
    pub fn canonical(self, mode: C14nMode) -> Result<Vec<u8>, Malformed> {
        let subtree = NodeSet::tree_without_comments(self.node, self.document);
        canonicalize_doc::<&str>(self.document, mode, Some(&subtree), &[])
            .map_err(|error| Malformed::Xml(excerpt(&error.to_string())))
    }

    pub fn check_unique_ids(self, seen: &mut HashSet<&'a str>) -> Result<(), Malformed> {
        match self.id().map(str::trim) {
            Some(id) if !seen.insert(id) => Err(Malformed::DuplicateId(excerpt(id))),
            _ => self
                .children()
                .try_for_each(|child| child.check_unique_ids(seen)),
        }
    }

    fn at(document: &'a Document<'a>, node: NodeId) -> Option<Self> {
        let data = document.element(node)?;
        Some(Self {
            document,
            node,
            data,
        })
    }

    fn namespace(self) -> Option<&'a str> {
        self.data
            .name
            .namespace_uri
            .as_deref()
            .filter(|uri| !uri.is_empty())
    }

    fn texts(self) -> impl Iterator<Item = &'a str> {
        let nodes = self.document.children_iter(self.node);
        nodes.filter_map(move |node| match self.document.node_kind(node)? {
            NodeKind::Text(text) | NodeKind::CData(text) => Some(text.as_ref()),
            _ => None,
        })
    }

    fn unexpected(self, found: &str) -> Malformed {
        Malformed::Unexpected {
            parent: self.name(),
            found: excerpt(found),
        }
    }

    fn check_namespaces(self) -> Result<(), Malformed> {
        let declared = &self.data.namespace_declarations;
        if declared
            .iter()
            .any(|(prefix, uri)| prefix.len() + uri.len() > MAX_NAMESPACE_BYTES)
        {
            return Err(Malformed::TooMany("characters in a namespace declaration"));
        }
        self.children().try_for_each(Self::check_namespaces)
    }
}
