//! Shaping, storage, and the extensions that are ignored.

use tessera_model::topology::{MountSource, MountSpec, Shaping};

use super::*;

pub const DELAYED: &str = r#"<node client_id="a"><interface client_id="a:0"/></node>
    <node client_id="b"><interface client_id="b:0"/></node>
    <node client_id="d"><sliver_type name="delay">
      <sliver_type_shaping xmlns="http://www.protogeni.net/resources/rspec/ext/delay/1">
        <pipe source="d:0" dest="d:1" capacity="1000" latency="50"/>
        <pipe source="d:1" dest="d:0" packet_loss="0.5"/>
      </sliver_type_shaping></sliver_type>
      <interface client_id="d:0"/><interface client_id="d:1"/></node>
    <link client_id="l"><interface_ref client_id="a:0"/><interface_ref client_id="d:0"/>
      <property source_id="a:0" dest_id="d:0" capacity="2000" latency="1"/></link>
    <link client_id="m"><interface_ref client_id="b:0"/><interface_ref client_id="d:1"/></link>"#;

pub const STORAGE: &str = r#"<node client_id="a"><interface client_id="a:0"/>
      <emulab:blockstore name="b" size="10GB" class="local" mountpoint="/local/"/>
      <t:volume name="results" mountpoint="/results" readonly="true"/></node>
    <node client_id="b"><sliver_type name="emulab-blockstore"/><interface client_id="b:0"/>
      <emulab:blockstore name="r" size="5MB" class="remote" mountpoint="/remote"/></node>
    <link client_id="l"><interface_ref client_id="a:0"/><interface_ref client_id="b:0"/></link>"#;

pub const STAND_IN: &str = r#"<node virtual_id="a"/><node virtual_id="b"/>
    <node virtual_id="hub"><node_type type_name="lan" type_slots="1"/></node>
    <link virtual_id="l"><latency>2</latency>
      <interface_ref virtual_node_id="a" virtual_interface_id="0"/>
      <interface_ref virtual_node_id="hub" virtual_interface_id="0"/></link>
    <link virtual_id="m"><interface_ref virtual_node_id="b" virtual_interface_id="0"/>
      <interface_ref virtual_node_id="hub" virtual_interface_id="1"/></link>"#;

const WIRE: Shaping = shaped(None, 0, 0.0);

const fn shaped(capacity_kbit: Option<u64>, latency_us: u64, loss: f64) -> Shaping {
    Shaping {
        capacity_kbit,
        latency_us,
        loss,
    }
}

/// Each member's outbound and inbound shaping, on the only link.
#[track_caller]
fn shaping(text: &str) -> Vec<(Shaping, Shaping)> {
    let [link] = accept(text).topology.links.try_into().unwrap();
    link.members
        .iter()
        .map(|m| (m.outbound, m.inbound))
        .collect()
}

fn lan(properties: &str) -> String {
    pair(&format!("<interface_ref client_id='c:0'/>{properties}")).replace(
        "<link ",
        "<node client_id='c'><interface client_id='c:0'/></node><link ",
    )
}

#[test]
fn a_property_shapes_its_sender_only() {
    let text = pair(
        "<property source_id='b:0' dest_id='a:0' capacity='1000' latency='0.5' packet_loss='0.01'/>
        <property source_id='a:0' dest_id='b:0' capacity='0' latency=''/>",
    );
    assert_eq!(
        shaping(&text),
        [(WIRE, WIRE), (shaped(Some(1000), 500, 0.01), WIRE)]
    );
}

#[test]
fn a_lan_shapes_each_member_both_ways() {
    let text = lan(
        "<property source_id='a:0' dest_id='l' latency='1'/><property source_id='l' dest_id='c:0' latency='2'/>",
    );
    assert_eq!(
        shaping(&text),
        [
            (shaped(None, 1000, 0.0), WIRE),
            (WIRE, WIRE),
            (WIRE, shaped(None, 2000, 0.0))
        ]
    );
    let all = shaping(&lan("<bandwidth>5</bandwidth><latency>3</latency>"));
    assert_eq!(
        all,
        [(shaped(Some(5), 3000, 0.0), shaped(Some(5), 0, 0.0)); 3]
    );
}

#[test]
fn pairwise_shaping_on_a_lan_warns_only_if_it_differs() {
    let pairwise = |second| {
        lan(&format!(
            "<property source_id='a:0' dest_id='b:0' capacity='5'/><property source_id='a:0' dest_id='c:0' capacity='{second}'/>"
        ))
    };
    assert_eq!(accept(&pairwise(5)).warnings, []);
    assert_eq!(
        accept(&pairwise(6)).warnings,
        [Warning::PairwiseShaping { link: "l".into() }]
    );
    assert_eq!(shaping(&pairwise(6))[0].0, shaped(Some(5), 0, 0.0));
}

