//! The part of a node's record that says what its network was last given.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use tessera_model::ids::SliverId;
use tessera_model::plan::{NodePlan, Route};
use tessera_model::topology::Shaping;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Wiring {
    pub interfaces: BTreeMap<SliverId, Interface>,
    pub routes: BTreeSet<Route>,
    pub forwarding: bool,
    /// The port of `eth0`, if the node has egress. It has the id of the node itself.
    #[serde(default)]
    pub uplink: Option<SliverId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Interface {
    pub number: u16,
    pub mac: [u8; 6],
    pub link: SliverId,
    pub address: Option<Ipv4Net>,
    #[serde(flatten, skip_deserializing)]
    unused: UnusedFields,
}

/// The first release kept a link's settings here, and cannot read a record without them. With these
/// values it would shape the interface again as its plan says.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
struct UnusedFields {
    outbound: Shaping,
    inbound: Shaping,
    carrier: bool,
}

impl Default for UnusedFields {
    fn default() -> Self {
        Self {
            outbound: Shaping::default(),
            inbound: Shaping::default(),
            carrier: true,
        }
    }
}

impl Wiring {
    pub fn of(plan: &NodePlan) -> Self {
        let interfaces = plan.interfaces.iter().map(|it| {
            let interface = Interface {
                number: it.number,
                mac: it.mac.0,
                link: it.link,
                address: it.address,
                unused: UnusedFields::default(),
            };
            (it.id, interface)
        });
        Self {
            interfaces: interfaces.collect(),
            routes: plan.routes.iter().copied().collect(),
            forwarding: plan.forwarding,
            uplink: plan.egress.then_some(plan.at.node),
        }
    }

    pub fn ports(&self) -> BTreeSet<SliverId> {
        self.interfaces.keys().copied().chain(self.uplink).collect()
    }

    /// Records that a port is gone.
    pub fn forget(&mut self, port: SliverId) {
        self.interfaces.remove(&port);
        self.uplink.take_if(|uplink| *uplink == port);
    }

    /// The ports whose devices serve `wanted` as they are. The others must be deleted or made.
    pub fn reusable_ports(&self, wanted: &Self) -> BTreeSet<SliverId> {
        let device = |it: &Interface| (it.number, it.mac);
        let same = (self.interfaces.iter())
            .filter(|(id, had)| wanted.interfaces.get(id).map(device) == Some(device(had)));
        let uplink = self.uplink.filter(|_| self.uplink == wanted.uplink);
        same.map(|(id, _)| *id).chain(uplink).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wiring(number: u16, link: u64, address: &str) -> Wiring {
        let interface = Interface {
            number,
            mac: [2, 0, 0, 0, 0, 1],
            link: SliverId(link),
            address: address.parse().ok(),
            unused: UnusedFields::default(),
        };
        Wiring {
            interfaces: [(SliverId(1), interface)].into(),
            ..Wiring::default()
        }
    }

    #[test]
    fn a_device_survives_a_new_link_or_address_but_not_a_new_name() {
        let had = wiring(1, 9, "10.10.1.1/24");
        assert_eq!(
            had.reusable_ports(&wiring(1, 8, "10.10.2.1/24")),
            had.ports()
        );
        assert_eq!(had.reusable_ports(&wiring(3, 9, "10.10.1.1/24")), [].into());
        assert_eq!(had.reusable_ports(&Wiring::default()), [].into());
    }
}
