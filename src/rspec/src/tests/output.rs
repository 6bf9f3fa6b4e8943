//! Manifests, advertisements, the report and the examples.

use super::*;

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part} in\n{text}");
    }
}

#[test]
fn a_manifest_has_what_clients_read() {
    assert_has(
        &manifest_of(&pair(""), Version::V3, false),
        &[
            r#"type="manifest""#,
            r#"expires="2031-01-08T00:00:00Z""#,
            "http://www.geni.net/resources/rspec/3/manifest.xsd",
            r#"sliver_id="urn:publicid:IDN+lab.example+sliver+a""#,
            r#"<login authentication="ssh-keys" hostname="lab.example" port="2200" username="mira"/>"#,
            r#"<ip address="10.10.1.2" netmask="255.255.255.0" type="ipv4"/>"#,
            r#"<interface_ref client_id="b:0" sliver_id="urn:publicid:IDN+lab.example+sliver+b.0""#,
            r#"mac_address="020000000000""#,
            r#"vlantag="1""#,
            "public_key>ssh-ed25519 AAAA &lt;mira@b&#252;ro&gt;<",
        ],
    );
    assert_has(
        &manifest_of(&pair(""), Version::V0_1, false),
        &[
            r#"sliver_urn="urn:publicid:IDN+lab.example+sliver+a""#,
            r#"hostname="lab.example" sshdport="2200""#,
            r#"MAC="020000000000" IP="10.10.1.2""#,
        ],
    );
}

#[test]
fn a_manifest_sent_back_is_annotated_afresh() {
    for version in Version::ALL {
        let first = manifest_of(&pair(""), version, false);
        let stale = first
            .replace("lab.example", "far.example")
            .replace("2200", "22");
        let second = manifest_of(&stale, version, true);
        assert!(!second.contains("far.example"), "{second}");
        assert_eq!(second.len(), first.len(), "{first}{second}");
    }
}

