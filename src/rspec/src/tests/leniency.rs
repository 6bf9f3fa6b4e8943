//! Mistakes and omissions in published files, and how the parser handles them.

use tessera_model::topology::{Addressing, StartupService};

use super::*;

fn address_of(ip: &str) -> Result<(Addressing, Vec<Warning>), Fault> {
    let text = v3(&format!(
        "<node client_id='a'><interface client_id='i'>{ip}</interface></node>\
         <link client_id='l'><interface_ref client_id='i'/></link>"
    ));
    let request = read(&text, true).map_err(|error| error.fault)?;
    Ok((
        request.topology.nodes[0].interfaces[0].address,
        request.warnings,
    ))
}

fn fixed(text: &str) -> Addressing {
    Addressing::Fixed(text.parse().unwrap())
}

#[test]
fn addresses_in_every_spelling() {
    for ip in [
        "<ip address='10.0.0.9' netmask='255.255.240.0' type=''/>",
        "<ip address=' 10.0.0.09 ' mask='20'/>",
        "<ip address='10.0.0.9' netmask='0xfffff000' type='IPv4'/>",
        "<ip address='10.0.0.9/20'/>",
    ] {
        assert_eq!(address_of(ip), Ok((fixed("10.0.0.9/20"), vec![])), "{ip}");
    }
    assert_eq!(
        address_of("<ip address='10.0.0.9' netmask=''/>"),
        Ok((fixed("10.0.0.9/24"), vec![Warning::MissingNetmask]))
    );
    assert_eq!(
        address_of("<ip address='0.0.0.0' netmask='0.0.0.0'/>"),
        Ok((Addressing::Unnumbered, vec![]))
    );
    assert_eq!(
        address_of("<ip address=''/>"),
        Ok((Addressing::Automatic, vec![]))
    );
    let extra = Warning::ExtraAddress {
        address: "fd00::1".into(),
    };
    assert_eq!(
        address_of("<ip address='fd00::1'/><ip address='10.0.0.9/8'/>"),
        Ok((fixed("10.0.0.9/8"), vec![extra]))
    );
    for (ip, part) in [
        ("<ip address='10.0.0.9' netmask='255.0.255.0'/>", "netmask"),
        ("<ip address='10.0.0.9/33'/>", "netmask"),
        ("<ip address='127.0.0.1'/>", "address"),
    ] {
        assert!(
            matches!(address_of(ip), Err(Fault::BadValue { name, .. }) if name == part),
            "{ip}"
        );
    }
}

