//! Manifests: the requests of a slice, annotated with what was granted.
//!
//! Clients expect their own document back, so each sliver's element comes from the newest
//! request that has it. An element is made from the sliver's spec only where no request of the
//! wanted dialect describes it.

mod annotate;
mod synthesise;

use std::collections::{HashMap, HashSet};

use annotate::Annotator;
use ipnet::Ipv4Net;
use synthesise::Synthesiser;
use tessera_model::plan::Mac;
use tessera_model::time::Timestamp;
use tessera_model::topology::{LinkSpec, NodeSpec};
use tessera_model::urn::Urn;

use super::Version;
use super::request::{self, Key, Options, Parsed, Role};
use super::xml::{self, Element};

/// What a manifest is to show.
#[derive(Clone, Debug)]
pub struct Manifest<'a> {
    pub aggregate: &'a Urn,
    /// The slice's requests, oldest first.
    pub documents: Vec<Document<'a>>,
    pub generated: Timestamp,
    pub expires: Timestamp,
    pub nodes: Vec<NodeView<'a>>,
    pub links: Vec<LinkView<'a>>,
}

#[derive(Clone, Copy, Debug)]
pub struct Document<'a> {
    pub text: &'a str,
    /// The value of [`Options::adopt`] when the request was parsed.
    pub adopt: bool,
}

#[derive(Clone, Debug)]
pub struct NodeView<'a> {
    pub spec: &'a NodeSpec,
    pub sliver: Urn,
    pub component: Urn,
    pub sliver_type: String,
    pub image: Option<Urn>,
    pub exclusive: bool,
    pub host_name: String,
    /// The node's state, for the manifests that include it. omni's `readyToLogin` reads it there.
    pub state: Option<&'static str>,
    pub logins: Vec<LoginView>,
    /// An interface of the spec that is not listed here is shown without identifiers.
    pub interfaces: Vec<InterfaceView>,
}

#[derive(Clone, Debug)]
pub struct LoginView {
    pub hostname: String,
    pub port: u16,
    pub username: String,
    pub user: Option<Urn>,
    pub keys: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct InterfaceView {
    pub name: String,
    pub sliver: Urn,
    pub component: Urn,
    pub mac: Mac,
    pub address: Option<Ipv4Net>,
}

#[derive(Clone, Debug)]
pub struct LinkView<'a> {
    pub spec: &'a LinkSpec,
    pub sliver: Urn,
    pub vlantag: String,
}

/// The text is ASCII and has no XML declaration, so that it can be embedded in a ticket.
pub fn manifest(version: Version, shown: &Manifest<'_>) -> String {
    let mut root = Element::root(
        version,
        "manifest",
        "manifest",
        shown.generated,
        shown.expires,
    );
    if !(shown.nodes.is_empty() && shown.links.is_empty()) {
        let documents = read_documents(version, shown);
        if let Some(newest) = documents.last() {
            inherit(&mut root, &newest.root, version);
        }
        root.children = Assembler::new(version, shown).assemble(documents);
    }
    xml::write(&root, version)
}

fn read_documents(version: Version, shown: &Manifest<'_>) -> Vec<Parsed> {
    let read = |document: &Document<'_>| {
        let options = Options {
            aggregate: shown.aggregate,
            adopt: document.adopt,
        };
        request::read(document.text, &options).ok()
    };
    let same_dialect = |parsed: &Parsed| parsed.request.version.is_v0() == version.is_v0();
    shown
        .documents
        .iter()
        .filter_map(read)
        .filter(same_dialect)
        .collect()
}

/// Keeps the request's prefixes, its other attributes and the schemas of its extensions.
fn inherit(root: &mut Element, request: &Element, version: Version) {
    root.declarations
        .extend(request.declarations.iter().cloned());
    for attribute in &request.attributes {
        let is_expiry = matches!(attribute.name.as_str(), "expires" | "valid_until");
        let own = root
            .attributes
            .iter_mut()
            .find(|own| own.name.eq_ignore_ascii_case(&attribute.name));
        match own {
            Some(own) if own.name == "schemaLocation" => {
                let words: Vec<&str> = attribute.value.split_whitespace().collect();
                for [uri, location] in words.as_chunks().0 {
                    if Version::of_namespace(uri).is_none() && !version.is_v0() {
                        own.value.extend([" ", uri, " ", location]);
                    }
                }
            }
            None if !is_expiry => root.attributes.push(attribute.clone()),
            _ => {}
        }
    }
}

/// Chooses the root's children, going from the newest request to the oldest.
struct Assembler<'a> {
    shown: &'a Manifest<'a>,
    version: Version,
    annotator: Annotator<'a>,
    nodes: HashMap<&'a str, &'a NodeView<'a>>,
    links: HashMap<&'a str, &'a LinkView<'a>>,
    /// The slivers that have an element.
    placed: HashSet<Key>,
    /// The extensions of links that have changed since they were requested.
    kept_extensions: HashMap<String, Vec<Element>>,
    /// The pass-through elements that a newer request has already supplied.
    passed_through: HashSet<[String; 3]>,
}

