//! Why a request was refused, and where in the file.

use std::fmt;

use super::text::{Position, excerpt};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct RspecError {
    pub line: usize,
    pub column: usize,
    /// The element at fault, or the one that was open.
    pub element: Option<String>,
    pub fault: Fault,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("the encoding {0:?} is not known: save the file as UTF-8")]
    UnknownEncoding(String),
    #[error("these bytes are not {0}: save the file as UTF-8")]
    BadBytes(&'static str),
    #[error("the XML is not well formed ({0}): correct the markup here")]
    Markup(String),
    #[error("the document has no element: send one whose root is <rspec>")]
    Empty,
    #[error("a DOCTYPE is not allowed: remove it, and write its entities out")]
    Doctype,
    #[error("the limit is {limit} {what}: make the request smaller")]
    TooMany { what: &'static str, limit: usize },
    #[error("this is not an RSpec: the root element must be <rspec>")]
    NotAnRspec,
    #[error("this is not an RSpec: send an XML file whose root element is <rspec>")]
    NotXml,
    #[error("this is an advertisement: send a request, with type=\"request\"")]
    Advertisement,
    #[error("the attribute {0} is missing or empty: add it")]
    Missing(&'static str),
    #[error("{name} cannot be {value:?}: write {expected}")]
    BadValue {
        name: &'static str,
        value: String,
        expected: &'static str,
    },
    #[error("two nodes are named {0:?}, case aside: rename one")]
    DuplicateNode(String),
    #[error("two mounts of node {node:?} are at {path:?}: move one")]
    DuplicateMount { node: String, path: String },
    #[error(
        "link {link:?} names the interface {interface:?}, which no node has: \
         correct the name, or add the interface to a node"
    )]
    UnknownInterface { link: String, interface: String },
    #[error(
        "link {link:?} names the node {node:?}, which is not in the request: \
         correct the name, or add the node"
    )]
    UnknownNode { link: String, node: String },
    #[error(
        "link {link:?} reaches another aggregate, {manager:?}, and tunnels and stitching are \
         not supported: bind both ends to this aggregate, or build it with `tessera up`"
    )]
    LinkToAnotherAggregate { link: String, manager: String },
}

impl RspecError {
    /// Whether the request is valid, but asks for something that Tessera does not support.
    pub fn is_unsupported(&self) -> bool {
        matches!(self.fault, Fault::LinkToAnotherAggregate { .. })
    }

    /// Whether the text is not well-formed XML.
    pub fn is_malformed(&self) -> bool {
        matches!(self.fault, Fault::Markup(_) | Fault::Empty | Fault::NotXml)
    }

    pub(super) fn at(position: Position, fault: Fault) -> Self {
        Self {
            line: position.line,
            column: position.column,
            element: None,
            fault,
        }
    }
}

impl fmt::Display for RspecError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}, column {}", self.line, self.column)?;
        if let Some(element) = &self.element {
            write!(f, ", in <{}>", element.escape_debug())?;
        }
        write!(f, ": {}", self.fault)
    }
}

impl Fault {
    pub(super) fn too_many(what: &'static str, limit: usize) -> Self {
        Self::TooMany { what, limit }
    }

    pub(super) fn bad_value(name: &'static str, value: &str, expected: &'static str) -> Self {
        Self::BadValue {
            name,
            value: excerpt(value),
            expected,
        }
    }
}
