//! Carrying out a change of wiring on a running node.
//!
//! Each step can be repeated, so a change that a crash cut short is simply made again.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::AsFd;
use std::thread::sleep;
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;
use libc::{NLM_F_CREATE, NLM_F_REPLACE};
use rustix::io::Errno;
use tessera_guest::protocol::UPLINK_METRIC;
use tessera_model::egress::{GATEWAY, NODE};
use tessera_model::ids::SliverId;
use tessera_model::plan::Route;
use tessera_network::egress::{MAC, MTU};
use tessera_network::fabric::netlink::{Device, Netlink, Request, device_header};
use tessera_network::fabric::{Bridge, Fabric, Part, Relay, Shaper, attach, named};

use super::wiring::{Change, Wire, Wiring};
use crate::local::error::{Context, Result};
use crate::local::sys;

const LOOPBACK: u32 = 1;
const IFLA_INET6_ADDR_GEN_MODE: u16 = 8;
const IN6_ADDR_GEN_MODE_NONE: u8 = 1;
const CARRIER_WITHIN: Duration = Duration::from_secs(10);

pub struct Rewiring<'a> {
    pub fabric: &'a Fabric,
    pub relay: &'a Relay,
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
        links: &BTreeMap<SliverId, Bridge>,
    ) -> Result<()> {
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
            let (Change::Plug(wire) | Change::Alter { to: wire, .. }) = change;
            let link = links
                .get(&wire.link)
                .ok_or(io::ErrorKind::NotFound)
                .doing("find a link")?;
            match change {
                Change::Plug(wire) => self.plug(id, wire, *link)?,
                Change::Alter { from, to } => self.alter(id, from, to, *link)?,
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
        self.await_carrier(
            want.with_carrier()
                .filter(|id| changes.contains_key(id) || uplink == Some(*id)),
        )
    }

    /// The kernel acts on a new carrier up to a second late, and drops frames until it has.
    /// Recent kernels catch up when asked about the device, so there the first look succeeds.
    pub fn await_carrier(&self, ports: impl IntoIterator<Item = SliverId>) -> Result<()> {
        let deadline = Instant::now() + CARRIER_WITHIN;
        for id in ports {
            while self.carrier_is_pending(id).doing("look at an interface")? {
                if Instant::now() > deadline {
                    return Err(io::ErrorKind::TimedOut).doing("get carrier on an interface");
                }
                sleep(Duration::from_millis(1));
            }
        }
        Ok(())
    }

    fn carrier_is_pending(&self, id: SliverId) -> io::Result<bool> {
        let Some(port) = self.fabric.port(id)? else {
            return Ok(false);
        };
        let ask = Request::new(libc::RTM_GETLINK, 0, &device_header(port.peer, None));
        let end = self.node.devices(ask)?.pop();
        let Some(end) = end.filter(|end| end.up) else {
            return Ok(false);
        };
        let mut pending = !end.operational || !port.operational;
        if self.fabric.device(&Part::Outer.of(id))?.is_some() {
            for part in Part::ALL {
                let device = self.fabric.device(&part.of(id))?;
                pending |= device.is_some_and(|device| !device.operational);
            }
        }
        Ok(pending)
    }

    fn plug(&self, id: SliverId, wire: &Wire, record: Bridge) -> Result<()> {
        let bridge = self.bridge(wire.link, record)?;
        let plug = || {
            let namespace = sys::network_namespace_of(self.node.as_fd())?;
            self.fabric
                .plug(id, (&wire.name(), wire.mac), namespace.as_fd())?;
            if wire.is_shaped() {
                self.shaper(id)
                    .join(wire.outbound, wire.inbound, bridge.index)?;
            }
            if !wire.carrier {
                self.fabric.set_carrier([id], false)?;
            }
            let index = self.node_end(id)?;
            let quiet =
                (record.members > Bridge::MAX_LINK_LOCAL_MEMBERS).then(|| no_link_local(index));
            let address = wire.address.map(|address| add_address(index, address));
            self.node
                .run([quiet, address, Some(raise(index))].into_iter().flatten())?;
            if wire.is_shaped() {
                return Ok(());
            }
            // A bridge goes through all its ports whenever the carrier of one changes. So the
            // port joins last, after a look that has the kernel act on its carrier.
            self.fabric.port(id)?;
            self.fabric.run(attach(&Part::Port.of(id), bridge.index))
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

    fn alter(&self, id: SliverId, from: &Wire, to: &Wire, record: Bridge) -> Result<()> {
        if (from.link, from.outbound, from.inbound) != (to.link, to.outbound, to.inbound) {
            let joined =
                self.shaper(id)
                    .join(to.outbound, to.inbound, self.bridge(to.link, record)?.index);
            joined.doing(format_args!("change the link of {}", to.name()))?;
        }
        let carrier = self.fabric.set_carrier([id], to.carrier);
        carrier.doing(format_args!("set the carrier of {}", to.name()))?;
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

    fn shaper(&self, interface: SliverId) -> Shaper<'_> {
        Shaper {
            fabric: self.fabric,
            relay: self.relay,
            interface,
        }
    }

    /// A link's bridge, made again if it went with an earlier fabric.
    fn bridge(&self, link: SliverId, record: Bridge) -> Result<Device> {
        let find = || {
            if let Some(bridge) = self.fabric.bridge(link)? {
                return io::Result::Ok(bridge);
            }
            self.fabric.set_bridge(link, record.flood)?;
            Ok(self.fabric.bridge(link)?.ok_or(Errno::NODEV)?)
        };
        find().doing("make a link's bridge")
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
