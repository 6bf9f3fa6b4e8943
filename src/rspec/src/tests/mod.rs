//! Tests of the module through its public items, and what they share.

mod corpus;
mod extensions;
mod interfaces;
mod leniency;
mod output;
mod parsing;

use std::io::Write;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use tessera_model::ids::SliverId;
use tessera_model::plan::Mac;
use tessera_model::topology::{LinkSpec, NodeSpec, Requirements, Topology};
use tessera_model::urn::Urn;
use tessera_model::{addressing, time};
use tessera_testing::{shared, skip};

use super::*;

static AGGREGATE: LazyLock<Urn> =
    LazyLock::new(|| Urn::new("lab.example", "authority", "cm").unwrap());
const ELSEWHERE: &str = "urn:publicid:IDN+far.example+authority+cm";

const PAIR: &str = r#"<node client_id="a"><interface client_id="a:0"/></node>
    <node client_id="b"><interface client_id="b:0"/></node>"#;
const PAIR_REFS: &str = r#"<interface_ref client_id="a:0"/><interface_ref client_id="b:0"/>"#;

fn document(version: Version, body: &str) -> String {
    format!(
        r#"<rspec xmlns="{}" xmlns:emulab="{}" xmlns:t="{}" type="request">{body}</rspec>"#,
        version.namespace(),
        namespaces::EMULAB.uri,
        namespaces::TESSERA.uri,
    )
}

fn v3(body: &str) -> String {
    document(Version::V3, body)
}

/// Two nodes on link `l`, which also holds `extra`.
fn pair(extra: &str) -> String {
    v3(&format!(
        r#"{PAIR}<link client_id="l">{PAIR_REFS}{extra}</link>"#
    ))
}

fn read(text: &str, adopt: bool) -> Result<Request, RspecError> {
    parse(
        text,
        &Options {
            aggregate: &AGGREGATE,
            adopt,
        },
    )
}

/// Also checks that the request's manifest reads back as the same network.
#[track_caller]
fn accept(text: &str) -> Request {
    let request = read(text, true).unwrap();
    assert_round_trip(text, true);
    request
}

#[track_caller]
fn refuse(text: &str) -> Fault {
    read(text, true).unwrap_err().fault
}

fn addressed(mut topology: Topology) -> Topology {
    addressing::assign(&mut topology, &Topology::default()).unwrap();
    topology
}

fn members(link: &LinkSpec) -> Vec<(&str, &str)> {
    link.members.iter().map(|member| member.end()).collect()
}

/// Grants everything in the topology.
fn showing<'a>(topology: &'a Topology, documents: &[&'a str], adopt: bool) -> Manifest<'a> {
    let link = |(spec, number): (&'a LinkSpec, u64)| LinkView {
        spec,
        sliver: AGGREGATE.sibling("sliver", format!("l{number}")),
        vlantag: number.to_string(),
    };
    Manifest {
        aggregate: &AGGREGATE,
        documents: documents
            .iter()
            .map(|&text| Document { text, adopt })
            .collect(),
        generated: time::parse("2031-01-01").unwrap(),
        expires: time::parse("2031-01-08").unwrap(),
        nodes: topology.nodes.iter().map(grant).collect(),
        links: topology.links.iter().zip(1..).map(link).collect(),
    }
}

fn grant(spec: &NodeSpec) -> NodeView<'_> {
    let interfaces = spec
        .interfaces
        .iter()
        .zip(0..)
        .map(|(interface, number)| InterfaceView {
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
        image: Some(AGGREGATE.sibling("image", "host")),
        exclusive: false,
        host_name: "node.lab.example".into(),
        state: None,
        logins: vec![LoginView {
            hostname: "lab.example".into(),
            port: 2200,
            username: "mira".into(),
            user: Some(AGGREGATE.sibling("user", "mira")),
            keys: vec!["ssh-ed25519 AAAA <mira@büro>".into()],
        }],
        interfaces: interfaces.collect(),
    }
}

fn manifest_of(text: &str, version: Version, adopt: bool) -> String {
    let topology = addressed(read(text, adopt).unwrap().topology);
    manifest(version, &showing(&topology, &[text], adopt))
}

/// Clears the requirements that a manifest replaces with what was granted.
fn without_grants(mut topology: Topology) -> Topology {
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

#[track_caller]
fn assert_round_trip(text: &str, adopt: bool) {
    let request = read(text, adopt).unwrap();
    let manifest = manifest_of(text, request.version, adopt);
    assert!(
        manifest.is_ascii() && manifest.starts_with("<rspec "),
        "{manifest}"
    );
    let again = read(&manifest, false).unwrap_or_else(|error| panic!("{error}\n{manifest}"));
    assert_eq!(
        without_grants(again.topology),
        without_grants(addressed(request.topology)),
        "{manifest}"
    );
}

struct Schemas(PathBuf);

impl Schemas {
    fn find() -> Option<Self> {
        Self::at(shared("schemas")?)
    }

    fn at(folder: PathBuf) -> Option<Self> {
        if Command::new("xmllint").arg("--version").output().is_err() {
            skip("xmllint is not installed");
            return None;
        }
        Some(Self(folder))
    }

    fn check_against(&self, schema: &str, text: &str) -> Result<(), String> {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(text.as_bytes()).unwrap();
        let output = Command::new("xmllint")
            .args(["--nonet", "--noout", "--schema"])
            .args([&self.0.join(schema), file.path()])
            .output()
            .unwrap();
        if output.status.success() {
            Ok(())
        } else {
            Err(String::from_utf8_lossy(&output.stderr).into_owned())
        }
    }

    fn check(&self, version: Version, kind: &str, text: &str) -> Result<(), String> {
        self.check_against(&format!("{version}/{kind}.xsd"), text)
    }

    /// The 0.x manifest schemas lack the attributes that clients read, and even the type
    /// `manifest`. Exactly those departures are taken out before validating.
    fn check_manifest(&self, version: Version, text: &str) -> Result<(), String> {
        if !version.is_v0() {
            return self.check(version, "manifest", text);
        }
        let mut root = xml::read(text).unwrap();
        root.set("type", "request");
        for child in &mut root.children {
            child.unset(&["sliver_urn", "hostname", "sshdport"]);
            for member in &mut child.children {
                member.unset(&["sliver_urn", "MAC", "IP", "netmask"]);
            }
        }
        self.check(version, "manifest", &xml::write(&root, version))
    }
}
