//! What the server and a switch say to each other.
//!
//! A connection carries one [`Order`] and its answer, a `Result` whose error is text, each as a
//! line of JSON. A switch may be older than the server, so a new field needs a default.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tessera_model::ids::SliverId;
use tessera_network::fabric::{BridgeConfig, PortConfig};

/// The switch's interface on the engine's network.
pub const TRUNK: &str = "eth0";
/// The variable that tells a switch its site, as hex digits.
pub const SITE: &str = "TESSERA_SITE";

/// A port has its interface's id, or for a way out its node's. Each order can be given again.
#[derive(Serialize, Deserialize)]
pub enum Order {
    /// Answered with a [`Survey`].
    Survey(Vec<SliverId>),
    Join(Vec<PortConfig>),
    /// Gives carrier to a node's way out, and is answered with the port's index.
    Raise(SliverId),
    /// Takes carrier from these ports, until they are joined again.
    Cut(Vec<SliverId>),
    /// Deletes these ports, and so their other ends too.
    Remove(Vec<SliverId>),
    /// Changes a link, if it has a port here.
    Change(BridgeConfig),
    /// What the link's ports here send follows the answer, as a pcap file.
    Tap(SliverId),
    /// The frames of every way out follow the answer, both ways, as [`super::frames`] has them.
    Uplinks,
}

#[derive(Serialize, Deserialize)]
pub struct Survey {
    /// The largest packet that reaches other switches, if there is a way to them.
    pub mtu: Option<u32>,
    /// The ports that exist, each with a word that changes when it is made again.
    pub ports: BTreeMap<SliverId, String>,
}