#[test]
fn extensions_and_foreign_nodes_pass_through() {
    let foreign =
        format!(r#"<node client_id="far" component_manager_id="{ELSEWHERE}" sliver_id="old"/>"#);
    let notes =
        r#"<x:notes xmlns:x="urn:x" x:lang="en">a <b xmlns="">&lt;bold&gt;</b> word</x:notes>"#;
    let text = v3(&format!(
        "{foreign}<node client_id='a' odd='1'>{notes}</node>"
    ));
    assert_has(
        &manifest_of(&text, Version::V2, false),
        &[&foreign, notes, r#"odd="1""#],
    );
}

#[test]
fn each_sliver_comes_from_the_newest_request_that_has_it() {
    let old = v3(
        "<node client_id='a' age='old'/><node client_id='b' age='old'/><node client_id='gone'/><t:note age='old'/>",
    );
    let new = document(
        Version::V2,
        "<node client_id='b' age='new'/><t:note age='new'/>",
    );
    let topology = read(
        &v3("<node client_id='a'/><node client_id='b'/><node client_id='c'/>"),
        false,
    )
    .unwrap()
    .topology;
    let root = xml::read(&manifest(
        Version::V3,
        &showing(&topology, &[&old, &new], false),
    ))
    .unwrap();
    let shown: Vec<_> = root
        .children
        .iter()
        .map(|child| (child.get("client_id"), child.get("age")))
        .collect();
    assert_eq!(
        shown,
        [
            (Some("a"), Some("old")),
            (Some("b"), Some("new")),
            (None, Some("new")),
            (Some("c"), None)
        ]
    );
}

#[test]
fn a_link_that_changed_is_shown_as_it_is_now() {
    let text = pair("<t:note/>");
    let mut topology = addressed(read(&text, false).unwrap().topology);
    topology.nodes.pop();
    topology.links[0].members.pop();
    topology.links[0].members[0].outbound.latency_us = 1500;
    let manifest = manifest(Version::V3, &showing(&topology, &[&text], false));
    assert_eq!(
        without_grants(read(&manifest, false).unwrap().topology),
        topology
    );
    assert_has(&manifest, &["<t:note/>"]);
}

#[test]
fn with_nothing_to_show_the_root_is_empty() {
    let manifest = manifest(
        Version::V3,
        &showing(&Topology::default(), &[&v3("<t:note/>")], false),
    );
    assert!(xml::read(&manifest).unwrap().children.is_empty());
}

#[test]
fn slivers_without_a_request_read_back_the_same() {
    let hub = pair(
        "<emulab:link_attribute key='nomac_learning'/><sharedvlan:link_shared_vlan name='v'/>",
    );
    let sized = v3(
        "<node client_id='a'><emulab:xen cores='2' ram='64' disk='0.5'/><hardware_type name='pc'/></node>",
    );
    let examples = example_names().map(|name| example(name).unwrap().to_owned());
    for text in examples.chain([hub, sized, v3(extensions::DELAYED), v3(extensions::STORAGE)]) {
        let topology = addressed(read(&text, false).unwrap().topology);
        let manifest = manifest(Version::V3, &showing(&topology, &[], false));
        assert_eq!(
            without_grants(read(&manifest, false).unwrap().topology),
            without_grants(topology)
        );
    }
}

#[test]
fn interface_names_of_the_v0_dialect_are_made_unique() {
    let manifest = manifest_of(
        &document(Version::V0_1, extensions::STAND_IN),
        Version::V3,
        false,
    );
    assert_eq!(
        members(&accept(&manifest).topology.links[0]),
        [("a", "a:0"), ("b", "b:0")]
    );
}

#[test]
fn examples_are_clean_and_their_manifests_valid() {
    let schemas = Schemas::find();
    for name in example_names() {
        let text = example(name).unwrap();
        assert_eq!(accept(text).warnings, [], "{name}");
        let Some(schemas) = &schemas else { continue };
        assert_eq!(
            schemas.check(Version::V3, "request", text),
            Ok(()),
            "{name}"
        );
        for version in Version::ALL {
            assert_eq!(
                schemas.check_manifest(version, &manifest_of(text, version, false)),
                Ok(()),
                "{name}"
            );
        }
    }
    let grid = read(example("grid.xml").unwrap(), false).unwrap().topology;
    assert_eq!((grid.nodes.len(), grid.links.len()), (100, 180));
}

#[test]
fn advertisements_are_valid_and_show_free_slots() {
    let images = Vec::from(["host", "debian"].map(|name| DiskImage {
        urn: AGGREGATE.sibling("image", name),
        system: tessera_model::image::System::from_os_release("ID=debian"),
    }));
    let advertised = Advertisement {
        aggregate: &AGGREGATE,
        components: vec![Component {
            urn: AGGREGATE.sibling("node", "pc"),
            name: "pc".into(),
            hardware: tessera_model::cluster::Member {
                health: tessera_model::cluster::Health::Online,
                memory_mib: 8192,
                cores: 4,
                architecture: "x86_64".into(),
            },
            available: true,
            exclusive: false,
            free_slots: 7,
            total_slots: 10,
            sliver_types: [SliverType {
                name: "small".into(),
                images,
            }]
            .into(),
        }],
        generated: time::parse("2031-01-01").unwrap(),
        expires: time::parse("2031-01-02").unwrap(),
        opstate: true,
    };
    let schemas = Schemas::find();
    for version in Version::ALL {
        let text = advertisement(version, &advertised);
        assert_has(&text, &[r#"type_slots="7""#, r#"name="small""#]);
        assert_eq!(
            text.contains(r#"<action name="geni_update_users""#),
            !version.is_v0()
        );
        if let Some(schemas) = &schemas {
            assert_eq!(schemas.check(version, "ad", &text), Ok(()));
        }
    }
    assert!(
        !advertisement(
            Version::V3,
            &Advertisement {
                opstate: false,
                ..advertised
            }
        )
        .contains("opstate")
    );
}

#[test]
fn the_report_shows_what_would_be_built() {
    let report = Report::new(accept(&pair(
        "<property source_id='a:0' dest_id='b:0' capacity='5' latency='2'/>",
    )))
    .unwrap();
    let node = |id: &str, address| {
        serde_json::json!({
            "id": id, "interfaces": [{"id": format!("{id}:0"), "address": address, "prefix_length": 24}]
        })
    };
    assert_eq!(
        serde_json::to_value(&report).unwrap(),
        serde_json::json!({
            "version": "3",
            "nodes": [node("a", "10.10.1.1"), node("b", "10.10.1.2")],
            "links": [{
                "id": "l",
                "members": ["a:0", "b:0"],
                "ends": [{"node": "a", "interface": "a:0"}, {"node": "b", "interface": "b:0"}],
            }],
            "warnings": [],
        })
    );
    assert_has(
        &report.to_string(),
        &[
            "2 nodes, 1 link\n",
            "b:0  10.10.1.2/24",
            "a:0 of a; sends with 5 kbit/s, 2 ms",
        ],
    );
}
