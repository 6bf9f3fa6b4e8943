//! Carrying out a change of wiring on a running node.
//!
//! Each step can be repeated, so a change that a crash cut short is simply made again.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsFd;

use ipnet::Ipv4Net;
use libc::{NLM_F_CREATE, NLM_F_REPLACE};
use rustix::io::Errno;
use tessera_guest::protocol::UPLINK_METRIC;
use tessera_model::egress::{GATEWAY, NODE};
use tessera_model::ids::SliverId;
use tessera_model::plan::Route;
use tessera_network::egress::{MAC, MTU};
use tessera_network::fabric::netlink::{Netlink, Request, device_header};
use tessera_network::fabric::{Fabric, Part, named};

use super::wiring::{Change, Wire, Wiring};
use crate::local::error::{Context, Result};
use crate::local::sys;

const LOOPBACK: u32 = 1;
const IFLA_INET6_ADDR_GEN_MODE: u16 = 8;
const IN6_ADDR_GEN_MODE_NONE: u8 = 1;

pub struct Rewiring<'a> {
    pub fabric: &'a Fabric,
    pub large_links: &'a BTreeSet<SliverId>,
    pub node: &'a Netlink,
}

impl Rewiring<'_> {
    pub fn raise_loopback(&self) -> Result<()> {
        self.node
            .run([raise(LOOPBACK)])
            .doing("bring up the loopback interface")
    }

    /// Goes from `have` to `want`. `ports` are all of the node's that may exist.
    pub fn run(
        &self,
        have: &Wiring,
        want: &Wiring,
        ports: &BTreeSet<SliverId>,
    ) -> Result<BTreeSet<SliverId>> {
        let changes = have.changes(want);
        let mut stale = Vec::new();
        for &id in ports {
            let kept = want.interfaces.contains_key(&id)
                && !matches!(changes.get(&id), Some(Change::Plug(_)));
            let is_uplink = have.uplink == Some(id) && want.uplink == Some(id);
            if !kept && !is_uplink {
                stale.extend(Part::PAIRS.map(|part| part.of(id)));
            }
        }
        self.fabric
            .delete_named(stale)
            .doing("remove an interface")?;

        let dropped = have.routes.difference(&want.routes);
        self.node
            .run(dropped.map(delete_route))
            .doing("remove a route")?;
        for (&id, change) in &changes {
            match change {
                Change::Plug(wire) => self.plug(id, wire)?,
                Change::Alter { from, to } => self.alter(id, from, to)?,
            }
        }
        let uplink = want.uplink.filter(|_| have.uplink.is_none());
        if let Some(id) = uplink {
            self.plug_uplink(id).doing("make eth0")?;
        }
        // A user who has taken down an older interface has no use for routes through it.
        let untouched = |route: &Route| {
            let mut older = have.interfaces.values().filter_map(|wire| wire.address);
            older.any(|subnet| subnet.contains(&route.via))
        };
        let add = |route| add_route(route, untouched(route));
        self.node
            .run(have.routes_to_add(want).iter().map(add))
            .doing("add a route")?;
        let made = changes.iter().filter(|it| matches!(it.1, Change::Plug(_)));
        Ok(made.map(|(id, _)| *id).collect())
    }

    fn plug(&self, id: SliverId, wire: &Wire) -> Result<()> {
        let plug = || {
            let namespace = sys::network_namespace_of(self.node.as_fd())?;
            self.fabric
                .plug(id, (&wire.name(), wire.mac), namespace.as_fd())?;
            let index = self.node_end(id)?;
            let quiet = self
                .large_links
                .contains(&wire.link)
                .then(|| no_link_local(index));
            let address = wire.address.map(|address| add_address(index, address));
            self.node
                .run([quiet, address, Some(raise(index))].into_iter().flatten())
        };
        plug().doing(format_args!("make {}", wire.name()))
    }

    /// A default route that the user has made stays ahead of the uplink's.
    fn plug_uplink(&self, id: SliverId) -> io::Result<()> {
        let namespace = sys::network_namespace_of(self.node.as_fd())?;
        self.fabric.plug(id, ("eth0", MAC), namespace.as_fd())?;
        let port = named(libc::RTM_NEWLINK, 0, &Part::Port.of(id), None);
        self.fabric.run([port.u32(libc::IFLA_MTU, MTU)])?;
        let index = self.node_end(id)?;
        let no_arp = libc::IFF_NOARP as u32;
        let header = [0, index, no_arp, no_arp].map(u32::to_ne_bytes).concat();
        let default = Route {
            to: Ipv4Net::default(),
            via: GATEWAY,
        };
        self.node.run([
            Request::new(libc::RTM_NEWLINK, 0, &header)
                .u32(libc::IFLA_MTU, MTU)
                .u32(libc::IFLA_GSO_MAX_SEGS, 1),
            no_link_local(index),
            add_address(index, NODE),
            raise(index),
            add_route(&default, false).u32(libc::RTA_PRIORITY, UPLINK_METRIC),
        ])
    }

    fn alter(&self, id: SliverId, from: &Wire, to: &Wire) -> Result<()> {
        if from.address == to.address {
            return Ok(());
        }
        // The new address comes first: an interface that loses its last one loses its routes.
        let readdress = |index| {
            let add = to.address.map(|address| add_address(index, address));
            let delete = from.address.map(|address| delete_address(index, address));
            self.node.run(add.into_iter().chain(delete))
        };
        let changed = self.node_end(id).and_then(readdress);
        changed.doing(format_args!("change the address of {}", to.name()))
    }

    /// Found through the port, as the user may have renamed it.
    fn node_end(&self, id: SliverId) -> io::Result<u32> {
        Ok(self.fabric.port(id)?.ok_or(Errno::NODEV)?.peer)
    }
}

