//! The labs of `rspec/examples`, built in so that an installed binary has them too.

const EXAMPLES: [(&str, &str); 6] = [
    (
        "triangle",
        include_str!("../../../rspec/examples/triangle.xml"),
    ),
    (
        "routing",
        include_str!("../../../rspec/examples/routing.xml"),
    ),
    (
        "bottleneck",
        include_str!("../../../rspec/examples/bottleneck.xml"),
    ),
    ("lan", include_str!("../../../rspec/examples/lan.xml")),
    (
        "webserver",
        include_str!("../../../rspec/examples/webserver.xml"),
    ),
    ("grid", include_str!("../../../rspec/examples/grid.xml")),
];

/// The text of an example, named with or without `.xml`.
pub fn example(name: &str) -> Option<&'static str> {
    let name = name.strip_suffix(".xml").unwrap_or(name);
    EXAMPLES
        .iter()
        .find(|(known, _)| *known == name)
        .map(|(_, text)| *text)
}

pub fn example_names() -> impl Iterator<Item = &'static str> {
    EXAMPLES.iter().map(|(name, _)| *name)
}
