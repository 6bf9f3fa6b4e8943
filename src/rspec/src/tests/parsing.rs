//! Encodings, markup, limits and errors.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tessera_model::routing;

use super::*;

#[test]
fn every_encoding_gives_the_same_topology() {
    let clean = v3("\n<node client_id=\"bür€\"/>\n");
    let declared = |label: &str| format!("<?xml version='1.0' encoding='{label}'?>\n{clean}");
    let utf16 =
        |text: String, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let cases: [Vec<u8>; 11] = [
        format!("\u{feff}{clean}").into(),
        format!("\n\n{}", declared("UTF-8")).into(),
        format!("<!-- first -->{clean}\x1a")
            .replace('\n', "\r\n")
            .into(),
        declared("UTF-16").into(),
        utf16(format!("\u{feff}{}", declared("UTF-16")), u16::to_le_bytes),
        utf16(format!("\u{feff}{clean}"), u16::to_be_bytes),
        utf16(declared("UTF-16"), u16::to_le_bytes),
        utf16(declared("UTF-16"), u16::to_be_bytes),
        encoding_rs::ISO_8859_15
            .encode(&declared("ISO-8859-15"))
            .0
            .into(),
        encoding_rs::WINDOWS_1252.encode(&clean).0.into(),
        clean.replace('ü', "&#xfc;").into(),
    ];
    for (index, bytes) in cases.iter().enumerate() {
        assert_eq!(
            accept(&decode(bytes).unwrap()),
            accept(&clean),
            "case {index}"
        );
    }
    assert_eq!(accept(&format!("\u{feff}{clean}")), accept(&clean));
}

#[test]
fn undecodable_bytes_are_refused() {
    let unknown = decode(b"<?xml version='1.0' encoding='runes'?>\xff").unwrap_err();
    assert_eq!(unknown.fault, Fault::UnknownEncoding("runes".into()));
    let damaged = decode(b"\xef\xbb\xbf<a>\n \xff").unwrap_err();
    assert_eq!(
        (damaged.line, damaged.column, damaged.fault),
        (2, 2, Fault::BadBytes("UTF-8"))
    );
}