fn raise(index: u32) -> Request {
    Request::new(libc::RTM_NEWLINK, 0, &device_header(index, Some(true)))
}

fn no_link_local(index: u32) -> Request {
    let ipv6 = |ipv6: Request| ipv6.bytes(IFLA_INET6_ADDR_GEN_MODE, &[IN6_ADDR_GEN_MODE_NONE]);
    Request::new(libc::RTM_NEWLINK, 0, &device_header(index, None))
        .nest(libc::IFLA_AF_SPEC, |families| {
            families.nest(libc::AF_INET6 as u16, ipv6)
        })
        .tolerate(&[Errno::AFNOSUPPORT])
}

fn add_address(index: u32, net: Ipv4Net) -> Request {
    let request = address(libc::RTM_NEWADDR, NLM_F_CREATE | NLM_F_REPLACE, index, net);
    match net.prefix_len() {
        ..31 => request.bytes(libc::IFA_BROADCAST, &net.broadcast().octets()),
        _ => request,
    }
}

fn delete_address(index: u32, net: Ipv4Net) -> Request {
    address(libc::RTM_DELADDR, 0, index, net).tolerate(&[Errno::ADDRNOTAVAIL])
}

fn address(kind: u16, flags: i32, index: u32, net: Ipv4Net) -> Request {
    Request::new(kind, flags, &[libc::AF_INET as u8, net.prefix_len(), 0, 0])
        .raw(&index.to_ne_bytes())
        .bytes(libc::IFA_LOCAL, &net.addr().octets())
        .bytes(libc::IFA_ADDRESS, &net.addr().octets())
}

fn add_route(to: &Route, may_be_unreachable: bool) -> Request {
    let tolerated: &[Errno] = if may_be_unreachable {
        &[Errno::NETUNREACH, Errno::NETDOWN]
    } else {
        &[]
    };
    route(libc::RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, to).tolerate(tolerated)
}

fn delete_route(to: &Route) -> Request {
    route(libc::RTM_DELROUTE, 0, to).tolerate(&[Errno::SRCH])
}

fn route(kind: u16, flags: i32, route: &Route) -> Request {
    Request::new(
        kind,
        flags,
        &[libc::AF_INET as u8, route.to.prefix_len(), 0, 0],
    )
    .raw(&[
        libc::RT_TABLE_MAIN,
        libc::RTPROT_STATIC,
        libc::RT_SCOPE_UNIVERSE,
        libc::RTN_UNICAST,
    ])
    .raw(&[0; 4])
    .bytes(libc::RTA_DST, &route.to.network().octets())
    .bytes(libc::RTA_GATEWAY, &route.via.octets())
}