#[test]
fn an_address_used_twice_is_kept_and_no_address_is_no_clash() {
    let both = |address: &str| {
        let ip = format!(r#":0"><ip address="{address}"/></interface></node>"#);
        accept(&pair("").replace(r#":0"/></node>"#, &ip)).warnings
    };
    assert_eq!(
        both("10.0.0.1/24"),
        [Warning::DuplicateAddress([10, 0, 0, 1].into())]
    );
    assert_eq!(both("0.0.0.0"), []);
}

#[test]
fn an_address_whose_subnet_holds_no_other_is_pointed_out() {
    let with_prefix = |length: u8| {
        let addressed = |text: String, host: u8| {
            let ip = format!(r#":0"><ip address="10.0.0.{host}/{length}"/></interface></node>"#);
            text.replacen(r#":0"/></node>"#, &ip, 1)
        };
        accept(&[2, 3].into_iter().fold(pair(""), addressed)).warnings
    };
    assert!(matches!(*with_prefix(32), [Warning::LoneAddress { .. }]));
    assert_eq!(with_prefix(31), []);
}

#[test]
fn requirements_keep_the_users_names() {
    let request = accept(&v3(
        r#"<node client_id="Big_One" exclusive="true" component_id="urn:publicid:IDN+far.example+node+pc1">
        <sliver_type name="raw-pc"/><hardware_type name="d430"/>
        <sliver_type name="XOSmall"><disk_image name=" ubuntu"/><emulab:xen cores="2" ram="512" disk="8"/></sliver_type>
        </node><node client_id="bare"/>
        <node client_id="url"><sliver_type name="x"><disk_image url="http://i.example/a"/><emulab:xen disk="0"/></sliver_type></node>"#,
    ));
    let nodes = &request.topology.nodes;
    let expected = Requirements {
        sliver_type: Some("XOSmall".into()),
        hardware_type: Some("d430".into()),
        image: Some("ubuntu".into()),
        component: Some("urn:publicid:IDN+far.example+node+pc1".into()),
        exclusive: true,
        cores: Some(2),
        memory_mib: Some(512),
        disk_mib: Some(8192),
    };
    assert_eq!(
        (&nodes[0].requirements, &nodes[1].requirements),
        (&expected, &Requirements::default())
    );
    assert_eq!(
        (
            nodes[2].requirements.image.as_deref(),
            nodes[2].requirements.disk_mib
        ),
        (Some("http://i.example/a"), None)
    );
    assert_eq!(
        request.warnings,
        [Warning::SeveralSliverTypes {
            node: "Big_One".into()
        }]
    );
}

#[test]
fn archives_come_before_commands_in_both_dialects() {
    let install = |url: &str, path: &str| StartupService::Install {
        url: url.into(),
        path: path.into(),
    };
    let expected = [
        install("http://x.example/a?b=1&c", "/local"),
        install("http://x.example/d.tgz", "/"),
        StartupService::Execute {
            shell: "sh".into(),
            command: "one\ntwo".into(),
        },
    ];
    let modern = v3(
        r#"<node client_id="a"><services><execute command="one&#10;two"/><execute shell="sh" command=""/>
        <install url="http://x.example/a?b=1&amp;c" install_path="/local"/></services>
        <services><install url="http://x.example/d.tgz"/></services></node>"#,
    );
    let is_v0 = document(
        Version::V0_2,
        r#"<node virtual_id="a" startup_command="one&#10;two"
        tarfiles="/local http://x.example/a?b=1&amp;c / http://x.example/d.tgz"/>"#,
    );
    for text in [modern, is_v0] {
        assert_eq!(accept(&text).topology.nodes[0].services, expected);
    }
}

#[test]
fn nodes_need_names_of_their_own() {
    assert_eq!(
        refuse(&v3("<node client_id='a'/><node client_id='A'/>")),
        Fault::DuplicateNode("A".into())
    );
    assert_eq!(refuse(&v3("<node/>")), Fault::Missing("client_id"));
    let bound = accept(&v3(
        "<node component_id='urn:x+node+pc1'/><node client_id='pc1' component_id='pc2'/>",
    ));
    let names: Vec<_> = bound.topology.nodes.iter().map(|node| &node.name).collect();
    assert_eq!(names, ["pc1", "pc1-2"]);
}

#[test]
fn a_repeated_link_is_renamed_and_gets_interfaces_of_its_own() {
    let request = accept(&pair(&format!("</link><link client_id='L'>{PAIR_REFS}")));
    let second = &request.topology.links[1];
    assert_eq!(
        (second.name.as_str(), members(second)),
        ("L-2", vec![("a", "a:0-2"), ("b", "b:0-2")])
    );
    assert!(request.warnings.iter().all(Warning::fails_strict));
    assert_eq!(request.warnings.len(), 3);
}

#[test]
fn a_property_tells_which_interface_was_meant() {
    let request = accept(&v3(&format!(
        "{PAIR}<node client_id='c'><interface client_id='c:0'/><interface client_id='c:1'/></node>
        <link client_id='ca'><interface_ref client_id='c:0'/><interface_ref client_id='a:0'/></link>
        <link client_id='cb'><interface_ref client_id='c:0'/><interface_ref client_id='b:0'/>
        <property source_id='c:1' dest_id='b:0'/></link>"
    )));
    assert_eq!(
        members(&request.topology.links[1]),
        [("c", "c:1"), ("b", "b:0")]
    );
}

#[test]
fn links_take_interfaces_of_one_name_in_turn() {
    let request = accept(&pair("").replace("a:0", "eth").replace("b:0", "eth"));
    assert_eq!(
        members(&request.topology.links[0]),
        [("a", "eth"), ("b", "eth")]
    );
    assert_eq!(
        request.warnings,
        [Warning::DuplicateInterface {
            interface: "eth".into()
        }]
    );
}

#[test]
fn lone_interfaces_and_members_stay_and_empty_links_go() {
    let request = accept(&v3(&format!(
        "{PAIR}<link client_id='one'><interface_ref client_id='a:0'/></link><link client_id='none'/>"
    )));
    assert_eq!(
        request.warnings,
        [Warning::EmptyLink {
            link: "none".into()
        }]
    );
    let topology = addressed(request.topology);
    assert_eq!(topology.links.len(), 1);
    assert_eq!(
        topology.nodes[0].interfaces[0].address,
        fixed("10.10.1.1/24")
    );
    assert_eq!(
        topology.nodes[1].interfaces[0].address,
        Addressing::Automatic
    );
}

#[test]
fn an_undeclared_member_is_refused_unless_its_node_is_known() {
    let typo = Fault::UnknownInterface {
        link: "l".into(),
        interface: "c:0".into(),
    };
    assert_eq!(refuse(&pair("<interface_ref client_id='c:0'/>")), typo);
    let is_v0 = |node: &str| {
        document(Version::V0_1, &format!(
        "<node virtual_id='a'/><link virtual_id='l' link_type='tunnel'>
        <interface_ref virtual_node_id='{node}' virtual_interface_id='v' tunnel_ip='192.168.1.1'/></link>"
    ))
    };
    assert_eq!(
        accept(&is_v0("a")).topology.nodes[0].interfaces[0].address,
        fixed("192.168.1.1/24")
    );
    assert_eq!(
        refuse(&is_v0("z")),
        Fault::UnknownNode {
            link: "l".into(),
            node: "z".into()
        }
    );
}

#[test]
fn a_misnamed_member_means_its_nodes_only_unlinked_interface() {
    let text = pair("").replacen("b:0", "left", 1);
    let request = accept(&text);
    assert_eq!(request.topology, accept(&pair("")).topology);
    assert_eq!(
        request.warnings,
        [Warning::InterfaceMatched {
            old: "left".into(),
            new: "b:0".into()
        }]
    );
    let unclear = text.replace(r#""left"/>"#, r#""left"/><interface client_id="right"/>"#);
    assert!(matches!(refuse(&unclear), Fault::UnknownInterface { .. }));
}

#[test]
fn other_aggregates_nodes_are_left_out_or_adopted() {
    let foreign = PAIR.replace(
        "<node ",
        &format!("<node component_manager_id='{ELSEWHERE}' "),
    );
    let text = v3(&format!(
        "{foreign}<link client_id='l'>{PAIR_REFS}</link><node client_id='unbound'/>
        <node client_id='am' component_manager_id='urn:publicid:IDN+LAB.example+authority+am'/>"
    ));
    let size = |request: &Request| (request.topology.nodes.len(), request.topology.links.len());
    let ours = read(&text, false).unwrap();
    assert_eq!(size(&ours), (2, 0));
    assert_eq!(
        ours.warnings,
        [Warning::LeftOut {
            manager: ELSEWHERE.into()
        }]
    );
    assert_eq!(size(&accept(&text)), (4, 1));
}

#[test]
fn a_link_to_another_aggregate_is_unsupported_unless_adopted() {
    let tunnel = pair("<link_type name='gre-tunnel'/>").replace(
        r#"client_id="b">"#,
        &format!(r#"client_id="b" component_manager_id="{ELSEWHERE}">"#),
    );
    let stitched = pair(&format!(
        "<interface_ref client_id='far:0'/><component_manager name='{}'/><component_manager name='{ELSEWHERE}'/>",
        *AGGREGATE
    ));
    for text in [tunnel, stitched] {
        assert!(read(&text, false).unwrap_err().is_unsupported());
        assert_eq!(
            members(&accept(&text).topology.links[0]),
            [("a", "a:0"), ("b", "b:0")]
        );
    }
}

#[test]
fn a_reference_that_names_no_node_takes_the_first_free_interface() {
    let nodes = ["a", "b", "c"]
        .map(|name| format!("<node virtual_id='{name}'><interface virtual_id='i'/></node>"));
    let ends = ["virtual_node_id='b'", "", ""]
        .map(|node| format!("<interface_ref {node} virtual_interface_id='i'/>"));
    let body = format!(
        "{}<link virtual_id='l'>{}</link>",
        nodes.concat(),
        ends.concat()
    );
    let request = accept(&document(Version::V0_1, &body));
    assert_eq!(
        members(&request.topology.links[0]),
        [("b", "i"), ("a", "i"), ("c", "i")]
    );
}
