//! The settings of a bridge and of a port. The LXD driver sends these to its switches as JSON.

use serde::{Deserialize, Serialize};
use tessera_model::ids::SliverId;
use tessera_model::topology::Shaping;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BridgeConfig {
    /// The id of the link.
    pub id: SliverId,
    pub flood: bool,
    pub shared_vlan: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PortConfig {
    /// The id of the interface.
    #[serde(rename = "port")]
    pub id: SliverId,
    pub link: BridgeConfig,
    pub outbound: Shaping,
    pub inbound: Shaping,
    pub carrier: bool,
}

impl PortConfig {
    pub fn is_shaped(&self) -> bool {
        [self.outbound, self.inbound] != [Shaping::default(); 2]
    }
}
