//! Parses text into a tree, in one pass and within fixed limits.

use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion, escape};

use super::{Attribute, Binding, Element, Namespace, Position, XML_NAMESPACE, is_legal};
use crate::error::{Fault, RspecError};
use crate::namespaces::Extension;
use crate::text::excerpt;

pub const MAX_BYTES: usize = 8 << 20;
const MAX_DEPTH: usize = 32;
const MAX_ELEMENTS: usize = 200_000;
const MAX_ATTRIBUTES: usize = 64;
const MAX_BINDINGS: usize = 128;
const MAX_NAMESPACE_LENGTH: usize = 255;

/// Reads a document. No element of the result is in [`Namespace::Core`] yet.
pub fn read(text: &str) -> Result<Element, RspecError> {
    if text.len() > MAX_BYTES {
        return Err(RspecError::at(
            Position::START,
            Fault::too_many("bytes", MAX_BYTES),
        ));
    }
    let text = text.trim_start_matches('\u{feff}');
    let mut reader = Reader::from_str(text);
    let mut tree = Tree::new();
    let mut position = Position::START;
    loop {
        let start = reader.buffer_position();
        let outcome = match reader.read_event() {
            Ok(Event::Eof) => return tree.finish(),
            Ok(event) => tree.take(event, position),
            Err(error) => Err(markup(error)),
        };
        outcome.map_err(|fault| tree.refuse(position, fault))?;
        let consumed = text.get(start as usize..reader.buffer_position() as usize);
        position = position.after(consumed.unwrap_or_default());
    }
}

struct Tree {
    /// The elements not yet closed, each with the number of bindings outside it.
    open: Vec<(Element, usize)>,
    bindings: Vec<Binding>,
    root: Option<Element>,
    elements: usize,
}

impl Tree {
    fn new() -> Self {
        Self {
            open: Vec::new(),
            bindings: vec![Binding::new("", ""), Binding::new("xml", XML_NAMESPACE)],
            root: None,
            elements: 0,
        }
    }

    fn take(&mut self, event: Event<'_>, position: Position) -> Result<(), Fault> {
        match event {
            Event::Start(tag) => self.start(&tag, position)?,
            Event::Empty(tag) => {
                self.start(&tag, position)?;
                self.end();
            }
            Event::End(_) => self.end(),
            Event::Text(text) => self.text(&text.xml10_content())?,
            Event::CData(text) => self.text(&text.xml10_content())?,
            Event::GeneralRef(name) => {
                self.text(&escape::unescape(&format!("&{};", &*name)).map_err(markup)?)?;
            }
            Event::DocType(_) => return Err(Fault::Doctype),
            Event::Comment(_) | Event::Decl(_) | Event::PI(_) | Event::Eof => {}
        }
        Ok(())
    }

    fn start(&mut self, tag: &BytesStart<'_>, position: Position) -> Result<(), Fault> {
        if self.root.is_some() {
            return Err(markup("there is a second root element"));
        }
        self.elements += 1;
        within(self.elements, MAX_ELEMENTS, "elements")?;
        within(self.open.len() + 1, MAX_DEPTH, "levels of nesting")?;
        let (prefix, name) = split_name(tag.name().0)?;
        let mut element = Element {
            position,
            ..Element::new(name)
        };
        let outside = self.bindings.len();
        let outcome = self.read_attributes(tag, &mut element);
        element.namespace = Namespace::Other(self.resolve(prefix));
        // The element is opened even if its attributes are invalid, so that the error can name it.
        self.open.push((element, outside));
        outcome
    }