#[test]
fn namespaces_prefixes_and_case_do_not_matter() {
    let clean = pair("");
    let namespace = format!(r#" xmlns="{}""#, Version::V3.namespace());
    let prefixed = clean
        .replace('<', "<r:")
        .replace("<r:/", "</r:")
        .replace("xmlns=", "xmlns:r=");
    for text in [
        clean.replace("http://www.geni", "https://geni"),
        clean.replace(&namespace, ""),
        clean.replace(r#" type="request""#, ""),
        clean.replace("node", "Node").replace("request", "REQUEST"),
        clean
            .replace("<rspec xmlns=", "<r:rspec xmlns:r=")
            .replace("</rspec", "</r:rspec"),
        prefixed,
    ] {
        let request = accept(&text);
        assert_eq!(
            (request.version, request.topology),
            (Version::V3, accept(&clean).topology),
            "{text}"
        );
    }
    let is_v0 = accept(r#"<rspec><node virtual_id="a"/></rspec>"#);
    assert_eq!(is_v0.warnings, [Warning::GuessedVersion(Version::V0_1)]);
}

#[test]
fn versions_go_by_any_of_their_names() {
    for (text, version) in [
        ("0.1", Version::V0_1),
        ("PG 0.2", Version::V0_2),
        ("PG 2", Version::V2),
        ("GENI 3", Version::V3),
    ] {
        assert_eq!(text.parse(), Ok(version));
        assert_eq!(accept(&document(version, "")).version, version);
    }
    assert!("4".parse::<Version>().is_err());
}

#[test]
fn an_error_gives_the_place_and_the_fix() {
    let text = v3(
        "\n<node client_id='é'><interface client_id='i'><ip address='10.0.0.256'/></interface></node>\
         <link client_id='l'><interface_ref client_id='i'/></link>",
    );
    assert_eq!(
        read(&text, true).unwrap_err().to_string(),
        "line 2, column 46, in <ip>: address cannot be \"10.0.0.256\": write a host's IPv4 address, such as 10.0.0.1"
    );
}

#[test]
fn broken_markup_is_refused() {
    for text in [
        "",
        "words",
        "<rspec>",
        "<rspec><rspec>",
        "<rspec></node>",
        "<rspec a=b/>",
        "<rspec a='1' a='2'/>",
        "<rspec/><rspec/>",
        "<rspec>&bomb;</rspec>",
        "<rspec a='&#1;'/>",
        "<rspec>\0</rspec>",
        "<rspec><1/></rspec>",
    ] {
        assert!(read(text, true).unwrap_err().is_malformed(), "{text}");
    }
    assert_eq!(
        refuse("<!DOCTYPE rspec [<!ENTITY a 'b'>]><rspec/>"),
        Fault::Doctype
    );
    assert_eq!(refuse("<html/>"), Fault::NotAnRspec);
    assert_eq!(
        refuse("<rspec type='advertisement'/>"),
        Fault::Advertisement
    );
}

#[test]
fn limits_hold() {
    let attributes: String = (0..65).map(|n| format!(" a{n}=''")).collect();
    for (body, what, limit) in [
        ("<a>".repeat(32), "levels of nesting", 32),
        (" ".repeat(8 << 20), "bytes", 8 << 20),
        ("<a/>".repeat(200_000), "elements", 200_000),
        (format!("<a{attributes}/>"), "attributes on an element", 64),
        ("<node/>".repeat(5_001), "nodes", 5_000),
        ("<link/>".repeat(10_001), "links", 10_000),
        (
            format!(
                "<node client_id='a'>{}</node>",
                "<interface/>".repeat(1_025)
            ),
            "interfaces on a node",
            1_024,
        ),
    ] {
        assert_eq!(refuse(&v3(&body)), Fault::TooMany { what, limit });
    }
}

#[test]
fn a_requests_expiry_counts_and_a_manifests_does_not() {
    let expires = |attributes: &str| accept(&format!("<rspec {attributes}/>")).expires;
    let time = time::parse("2031-04-05T06:07:08Z").ok();
    assert_eq!(expires("expires='2031-04-05T06:07:08Z'"), time);
    assert_eq!(expires("valid_until='20310405T06:07:08'"), time);
    assert_eq!(
        expires("expires='2031-04-05T06:07:08Z' type='manifest'"),
        None
    );
    assert_eq!(expires("expires='soon'"), None);
}

/// Values that keep a document well formed, so that mutations reach the rules behind the parser.
const VALUES: [&str; 14] = [
    "",
    "a",
    "A",
    "b:0",
    "d:0",
    "l",
    "delay",
    "lan",
    "emulab-blockstore",
    "0.0.0.0",
    "255.255.255.254",
    "1e308",
    "é\u{10ffff}",
    ELSEWHERE,
];

fn mutate(text: &str, edits: &[(u8, usize, usize)]) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    for &(kind, place, choice) in edits {
        let mut pieces: Vec<&[u8]> = bytes.split(|&byte| byte == b'"').collect();
        let count = pieces.len();
        bytes = match kind {
            0 => {
                let mut bytes = bytes.clone();
                bytes.insert(place % (bytes.len() + 1), choice as u8);
                bytes
            }
            1..8 => {
                pieces[(place | 1) % count] = VALUES[choice % VALUES.len()].as_bytes();
                pieces.join(&b'"')
            }
            _ => {
                pieces[(place | 1) % count] = pieces[(choice | 1) % count];
                pieces.join(&b'"')
            }
        };
    }
    bytes
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_mutated_request_is_refused_or_gives_a_sound_topology(
        seed in 0..5usize,
        adopt: bool,
        edits in prop::collection::vec((0..16u8, 0..10_000usize, 0..10_000usize), 1..4),
    ) {
        let seeds = [
            example("routing").unwrap().to_owned(),
            example("bottleneck").unwrap().to_owned(),
            v3(extensions::DELAYED),
            v3(extensions::STORAGE),
            document(Version::V0_1, extensions::STAND_IN),
        ];
        let Ok(text) = decode(&mutate(&seeds[seed], &edits)) else { return Ok(()) };
        let Ok(Request { mut topology, .. }) = read(&text, adopt) else { return Ok(()) };
        let mut free = topology.interfaces();
        for member in topology.links.iter().flat_map(|link| &link.members) {
            prop_assert!(free.remove(&member.end()).is_some(), "{member:?} in {text}");
        }
        if addressing::assign(&mut topology, &Topology::default()).is_ok() {
            prop_assert_eq!(routing::compute(&topology).len(), topology.nodes.len());
            for version in Version::ALL {
                let manifest = manifest(version, &showing(&topology, &[&text], adopt));
                prop_assert!(xml::read(&manifest).is_ok(), "{manifest}");
            }
        }
    }
}
