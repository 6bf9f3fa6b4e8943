//! Writes a tree in the form that clients' text searches need: ASCII, double quotes, and no prefix
//! on RSpec's own elements.

use super::{Binding, Element, Namespace, XML_NAMESPACE, is_legal};
use crate::Version;

pub fn write(root: &Element, version: Version) -> String {
    let mut writer = Writer {
        out: String::new(),
        core: Binding::new("", version.namespace()),
        bindings: vec![Binding::new("", ""), Binding::new("xml", XML_NAMESPACE)],
    };
    writer.element(root, Some(0));
    writer.out.push('\n');
    writer.out
}

struct Writer {
    out: String,
    core: Binding,
    bindings: Vec<Binding>,
}

impl Writer {
    /// `depth` is `None` among text, where indenting would change the content.
    fn element(&mut self, element: &Element, depth: Option<usize>) {
        let binding = match &element.namespace {
            Namespace::Core => self.core.clone(),
            Namespace::Other(binding) => binding.clone(),
        };
        let name = qualified(Some(&binding), &element.name);
        // A name cannot hold a character reference, so ASCII has no way to write it.
        if !name.is_ascii() {
            return;
        }
        let outside = self.bindings.len();
        self.out.extend(["<", &name]);
        self.attributes(element, &binding);
        if element.children.is_empty() && element.text.trim().is_empty() {
            self.out.push_str("/>");
        } else {
            self.out.push('>');
            self.content(element, depth);
            self.out.extend(["</", &name, ">"]);
        }
        self.bindings.truncate(outside);
    }

    fn attributes(&mut self, element: &Element, own: &Binding) {
        let used = element
            .attributes
            .iter()
            .filter_map(|a| a.namespace.as_ref());
        let mut declared: Vec<&str> = Vec::new();
        for binding in [own].into_iter().chain(used).chain(&element.declarations) {
            if !declared.contains(&&*binding.prefix) {
                declared.push(&binding.prefix);
                self.declare(binding);
            }
        }
        for attribute in &element.attributes {
            let name = qualified(attribute.namespace.as_ref(), &attribute.name);
            self.attribute(&name, &attribute.value);
        }
    }

    fn declare(&mut self, binding: &Binding) {
        if self.bindings.iter().rfind(|b| b.prefix == binding.prefix) != Some(binding) {
            match &*binding.prefix {
                "" => self.attribute("xmlns", &binding.uri),
                prefix => self.attribute(&format!("xmlns:{prefix}"), &binding.uri),
            }
            self.bindings.push(binding.clone());
        }
    }

    fn attribute(&mut self, name: &str, value: &str) {
        if name.is_ascii() {
            self.out.extend([" ", name, "=\""]);
            self.escaped(value, true);
            self.out.push('"');
        }
    }

    fn content(&mut self, element: &Element, depth: Option<usize>) {
        let tails = element.children.iter().map(|child| &child.tail);
        let has_text = tails
            .chain([&element.text])
            .any(|text| !text.trim().is_empty());
        if let Some(depth) = depth.filter(|_| !has_text) {
            for child in &element.children {
                self.new_line(depth + 1);
                self.element(child, Some(depth + 1));
            }
            self.new_line(depth);
        } else {
            self.escaped(&element.text, false);
            for child in &element.children {
                self.element(child, None);
                self.escaped(&child.tail, false);
            }
        }
    }

    fn new_line(&mut self, depth: usize) {
        self.out.push('\n');
        self.out.extend(std::iter::repeat_n("  ", depth));
    }

    fn escaped(&mut self, text: &str, in_attribute: bool) {
        for c in text.chars() {
            match c {
                '&' => self.out.push_str("&amp;"),
                '<' => self.out.push_str("&lt;"),
                '>' => self.out.push_str("&gt;"),
                '"' => self.out.push_str("&quot;"),
                ' '..='~' => self.out.push(c),
                '\n' | '\t' if !in_attribute => self.out.push(c),
                _ if is_legal(c) => self.out.push_str(&format!("&#{};", u32::from(c))),
                _ => self.out.push_str("&#65533;"),
            }
        }
    }
}

fn qualified(namespace: Option<&Binding>, name: &str) -> String {
    match namespace {
        Some(binding) if !binding.prefix.is_empty() => format!("{}:{name}", binding.prefix),
        _ => name.to_owned(),
    }
}
