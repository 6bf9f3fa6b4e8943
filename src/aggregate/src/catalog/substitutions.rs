//! What a request's nodes get in place of what they asked for.

use std::collections::BTreeMap;

/// A warning names this many nodes, and counts the rest.
const MAX_NAMED: usize = 10;

/// Each distinct substitution, with the nodes that it applies to.
#[derive(Default)]
pub(crate) struct Substitutions(BTreeMap<String, Vec<String>>);

impl Substitutions {
    pub(crate) fn add(&mut self, node: &str, sentences: impl IntoIterator<Item = String>) {
        for sentence in sentences {
            self.0.entry(sentence).or_default().push(node.to_owned());
        }
    }

    /// One warning for each substitution, however many nodes it applies to.
    pub(crate) fn into_warnings(self) -> impl Iterator<Item = String> {
        (self.0.into_iter()).map(|(sentence, nodes)| format!("{sentence} ({})", listed(&nodes)))
    }
}

fn listed(nodes: &[String]) -> String {
    let named = nodes.iter().take(MAX_NAMED).map(|node| format!("{node:?}"));
    let named = named.collect::<Vec<_>>().join(", ");
    match nodes.len() {
        1 => format!("node {named}"),
        count if count <= MAX_NAMED => format!("nodes {named}"),
        count => format!("nodes {named} and {} more", count - MAX_NAMED),
    }
}
