//! An interface's device and MAC address, and values that it cannot have.

use super::*;

/// Two linked nodes, whose first interface has `attributes`.
fn asking(attributes: &str) -> String {
    pair("").replacen(
        r#"client_id="a:0""#,
        &format!("client_id='a:0' {attributes}"),
        1,
    )
}

fn pins(request: &Request) -> (Option<u16>, Option<Mac>) {
    let interface = &request.topology.nodes[0].interfaces[0];
    (interface.number, interface.mac)
}

const MAC: Mac = Mac([0x02, 0xaa, 0, 0, 0, 0x0b]);

#[test]
fn a_device_and_a_mac_are_read_in_every_spelling() {
    for (device, mac) in [
        ("eth2", "02aa0000000b"),
        ("pc1:eth2", "02:AA:00:00:00:0B"),
        ("pc1//eth2", "02-aa-00-00-00-0b"),
        (
            "urn:publicid:IDN+far.example+interface+pc1:eth2",
            "02aa.0000.000b",
        ),
    ] {
        let request = accept(&asking(&format!(
            "component_id='{device}' mac_address='{mac}'"
        )));
        assert_eq!(pins(&request), (Some(2), Some(MAC)));
        assert_eq!(request.warnings, []);
    }
    let body = "<node virtual_id='a'/><link virtual_id='l'><interface_ref virtual_node_id='a' \
        virtual_interface_id='x' component_interface_id='eth2' MAC='02aa0000000b'/></link>";
    assert_eq!(
        pins(&accept(&document(Version::V0_1, body))),
        (Some(2), Some(MAC))
    );
}

#[test]
fn a_device_or_a_mac_that_cannot_be_given_is_reported() {
    for (attribute, values) in [
        ("component_id", ["eth0", "ens3", "eth", "eth65536"]),
        (
            "mac_address",
            ["01:00:5e:00:00:01", "000000000000", "02aa", "+2aa0000000b"],
        ),
    ] {
        for value in values {
            let request = accept(&asking(&format!("{attribute}='{value}'")));
            assert_eq!(pins(&request), (None, None));
            let [warning] = &request.warnings[..] else {
                panic!("{:?}", request.warnings)
            };
            assert!(!warning.fails_strict() && warning.to_string().contains(value));
        }
    }
    let unwired = v3("<node client_id='a'><interface client_id='x' component_id='eth0'/></node>");
    assert_eq!(accept(&unwired).warnings, []);
}

#[test]
fn a_device_that_is_asked_for_twice_is_reported() {
    let both = "component_id='eth1' mac_address='02aa0000000b'";
    let request = accept(&v3(&format!(
        "<node client_id='a'><interface client_id='a:0' {both}/><interface client_id='b:0' {both}/>\
         </node><link client_id='l'>{PAIR_REFS}</link>"
    )));
    let numbers = request.topology.nodes[0]
        .interfaces
        .iter()
        .map(|it| it.number);
    assert_eq!(numbers.collect::<Vec<_>>(), [Some(1), None]);
    assert!(matches!(request.warnings[..], [Warning::Device { .. }]));
}

#[test]
fn an_impossible_address_is_refused_only_on_a_link() {
    for ip in ["address='radio-net'", "address='10.0.0.1' netmask='wide'"] {
        let node =
            format!("<node client_id='a'><interface client_id='x'><ip {ip}/></interface></node>");
        let warnings = accept(&v3(&node)).warnings;
        assert!(matches!(warnings[..], [Warning::UnusedAddress { .. }]));
        let link = "<link client_id='l'><interface_ref client_id='x'/></link>";
        assert!(matches!(
            refuse(&v3(&(node + link))),
            Fault::BadValue { .. }
        ));
    }
}

#[test]
fn a_capacity_that_could_mean_bytes_is_reported() {
    for (capacity, count) in [
        ("10MB", 1),
        ("10mb", 1),
        ("10MBps", 1),
        ("10Mbps", 0),
        ("10000", 0),
    ] {
        let request = accept(&pair(&format!("<property capacity='{capacity}'/>")));
        let shaping = request.topology.links[0].members[0].outbound;
        assert_eq!(shaping.capacity_kbit, Some(10_000));
        assert_eq!(request.warnings.len(), count, "{capacity}");
    }
}
