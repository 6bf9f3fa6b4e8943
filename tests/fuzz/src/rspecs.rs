//! RSpecs: a request's manifest can be read in every version, and in its own as the same network.

use std::sync::LazyLock;

use tessera_model::ids::SliverId;
use tessera_model::plan::Mac;
use tessera_model::topology::{LinkSpec, NodeSpec, Requirements, Topology};
use tessera_model::urn::Urn;
use tessera_model::{addressing, routing, time};
use tessera_rspec::{
    self as rspec, Document, InterfaceView, LinkView, Manifest, NodeView, Options, Version,
};

static AGGREGATE: LazyLock<Urn> =
    LazyLock::new(|| Urn::new("lab.example", "authority", "cm").unwrap());

pub fn request(text: &str) {
    // The length picks the options, so that any RSpec is a seed as it stands.
    let adopt = text.len().is_multiple_of(2);
    let other = Version::ALL[text.len() / 2 % Version::ALL.len()];
    let Ok(request) = read(text, adopt) else {
        return;
    };
    let mut topology = request.topology;
    if addressing::assign(&mut topology, &Topology::default()).is_err() {
        return;
    }
    assert_eq!(routing::compute(&topology).len(), topology.nodes.len());

    let shown = showing(&topology, Document { text, adopt });
    let again = |version| {
        let manifest = rspec::manifest(version, &shown);
        assert!(manifest.is_ascii(), "{manifest}");
        let again = read(&manifest, false).unwrap_or_else(|error| panic!("{error}\n{manifest}"));
        (again.topology, manifest)
    };
    let (same, manifest) = again(request.version);
    assert_eq!(asked(same), asked(topology.clone()), "{manifest}");
    if other != request.version {
        let (converted, manifest) = again(other);
        assert_eq!(converted.nodes.len(), topology.nodes.len(), "{manifest}");
    }
}

fn read(text: &str, adopt: bool) -> Result<rspec::Request, rspec::RspecError> {
    let aggregate = &AGGREGATE;
    rspec::parse(text, &Options { aggregate, adopt })
}

/// Clears the wishes that a manifest replaces with what was granted.
fn asked(mut topology: Topology) -> Topology {
    for node in &mut topology.nodes {
        node.requirements = Requirements {
            sliver_type: None,
            image: None,
            component: None,
            exclusive: false,
            ..node.requirements.clone()
        };
        for interface in &mut node.interfaces {
            (interface.number, interface.mac) = (None, None);
        }
    }
    topology
}

fn showing<'a>(topology: &'a Topology, document: Document<'a>) -> Manifest<'a> {
    let link = |(spec, number): (&'a LinkSpec, u64)| LinkView {
        spec,
        sliver: AGGREGATE.sibling("sliver", format!("l{number}")),
        vlantag: number.to_string(),
    };
    Manifest {
        aggregate: &AGGREGATE,
        documents: vec![document],
        generated: time::NEVER,
        expires: time::NEVER,
        nodes: topology.nodes.iter().map(granted).collect(),
        links: topology.links.iter().zip(1..).map(link).collect(),
    }
}

fn granted(spec: &NodeSpec) -> NodeView<'_> {
    let interfaces = spec.interfaces.iter().zip(0..);
    let interfaces = interfaces.map(|(interface, number)| InterfaceView {
        name: interface.name.clone(),
        sliver: AGGREGATE.sibling("sliver", format!("{}.{number}", spec.name)),
        component: AGGREGATE.sibling("interface", format!("pc:eth{number}")),
        mac: Mac::of(SliverId(number)),
        address: interface.fixed_address(),
    });
    NodeView {
        spec,
        sliver: AGGREGATE.sibling("sliver", &spec.name),
        component: AGGREGATE.sibling("node", "pc"),
        sliver_type: "small".into(),
        image: None,
        exclusive: false,
        host_name: "node.lab.example".into(),
        state: None,
        logins: Vec::new(),
        interfaces: interfaces.collect(),
    }
}