impl<'a> Assembler<'a> {
    fn new(version: Version, shown: &'a Manifest<'a>) -> Self {
        Self {
            shown,
            version,
            annotator: Annotator::new(version, shown),
            nodes: shown
                .nodes
                .iter()
                .map(|n| (n.spec.name.as_str(), n))
                .collect(),
            links: shown
                .links
                .iter()
                .map(|l| (l.spec.name.as_str(), l))
                .collect(),
            placed: HashSet::new(),
            kept_extensions: HashMap::new(),
            passed_through: HashSet::new(),
        }
    }

    fn assemble(mut self, documents: Vec<Parsed>) -> Vec<Element> {
        let contributions: Vec<_> = documents
            .into_iter()
            .rev()
            .map(|r| self.elements_from(r))
            .collect();
        let mut children: Vec<Element> = contributions.into_iter().rev().flatten().collect();
        let synthesiser = Synthesiser::new(self.version, self.shown, &self.placed);
        for node in &self.shown.nodes {
            if !self.placed.contains(&Key::Node(node.spec.name.clone())) {
                let mut element = synthesiser.node(node.spec);
                self.annotator.node(&mut element, node);
                synthesiser.qualify_interfaces(&mut element, node.spec);
                children.push(element);
            }
        }
        for link in &self.shown.links {
            if !self.placed.contains(&Key::Link(link.spec.name.clone())) {
                let mut element = synthesiser.link(link.spec, &self.annotator);
                element.children.extend(
                    self.kept_extensions
                        .remove(&link.spec.name)
                        .into_iter()
                        .flatten(),
                );
                self.annotator.link(&mut element, link);
                children.push(element);
            }
        }
        children
    }

    /// The elements that this request contributes, annotated.
    fn elements_from(&mut self, parsed: Parsed) -> Vec<Element> {
        let supplied = self.supplied_by(&parsed);
        let mut pass_through = Vec::new();
        let mut elements = Vec::new();
        for (mut element, role) in parsed.root.children.into_iter().zip(parsed.roles) {
            match &role {
                Role::PassThrough if self.should_pass_through(&element) => {
                    pass_through.push(identity(&element))
                }
                Role::Sliver(key) | Role::Part(key) if supplied.contains(key) => {
                    self.annotator.members(&mut element, &parsed.ends);
                    self.annotate(&mut element, &role);
                }
                Role::Sliver(Key::Link(name)) => {
                    let extensions = synthesise::other_extensions(element);
                    self.kept_extensions
                        .entry(name.clone())
                        .or_insert(extensions);
                    continue;
                }
                _ => continue,
            }
            elements.push(element);
        }
        self.passed_through.extend(pass_through);
        self.placed.extend(supplied);
        elements
    }

    /// The shown slivers that this request describes and no newer one does.
    fn supplied_by(&self, parsed: &Parsed) -> HashSet<Key> {
        let topology = &parsed.request.topology;
        let nodes = topology
            .nodes
            .iter()
            .filter(|node| self.nodes.contains_key(node.name.as_str()));
        let links = topology.links.iter().filter(|link| {
            let shown = self.links.get(link.name.as_str());
            shown.is_some_and(|shown| shown.spec == *link)
                && !self.kept_extensions.contains_key(&link.name)
        });
        nodes
            .map(|node| Key::Node(node.name.clone()))
            .chain(links.map(|link| Key::Link(link.name.clone())))
            .filter(|key| !self.placed.contains(key))
            .collect()
    }

    fn annotate(&self, element: &mut Element, role: &Role) {
        match role {
            Role::Sliver(Key::Node(name)) => {
                if let Some(node) = self.nodes.get(name.as_str()) {
                    self.annotator.node(element, node);
                }
            }
            Role::Sliver(Key::Link(name)) => {
                if let Some(link) = self.links.get(name.as_str()) {
                    self.annotator.link(element, link);
                }
            }
            Role::Part(Key::Link(name)) => self
                .annotator
                .part(element, self.links.get(name.as_str()).copied()),
            _ => self.annotator.part(element, None),
        }
    }

    fn should_pass_through(&self, element: &Element) -> bool {
        let name = request::id(element).unwrap_or_default();
        let is_shadowed = element.is("node") && self.nodes.contains_key(name)
            || element.is("link") && self.links.contains_key(name);
        !is_shadowed && !self.passed_through.contains(&identity(element))
    }
}

fn identity(element: &Element) -> [String; 3] {
    [
        element.extension_uri(),
        Some(&element.name),
        request::id(element),
    ]
    .map(|part| part.unwrap_or_default().to_owned())
}
