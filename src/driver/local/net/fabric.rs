//! The network namespace that holds every bridge and port, so that the host's holds none.
//!
//! Devices are named after their slivers, so the kernel itself says what exists.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use libc::{IFLA_GROUP, IFLA_IFNAME, IFLA_INFO_DATA, IFLA_INFO_KIND, IFLA_LINKINFO, IFLA_MASTER};
use libc::{NLM_F_CREATE, NLM_F_EXCL, RTM_DELLINK, RTM_GETLINK, RTM_NEWLINK};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::netlink::{Device, Netlink, Request, device_header};
use super::wiring::Wire;
use crate::model::ids::SliverId;

const IFLA_BR_AGEING_TIME: u16 = 4;
const IFLA_BR_MCAST_SNOOPING: u16 = 23;
const IFLA_BRPORT_GROUP_FWD_MASK: u16 = 31;
const VETH_INFO_PEER: u16 = 1;

/// Every link-local group address but that of pause frames, which no bridge may forward.
const FORWARDED_GROUPS: u16 = 0xfffd;
/// Five minutes, in the hundredths of a second that the kernel takes.
const AGEING: u32 = 30_000;
/// Ports take jumbo frames, so that a node's own MTU is the only one that counts.
const PORT_MTU: u32 = 9216;
/// The device group of what is about to be deleted.
const DOOMED: u32 = 1;

/// A link's record: enough to make its bridge again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bridge {
    pub flood: bool,
    pub members: usize,
}

impl Bridge {
    pub const MAX_PORTS: usize = 1023;
}

pub struct Fabric {
    netlink: Netlink,
    /// Deleting waits for the kernel's readers, and must not hold up other requests meanwhile.
    sweeper: Netlink,
}

impl Fabric {
    /// Takes two sockets of the fabric, and finishes any deletion that a crash cut short.
    pub fn new([netlink, sweeper]: [OwnedFd; 2]) -> io::Result<Self> {
        let fabric = Self {
            netlink: Netlink::new(netlink),
            sweeper: Netlink::new(sweeper),
        };
        fabric.sweep()?;
        Ok(fabric)
    }

    /// Makes or changes a link's bridge. It runs no spanning tree, so it passes that of the nodes.
    pub fn set_bridge(&self, link: SliverId, bridge: Bridge) -> io::Result<()> {
        let ageing = if bridge.flood { 0 } else { AGEING };
        let request = named(RTM_NEWLINK, NLM_F_CREATE, &bridge_name(link), Some(true));
        self.netlink.run([request.nest(IFLA_LINKINFO, |info| {
            info.text(IFLA_INFO_KIND, "bridge")
                .nest(IFLA_INFO_DATA, |data| {
                    data.u32(IFLA_BR_AGEING_TIME, ageing)
                        .bytes(IFLA_BR_MCAST_SNOOPING, &[0])
                })
        })])
    }

    pub fn bridge(&self, link: SliverId) -> io::Result<Option<Device>> {
        self.device(&bridge_name(link))
    }

    pub fn port(&self, interface: SliverId) -> io::Result<Option<Device>> {
        self.device(&port_name(interface))
    }

    /// Makes an interface in `namespace`, still down, with its port on `bridge`.
    pub fn plug(
        &self,
        id: SliverId,
        wire: &Wire,
        bridge: Device,
        namespace: BorrowedFd,
    ) -> io::Result<()> {
        // Left to itself, veth makes a queue for each CPU and then waits to take them away.
        let one_queue = |end: Request| {
            end.u32(libc::IFLA_NUM_TX_QUEUES, 1)
                .u32(libc::IFLA_NUM_RX_QUEUES, 1)
        };
        let node_end = |peer: Request| {
            one_queue(peer.raw(&device_header(0, None)))
                .text(IFLA_IFNAME, &wire.name())
                .bytes(libc::IFLA_ADDRESS, &wire.mac)
                .u32(libc::IFLA_NET_NS_FD, namespace.as_raw_fd() as u32)
        };
        let pair = one_queue(named(
            RTM_NEWLINK,
            NLM_F_CREATE | NLM_F_EXCL,
            &port_name(id),
            Some(true),
        ))
        .u32(libc::IFLA_MTU, PORT_MTU)
        .u32(IFLA_MASTER, bridge.index)
        .nest(IFLA_LINKINFO, |info| {
            info.text(IFLA_INFO_KIND, "veth")
                .nest(IFLA_INFO_DATA, |data| data.nest(VETH_INFO_PEER, node_end))
        });
        self.netlink.run([pair, make_transparent(id)])
    }