    fn read_attributes(
        &mut self,
        tag: &BytesStart<'_>,
        element: &mut Element,
    ) -> Result<(), Fault> {
        let mut ordinary = Vec::new();
        for (index, attribute) in tag.attributes().enumerate() {
            within(index + 1, MAX_ATTRIBUTES, "attributes on an element")?;
            let attribute = attribute.map_err(markup)?;
            let value = attribute
                .normalized_value(XmlVersion::Implicit1_0)
                .map_err(markup)?;
            check_characters(&value)?;
            match split_name(attribute.key.0)? {
                ("", "xmlns") => self.declare("", &value, element)?,
                ("xmlns", prefix) => self.declare(prefix, &value, element)?,
                (prefix, name) => ordinary.push((prefix, name, value)),
            }
        }
        for (prefix, name, value) in ordinary {
            element.attributes.push(Attribute {
                namespace: (!prefix.is_empty()).then(|| self.resolve(prefix)),
                name: name.to_owned(),
                value: value.into_owned(),
            });
        }
        Ok(())
    }

    fn declare(&mut self, prefix: &str, uri: &str, element: &mut Element) -> Result<(), Fault> {
        within(self.bindings.len(), MAX_BINDINGS, "namespaces in scope")?;
        within(uri.len(), MAX_NAMESPACE_LENGTH, "bytes in a namespace")?;
        let binding = Binding::new(prefix, uri.trim());
        if prefix.is_empty() {
            self.bindings.push(binding);
        } else if !binding.uri.is_empty() && !matches!(prefix, "xml" | "xmlns") {
            element.declarations.push(binding.clone());
            self.bindings.push(binding);
        }
        Ok(())
    }

    fn resolve(&self, prefix: &str) -> Binding {
        let declared = self.bindings.iter().rfind(|b| &*b.prefix == prefix);
        declared
            .cloned()
            .unwrap_or_else(|| Binding::new(prefix, &Extension::guess(prefix)))
    }

    fn end(&mut self) {
        let Some((element, outside)) = self.open.pop() else {
            return;
        };
        self.bindings.truncate(outside);
        match self.open.last_mut() {
            Some((parent, _)) => parent.children.push(element),
            None => self.root = Some(element),
        }
    }

    /// Text outside the root, such as a pasted prompt, is ignored.
    fn text(&mut self, text: &str) -> Result<(), Fault> {
        if let Some((parent, _)) = self.open.last_mut() {
            check_characters(text)?;
            match parent.children.last_mut() {
                Some(sibling) => sibling.tail.push_str(text),
                None => parent.text.push_str(text),
            }
        }
        Ok(())
    }

    fn finish(self) -> Result<Element, RspecError> {
        match self.open.last() {
            Some((element, _)) => Err(RspecError::of(element, markup("it is never closed"))),
            None => self
                .root
                .ok_or(RspecError::at(Position::START, Fault::Empty)),
        }
    }

    fn refuse(&self, position: Position, fault: Fault) -> RspecError {
        RspecError {
            element: self.open.last().map(|(element, _)| excerpt(&element.name)),
            ..RspecError::at(position, fault)
        }
    }
}

fn split_name(qualified: &str) -> Result<(&str, &str), Fault> {
    let is_name = |part: &str| {
        part.starts_with(|c: char| c.is_alphabetic() || c == '_')
            && part
                .chars()
                .all(|c| c.is_alphanumeric() || "_-.".contains(c))
    };
    match qualified.split_once(':') {
        Some((prefix, name)) if is_name(prefix) && is_name(name) => Ok((prefix, name)),
        None if is_name(qualified) => Ok(("", qualified)),
        _ => Err(markup(format_args!("{qualified:?} is not a name"))),
    }
}

fn check_characters(text: &str) -> Result<(), Fault> {
    match text.chars().find(|&c| !is_legal(c)) {
        Some(c) => Err(markup(format_args!("XML cannot hold {c:?}"))),
        None => Ok(()),
    }
}

fn within(count: usize, limit: usize, what: &'static str) -> Result<(), Fault> {
    if count > limit {
        Err(Fault::too_many(what, limit))
    } else {
        Ok(())
    }
}

fn markup(reason: impl ToString) -> Fault {
    Fault::Markup(excerpt(&reason.to_string()))
}
