//! The protocol between the server and a switch.
//!
//! A connection carries one [`SwitchRequest`] and its reply, a `Result` whose error is text, each
//! as a line of JSON. A switch may be older than the server, which therefore asks for its
//! [`Capabilities`] first.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tessera_model::ids::SliverId;
use tessera_network::capabilities::Capabilities;
use tessera_network::fabric::{BridgeConfig, PortConfig};

/// The switch's interface on the engine's network.
pub const UNDERLAY: &str = "eth0";
/// The variable that tells a switch its site, as hex digits.
pub const SITE: &str = "TESSERA_SITE";

/// What a switch of the first release understands.
#[rustfmt::skip]
const BASE_CAPABILITIES: &[&str] = &[
    "Survey", "Raise", "Cut", "Remove", "Tap", "Uplinks",
    "Change", "Change.id", "Change.flood", "Change.shared_vlan",
    "Join", "Join.port", "Join.carrier",
    "Join.link", "Join.link.id", "Join.link.flood", "Join.link.shared_vlan",
    "Join.outbound", "Join.outbound.capacity_kbit", "Join.outbound.latency_us", "Join.outbound.loss",
    "Join.inbound", "Join.inbound.capacity_kbit", "Join.inbound.latency_us", "Join.inbound.loss",
];
/// What a switch of this version understands beyond those.
const ADDED_CAPABILITIES: &[&str] = &["Capabilities", "AnswerProbes", "Probe"];

/// A port has its interface's id, and an uplink's port has its node's. Every request is idempotent.
#[derive(Serialize, Deserialize)]
pub enum SwitchRequest {
    /// Answered with the switch's [`Capabilities`]. A switch of the first release refuses it.
    Capabilities,
    /// Answered with a [`PortList`].
    #[serde(rename = "Survey")]
    ListPorts(Vec<SliverId>),
    #[serde(rename = "Join")]
    ConfigurePorts(Vec<PortConfig>),
    /// Gives carrier to a node's uplink, and is answered with the port's index.
    #[serde(rename = "Raise")]
    EnableUplink(SliverId),
    /// Takes carrier from these ports, until they are configured again.
    #[serde(rename = "Cut")]
    DisablePorts(Vec<SliverId>),
    /// Deletes these ports, and so their other ends too.
    #[serde(rename = "Remove")]
    RemovePorts(Vec<SliverId>),
    /// Changes a link, if it has a port here. Only a server of the first release sends it.
    #[serde(rename = "Change")]
    ChangeLink(BridgeConfig),
    /// The reply is followed by a pcap file of what the link's ports on this switch send.
    #[serde(rename = "Tap")]
    Capture(SliverId),
    /// After the reply, the connection carries every uplink's frames both ways: see
    /// [`super::frames`].
    Uplinks,
    /// After the reply, the switch answers other switches' probes under this name, until the
    /// connection is closed.
    AnswerProbes(String),
    /// Probes the switches that answer under these names, and is answered with a [`ProbeReport`].
    Probe(BTreeSet<String>),
}

#[derive(Serialize, Deserialize)]
pub struct ProbeReport {
    /// The nodes' MTU, which sets the size of a large probe.
    pub mtu: u32,
    /// The switches that answered any probe.
    pub answered: BTreeSet<String>,
    /// The switches that answered a large probe.
    pub answered_large: BTreeSet<String>,
}

#[derive(Serialize, Deserialize)]
pub struct PortList {
    /// The largest packet that reaches other switches. `None` if the switch is on no network.
    pub mtu: Option<u32>,
    /// The ports that exist, each with a generation that changes when the port is made again.
    pub ports: BTreeMap<SliverId, String>,
}

/// The capabilities of this version's switch.
pub fn own_capabilities() -> Capabilities {
    Capabilities::new(&[BASE_CAPABILITIES, ADDED_CAPABILITIES].concat())
}

/// Reads a switch's reply to the request for its capabilities.
pub fn announced_capabilities(reply: &str) -> serde_json::Result<Capabilities> {
    let announced: Result<Option<_>, String> = serde_json::from_str(reply)?;
    Ok((announced.ok().flatten()).unwrap_or_else(|| Capabilities::new(BASE_CAPABILITIES)))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::golden::assert_format;

    /// Every request, as the first release sends it.
    const RELEASED: [&str; 8] = [
        r#"{"Survey":[3]}"#,
        concat!(
            r#"{"Join":[{"port":3,"link":{"id":4,"flood":false,"shared_vlan":null},"#,
            r#""outbound":{"capacity_kbit":1000,"latency_us":500,"loss":0.25},"#,
            r#""inbound":{"capacity_kbit":null,"latency_us":0,"loss":0.0},"carrier":true}]}"#,
        ),
        r#"{"Raise":2}"#,
        r#"{"Cut":[3]}"#,
        r#"{"Remove":[3]}"#,
        r#"{"Change":{"id":4,"flood":true,"shared_vlan":"campus"}}"#,
        r#"{"Tap":4}"#,
        r#""Uplinks""#,
    ];
    const RELEASED_REFUSAL: &str = concat!(
        r#"{"Err":"unknown variant `Capabilities`, expected one of `Survey`, `Join`, `Raise`, "#,
        r#"`Cut`, `Remove`, `Change`, `Tap`, `Uplinks` at line 1 column 14"}"#,
    );

    #[test]
    fn the_released_bytes_pass_in_both_directions() {
        let released = announced_capabilities(RELEASED_REFUSAL).unwrap();
        for bytes in RELEASED {
            let request: SwitchRequest = own_capabilities().decode(bytes).unwrap();
            assert_eq!(
                released.encode(&request, "", "").unwrap(),
                format!("{bytes}\n")
            );
        }
        assert_format::<PortList>(json!({"mtu": 1430, "ports": {"3": "a1"}}));
    }

    #[test]
    fn a_field_that_a_switch_would_ignore_is_refused_by_name_at_both_ends() {
        let newer = json!({"Join": [{"port": 3, "outbound": {"jitter_us": 5}}]});
        let released = announced_capabilities(RELEASED_REFUSAL).unwrap();
        let by_server = released.encode(&newer, "", "").err();
        let by_switch = own_capabilities()
            .decode::<SwitchRequest>(&newer.to_string())
            .err();
        for refusal in [by_server, by_switch].map(|it| it.unwrap().to_string()) {
            assert!(refusal.contains("\"Join.outbound.jitter_us\""), "{refusal}");
        }
    }

    #[test]
    fn a_switch_announces_its_own_set() {
        let reply = json!({"Ok": own_capabilities()}).to_string();
        assert_eq!(announced_capabilities(&reply).unwrap(), own_capabilities());
    }
}