    pub fn move_port(&self, id: SliverId, bridge: Device) -> io::Result<()> {
        let moved = named(RTM_NEWLINK, 0, &port_name(id), None).u32(IFLA_MASTER, bridge.index);
        self.netlink.run([moved, make_transparent(id)])
    }

    /// Gives or takes away carrier. Addresses and routes in the node stay.
    pub fn set_carrier(
        &self,
        ports: impl IntoIterator<Item = SliverId>,
        up: bool,
    ) -> io::Result<()> {
        let set = |id| named(RTM_NEWLINK, 0, &port_name(id), Some(up)).tolerate(&[Errno::NODEV]);
        self.netlink.run(ports.into_iter().map(set))
    }

    /// Deletes those of these ports and bridges that exist.
    pub fn delete(
        &self,
        ports: impl IntoIterator<Item = SliverId>,
        bridges: impl IntoIterator<Item = SliverId>,
    ) -> io::Result<()> {
        let names = ports
            .into_iter()
            .map(port_name)
            .chain(bridges.into_iter().map(bridge_name));
        self.doom(
            names
                .map(|name| named(RTM_NEWLINK, 0, &name, None))
                .collect(),
        )
    }

    /// Deletes a bridge and whatever ports are on it.
    pub fn delete_with_ports(&self, link: SliverId) -> io::Result<()> {
        let Some(bridge) = self.bridge(link)? else {
            return Ok(());
        };
        let listing = Request::new(RTM_GETLINK, libc::NLM_F_DUMP, &device_header(0, None));
        let ports = self
            .netlink
            .devices(listing.u32(IFLA_MASTER, bridge.index))?;
        let change =
            |device: Device| Request::new(RTM_NEWLINK, 0, &device_header(device.index, None));
        self.doom(ports.into_iter().chain([bridge]).map(change).collect())
    }

    /// A deletion takes tens of milliseconds, for one device or for a whole group. So devices
    /// are put in a group, and whoever sweeps next deletes them for all who are waiting.
    fn doom(&self, devices: Vec<Request>) -> io::Result<()> {
        if devices.is_empty() {
            return Ok(());
        }
        let mark = |device: Request| device.u32(IFLA_GROUP, DOOMED).tolerate(&[Errno::NODEV]);
        self.netlink.run(devices.into_iter().map(mark))?;
        self.sweep()
    }

    fn sweep(&self) -> io::Result<()> {
        let group = Request::new(RTM_DELLINK, 0, &device_header(0, None)).u32(IFLA_GROUP, DOOMED);
        self.sweeper.run([group.tolerate(&[Errno::NODEV])])
    }

    fn device(&self, name: &str) -> io::Result<Option<Device>> {
        Ok(self
            .netlink
            .devices(named(RTM_GETLINK, 0, name, None))?
            .pop())
    }
}

/// Lets LLDP, LACP and their kin through a port.
fn make_transparent(id: SliverId) -> Request {
    named(RTM_NEWLINK, 0, &port_name(id), None).nest(IFLA_LINKINFO, |info| {
        info.nest(libc::IFLA_INFO_SLAVE_DATA, |port| {
            port.bytes(IFLA_BRPORT_GROUP_FWD_MASK, &FORWARDED_GROUPS.to_ne_bytes())
        })
    })
}

fn named(kind: u16, flags: i32, name: &str, up: Option<bool>) -> Request {
    Request::new(kind, flags, &device_header(0, up)).text(IFLA_IFNAME, name)
}

fn bridge_name(link: SliverId) -> String {
    format!("l{link}")
}

fn port_name(interface: SliverId) -> String {
    format!("p{interface}")
}
