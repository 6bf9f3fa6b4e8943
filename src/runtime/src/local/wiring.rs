//! What was last done to a node's network, and what a new plan changes of it.
//!
//! Plans are compared with each other and never with the node, so whatever its user has set up
//! by hand is not seen, and not undone.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use tessera_model::ids::SliverId;
use tessera_model::plan::{NodePlan, Route};
use tessera_model::topology::Shaping;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Wiring {
    pub interfaces: BTreeMap<SliverId, Wire>,
    pub routes: BTreeSet<Route>,
    pub forwarding: bool,
    /// The port of `eth0`, if the node has egress. It goes by the id of the node itself.
    #[serde(default)]
    pub uplink: Option<SliverId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wire {
    pub number: u16,
    pub mac: [u8; 6],
    pub link: SliverId,
    pub address: Option<Ipv4Net>,
    pub outbound: Shaping,
    pub inbound: Shaping,
    pub carrier: bool,
}

#[derive(Debug, PartialEq)]
pub enum Change {
    /// The interface is made, in place of any that has its id.
    Plug(Wire),
    Alter {
        from: Wire,
        to: Wire,
    },
}

impl Wiring {
    pub fn of(plan: &NodePlan) -> Self {
        let interfaces = plan.interfaces.iter().map(|it| {
            (
                it.id,
                Wire {
                    number: it.number,
                    mac: it.mac.0,
                    link: it.link,
                    address: it.address,
                    outbound: Shaping::default(),
                    inbound: Shaping::default(),
                    carrier: true,
                },
            )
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

    /// Takes note that a port is gone.
    pub fn forget(&mut self, port: SliverId) {
        self.interfaces.remove(&port);
        self.uplink.take_if(|uplink| *uplink == port);
    }

    /// The wanted interfaces that are not yet as wanted.
    pub fn changes(&self, wanted: &Self) -> BTreeMap<SliverId, Change> {
        let change = |id, to: Wire| match self.interfaces.get(id) {
            Some(&from) if from == to => None,
            Some(&from) if (from.number, from.mac) == (to.number, to.mac) => {
                Some(Change::Alter { from, to })
            }
            _ => Some(Change::Plug(to)),
        };
        let interfaces = wanted.interfaces.iter();
        interfaces
            .filter_map(|(id, to)| Some((*id, change(id, *to)?)))
            .collect()
    }

    /// New routes, and those that the kernel drops along with the way to their gateway.
    pub fn routes_to_add(&self, wanted: &Self) -> Vec<Route> {
        let subnets: Vec<_> = self
            .changes(wanted)
            .values()
            .filter_map(Change::new_address)
            .collect();
        let lost = |route: &Route| subnets.iter().any(|subnet| subnet.contains(&route.via));
        let routes = wanted.routes.iter().copied();
        routes
            .filter(|route| !self.routes.contains(route) || lost(route))
            .collect()
    }
}

impl Wire {
    pub fn name(&self) -> String {
        format!("eth{}", self.number)
    }
}

impl Change {
    pub fn new_address(&self) -> Option<Ipv4Net> {
        match self {
            Self::Plug(wire) => wire.address,
            Self::Alter { from, to } => to.address.filter(|_| from.address != to.address),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wire(number: u16) -> Wire {
        let address = format!("10.10.{number}.1/24").parse().ok();
        Wire {
            number,
            mac: [2, 0, 0, 0, 0, 1],
            link: SliverId(9),
            address,
            outbound: Shaping::default(),
            inbound: Shaping::default(),
            carrier: true,
        }
    }

    fn route(subnet: u16) -> Route {
        Route {
            to: format!("10.20.{subnet}.0/24").parse().unwrap(),
            via: format!("10.10.{subnet}.2").parse().unwrap(),
        }
    }

    fn wiring(wires: &[Wire]) -> Wiring {
        Wiring {
            interfaces: (1..).map(SliverId).zip(wires.iter().copied()).collect(),
            routes: [route(1), route(2)].into(),
            forwarding: false,
            uplink: None,
        }
    }

    #[test]
    fn the_same_plan_changes_nothing() {
        let same = wiring(&[wire(1), wire(2)]);
        assert!(same.changes(&same).is_empty());
        assert_eq!(same.routes_to_add(&same), []);
    }

    #[test]
    fn an_interface_that_is_made_again_gets_back_its_own_routes_only() {
        let (have, want) = (wiring(&[wire(1)]), wiring(&[wire(1), wire(2)]));
        assert_eq!(
            have.changes(&want),
            [(SliverId(2), Change::Plug(wire(2)))].into()
        );
        assert_eq!(have.routes_to_add(&want), [route(2)]);
    }

    #[test]
    fn an_interface_survives_a_move_to_another_link_but_not_a_new_name() {
        let (from, to) = (
            wire(1),
            Wire {
                link: SliverId(8),
                ..wire(1)
            },
        );
        let have = wiring(&[from]);
        assert_eq!(
            have.changes(&wiring(&[to]))[&SliverId(1)],
            Change::Alter { from, to }
        );
        assert_eq!(have.routes_to_add(&wiring(&[to])), []);
        assert_eq!(
            have.changes(&wiring(&[wire(3)]))[&SliverId(1)],
            Change::Plug(wire(3))
        );
    }
}