#[test]
fn impossible_shaping_is_refused() {
    for (part, value) in [
        ("capacity", "fast"),
        ("capacity", "-1"),
        ("latency", "NaN"),
        ("latency", "1e99"),
        ("packet_loss", "5"),
    ] {
        let fault = refuse(&pair(&format!(
            "<property source_id='a:0' dest_id='b:0' {part}='{value}'/>"
        )));
        assert!(
            matches!(fault, Fault::BadValue { name, .. } if name == part),
            "{fault}"
        );
    }
}

#[test]
fn a_delay_node_becomes_a_shaped_link() {
    let text = v3(DELAYED);
    assert_eq!(
        shaping(&text),
        [
            (shaped(Some(1000), 51_000, 0.0), WIRE),
            (shaped(None, 0, 0.5), WIRE)
        ]
    );
    assert_eq!(accept(&text).topology.nodes.len(), 2);
    let lone = accept(&v3(
        "<node client_id='d'><sliver_type name='delay'/></node>",
    ));
    assert_eq!(
        lone.warnings,
        [Warning::DelayNotFolded { node: "d".into() }]
    );
}

#[test]
fn a_stand_in_node_becomes_a_lan() {
    let text = document(Version::V0_1, STAND_IN);
    let two = shaped(None, 2000, 0.0);
    assert_eq!(shaping(&text), [(two, two), (WIRE, WIRE)]);
    assert_eq!(accept(&text).topology.nodes.len(), 2);
}

#[test]
fn blockstores_and_volumes_become_mounts() {
    let topology = accept(&v3(STORAGE)).topology;
    let mount = |path: &str, source| MountSpec {
        path: path.into(),
        source,
    };
    let expected = [
        mount(
            "/local",
            MountSource::Scratch {
                size_mib: 10_240,
                name: Some("b".into()),
            },
        ),
        mount(
            "/results",
            MountSource::Volume {
                name: "results".into(),
                read_only: true,
            },
        ),
        mount(
            "/remote",
            MountSource::Scratch {
                size_mib: 5,
                name: Some("r".into()),
            },
        ),
    ];
    assert_eq!((topology.nodes.len(), topology.links.len()), (1, 0));
    assert_eq!(topology.nodes[0].mounts, expected);
    for path in ["/", "/a/../.."] {
        assert!(matches!(
            refuse(&v3(&STORAGE.replace("/results", path))),
            Fault::BadValue {
                name: "mountpoint",
                ..
            }
        ));
    }
    assert!(matches!(
        refuse(&v3(&STORAGE.replace("/remote", "/local"))),
        Fault::DuplicateMount { .. }
    ));
}

#[test]
fn hubs_and_shared_vlans() {
    for host in ["geni", "protogeni"] {
        let request = accept(&pair(&format!(
            "<emulab:link_attribute key='nomac_learning' value='yep'/>
            <link_shared_vlan xmlns='http://www.{host}.net/resources/rspec/ext/shared-vlan/1' name='mesh'/>"
        )));
        let link = &request.topology.links[0];
        assert_eq!(
            (link.flood, link.shared_vlan.as_deref()),
            (true, Some("mesh"))
        );
        assert_eq!(request.warnings, []);
    }
}

#[test]
fn each_ignored_extension_is_reported_once() {
    let site =
        "<site xmlns='http://www.protogeni.net/resources/rspec/ext/jacks/1' id='undefined'/>";
    let node = |name| {
        format!("<node client_id='{name}' odd='1'>{site}<emulab:routable_control_ip/><odd/></node>")
    };
    let warnings = accept(&v3(&(node("a") + &node("b")))).warnings;
    assert!(matches!(
        warnings[..],
        [
            Warning::Decoration { .. },
            Warning::Unsupported { .. },
            Warning::UnknownElement { .. }
        ]
    ));
    assert_eq!(
        warnings
            .iter()
            .map(Warning::fails_strict)
            .collect::<Vec<_>>(),
        [false, true, true]
    );
}

#[test]
fn an_undeclared_prefix_is_guessed() {
    let request = accept("<rspec><node client_id='a'><emulab:xen ram='64'/></node></rspec>");
    assert_eq!(request.topology.nodes[0].requirements.memory_mib, Some(64));
}

#[test]
fn tesseras_schema_describes_its_extension() {
    let Some(schemas) = Schemas::at(tessera_testing::in_checkout("rspec")) else {
        return;
    };
    let check = |element: &str| {
        schemas.check_against(
            "tessera.xsd",
            &format!("<{element} xmlns='{}'/>", namespaces::TESSERA.uri),
        )
    };
    assert_eq!(
        check("volume name='a' mountpoint='/a' readonly='true'"),
        Ok(())
    );
    assert_eq!(check("slots free='0' total='4'"), Ok(()));
    assert!(check("volume name='a'").is_err());
}
