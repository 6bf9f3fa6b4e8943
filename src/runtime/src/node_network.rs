//! Describes a node's network to its agent, which configures it under every runtime.

use ipnet::Ipv4Net;
use tessera_guest::protocol::{self, Interface, Network};
use tessera_model::egress::{GATEWAY, NODE};
use tessera_model::plan::{NodePlan, Route};

use crate::error::Result;
use crate::links::LinkTable;

/// The name of the interface that leads to the NAT.
pub const UPLINK: &str = "eth0";
/// Each link-local IPv6 address is announced to every end of the link. On a larger LAN that work
/// would take longer than the rest of a boot, so its interfaces get none.
const MAX_LINK_LOCAL_ENDS: usize = 32;

const _: () = assert!(tessera_guest::network::UPLINK_MTU == tessera_network::egress::MTU);

pub async fn describe(plan: &NodePlan, links: &LinkTable) -> Result<Network> {
    let mut interfaces = Vec::new();
    for it in &plan.interfaces {
        let link_local = links.size(plan.at.slice, it.link).await? <= MAX_LINK_LOCAL_ENDS;
        interfaces.push(interface(it.number, it.address, link_local));
    }
    interfaces.extend(plan.egress.then(uplink));
    Ok(Network {
        interfaces,
        routes: plan.routes.iter().map(route).collect(),
        forwarding: plan.forwarding,
    })
}

pub fn interface_name(number: u16) -> String {
    format!("eth{number}")
}

pub fn interface(number: u16, address: Option<Ipv4Net>, link_local: bool) -> Interface {
    Interface {
        name: interface_name(number),
        address: address.map(subnet),
        link_local,
        gateway: None,
    }
}

pub fn uplink() -> Interface {
    Interface {
        name: UPLINK.to_owned(),
        address: Some(subnet(NODE)),
        link_local: false,
        gateway: Some(GATEWAY.into()),
    }
}

pub fn route(route: &Route) -> protocol::Route {
    protocol::Route {
        to: subnet(route.to.trunc()),
        via: route.via.into(),
    }
}

fn subnet(net: Ipv4Net) -> (u32, u8) {
    (net.addr().into(), net.prefix_len())
}
