//! The network namespace that holds every bridge and port, so that the host's holds none.
//!
//! A link is a bridge, and an interface is a veth pair with one end, its port, on that bridge and
//! the other end in the node. Devices are named after their slivers, so listing the kernel's
//! devices shows what exists.

mod config;
mod namespace;
pub mod netlink;
mod relay_client;
mod shaper;
mod tc;

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use libc::{
    IFLA_GROUP, IFLA_IFNAME, IFLA_INFO_DATA, IFLA_INFO_KIND, IFLA_LINKINFO, IFLA_MASTER,
    NLM_F_CREATE, NLM_F_EXCL, RTM_DELLINK, RTM_GETLINK, RTM_NEWLINK,
};
use rustix::io::Errno;
use tessera_model::ids::SliverId;

pub use self::config::{BridgeConfig, PortConfig};
pub use self::namespace::{FILTERING_CHECK_INTERVAL, disable_filtering, prepare_namespace};
use self::netlink::{Device, Netlink, Request, device_header};
pub use self::relay_client::{RelayClient, SOCKET as RELAY_SOCKET};
pub use self::shaper::Shaper;

const IFLA_BR_AGEING_TIME: u16 = 4;
const IFLA_BR_MCAST_SNOOPING: u16 = 23;
const IFLA_BRPORT_GROUP_FWD_MASK: u16 = 31;
const IFLA_TARGET_NETNSID: u16 = 46;
const VETH_INFO_PEER: u16 = 1;

/// Every link-local group address but that of pause frames, which no bridge may forward.
const FORWARDED_GROUPS: u16 = 0xfffd;
/// Five minutes, in the hundredths of a second that the kernel takes.
const AGEING: u32 = 30_000;
/// Ports take jumbo frames, so that a node's own MTU is the only one that counts.
pub const PORT_MTU: u32 = 9216;
/// The device group of what is about to be deleted.
const DELETION_GROUP: u32 = 1;

/// The most ports that a Linux bridge takes.
pub const MAX_PORTS: usize = 1023;

/// The devices that an interface may have in the fabric. [`shaper`] shows how they connect.
#[derive(Clone, Copy)]
pub enum PortDevice {
    Port,
    Inner,
    Outer,
    Limiter,
    LimiterPeer,
}

impl PortDevice {
    pub const ALL: [Self; 5] = [
        Self::Port,
        Self::Inner,
        Self::Outer,
        Self::Limiter,
        Self::LimiterPeer,
    ];
    /// One end of each veth pair. Deleting it deletes the other end too.
    pub const PAIR_ENDS: [Self; 3] = [Self::Port, Self::Outer, Self::Limiter];

    pub fn of(self, interface: SliverId) -> String {
        let letter = match self {
            Self::Port => 'p',
            Self::Inner => 'i',
            Self::Outer => 'o',
            Self::Limiter => 'm',
            Self::LimiterPeer => 'n',
        };
        format!("{letter}{interface}")
    }
}

pub struct Fabric {
    netlink: Netlink,
    /// A second socket for deletions, which wait for an RCU grace period and must not delay other
    /// requests.
    sweeper: Netlink,
}

impl Fabric {
    /// Takes two netlink sockets in the fabric, and finishes any deletion that a crash interrupted.
    pub fn new([netlink, sweeper]: [OwnedFd; 2]) -> io::Result<Self> {
        let fabric = Self {
            netlink: Netlink::new(netlink),
            sweeper: Netlink::new(sweeper),
        };
        fabric.sweep()?;
        Ok(fabric)
    }

    /// Joins a link's bridge by a trunk to that of a shared VLAN, or to none. A VLAN's bridge
    /// lasts as long as the fabric.
    fn join_vlan(&self, link: SliverId, vlan: Option<&str>) -> io::Result<()> {
        let (near, far) = (trunk_name(link), format!("u{link}"));
        let Some(vlan) = vlan.map(vlan_name) else {
            return self.delete_named([near]);
        };
        self.run([set_bridge(&vlan, false)])?;
        self.pair(&near, &far)?;
        for (end, bridge) in [(&near, bridge_name(link)), (&far, vlan)] {
            self.run(attach(
                end,
                self.device(&bridge)?.ok_or(Errno::NODEV)?.index,
            ))?;
        }
        Ok(())
    }

    /// Makes or changes a link's bridge, and joins it to its shared VLAN if it has one.
    pub fn apply_bridge(&self, link: &BridgeConfig) -> io::Result<()> {
        self.run([set_bridge(&bridge_name(link.id), link.flood)])?;
        self.join_vlan(link.id, link.shared_vlan.as_deref())
    }

    /// Whether the kernel has yet to act on the carrier of an interface that is up at both ends.
    ///
    /// It acts up to a second late, and drops frames until it has. Recent kernels catch up when
    /// asked about a device, so there the first call returns false.
    pub fn is_carrier_pending(&self, interface: SliverId) -> io::Result<bool> {
        let Some(port) = self.port(interface)?.filter(|port| port.up) else {
            return Ok(false);
        };
        let Some(end) = self.peer_of(&port)?.filter(|end| end.up) else {
            return Ok(false);
        };
        let mut pending = !end.operational || !port.operational;
        if self.device(&PortDevice::Outer.of(interface))?.is_some() {
            for part in PortDevice::ALL {
                let device = self.device(&part.of(interface))?;
                pending |= device.is_some_and(|device| !device.operational);
            }
        }
        Ok(pending)
    }

    /// The other end of a port, in its node's namespace.
    fn peer_of(&self, port: &Device) -> io::Result<Option<Device>> {
        let Some(namespace) = port.peer_namespace else {
            return Ok(None);
        };
        let request = Request::new(RTM_GETLINK, 0, &device_header(port.peer, None));
        match self
            .netlink
            .devices(request.u32(IFLA_TARGET_NETNSID, namespace))
        {
            // The namespace has just ended.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(None),
            found => Ok(found?.pop()),
        }
    }

    pub fn bridge(&self, link: SliverId) -> io::Result<Option<Device>> {
        self.device(&bridge_name(link))
    }

    pub fn port(&self, interface: SliverId) -> io::Result<Option<Device>> {
        self.device(&PortDevice::Port.of(interface))
    }

    /// Makes an interface in `namespace`, still down, and its port, on no bridge.
    pub fn create_port(
        &self,
        id: SliverId,
        (name, mac): (&str, [u8; 6]),
        namespace: BorrowedFd,
    ) -> io::Result<()> {
        let port = PortDevice::Port.of(id);
        let pair = veth(&port, |node_end| {
            node_end
                .text(IFLA_IFNAME, name)
                .bytes(libc::IFLA_ADDRESS, &mac)
                .u32(libc::IFLA_NET_NS_FD, namespace.as_raw_fd() as u32)
        });
        self.run([pair])
    }

    /// Returns the indexes of a veth pair within the fabric, which is made if it does not exist.
    pub fn pair(&self, near: &str, far: &str) -> io::Result<(u32, u32)> {
        let far_end = |end: Request| end.text(IFLA_IFNAME, far).u32(libc::IFLA_MTU, PORT_MTU);
        self.run([
            veth(near, far_end).tolerate(&[Errno::EXIST]),
            link_request(RTM_NEWLINK, 0, far, Some(true)),
        ])?;
        let near = self.device(near)?.ok_or(Errno::NODEV)?;
        Ok((near.index, near.peer))
    }

    /// Brings a port up with this MTU.
    pub fn enable_port(&self, port: SliverId, mtu: u32) -> io::Result<()> {
        let up = link_request(RTM_NEWLINK, 0, &PortDevice::Port.of(port), Some(true));
        self.run([up.u32(libc::IFLA_MTU, mtu)])
    }

    /// Gives or takes away carrier. Addresses and routes in the node stay.
    pub fn set_carrier(
        &self,
        ports: impl IntoIterator<Item = SliverId>,
        up: bool,
    ) -> io::Result<()> {
        // The outer device goes down too, or the kernel would log each frame redirected to the
        // downed port.
        let names = |id| [PortDevice::Port, PortDevice::Outer].map(|part| part.of(id));
        let set =
            |name: String| link_request(RTM_NEWLINK, 0, &name, Some(up)).tolerate(&[Errno::NODEV]);
        self.run(ports.into_iter().flat_map(names).map(set))
    }

    pub fn set_alias(&self, device: u32, alias: &str) -> io::Result<()> {
        let change = Request::new(RTM_NEWLINK, 0, &device_header(device, None));
        self.run([change.bytes(libc::IFLA_IFALIAS, alias.as_bytes())])
    }

    /// Deletes those of these ports and bridges that exist.
    pub fn delete(
        &self,
        ports: impl IntoIterator<Item = SliverId>,
        bridges: impl IntoIterator<Item = SliverId>,
    ) -> io::Result<()> {
        self.sweep_if(self.mark_for_deletion(ports, bridges)?)
    }

    /// Marks ports and bridges for the next [`Self::sweep`], even if another server makes it.
    /// Returns false if there were none.
    pub fn mark_for_deletion(
        &self,
        ports: impl IntoIterator<Item = SliverId>,
        bridges: impl IntoIterator<Item = SliverId>,
    ) -> io::Result<bool> {
        let of_port = |id| PortDevice::PAIR_ENDS.map(|part| part.of(id));
        let of_bridge = |link| [bridge_name(link), trunk_name(link)];
        let names = ports.into_iter().flat_map(of_port);
        self.mark(
            names
                .chain(bridges.into_iter().flat_map(of_bridge))
                .collect(),
        )
    }

    /// Deletes a bridge and whatever ports lead to it.
    pub fn delete_with_ports(&self, link: SliverId) -> io::Result<()> {
        let Some(bridge) = self.bridge(link)? else {
            return Ok(());
        };
        let members = self
            .netlink
            .devices(dump_request().u32(IFLA_MASTER, bridge.index))?;
        // A device's name is a letter and an id. A trunk's id is its link's, so it matches no port.
        let number = |member: &Device| member.name.get(1..)?.parse().ok();
        self.delete(members.iter().filter_map(number), [link])
    }

    /// Deletes devices that seldom exist. It checks first, to avoid waiting for a needless sweep.
    pub fn delete_named(&self, names: impl IntoIterator<Item = String>) -> io::Result<()> {
        let mut present = Vec::new();
        for name in names {
            present.extend(self.device(&name)?.map(|device| device.name));
        }
        self.sweep_if(self.mark(present)?)
    }

    pub fn device(&self, name: &str) -> io::Result<Option<Device>> {
        let request = link_request(RTM_GETLINK, 0, name, None);
        Ok(self.netlink.devices(request)?.pop())
    }

    pub fn device_by_index(&self, index: u32) -> io::Result<Option<Device>> {
        let request = Request::new(RTM_GETLINK, 0, &device_header(index, None));
        Ok(self.netlink.devices(request)?.pop())
    }

    pub fn all(&self) -> io::Result<Vec<Device>> {
        self.netlink.devices(dump_request())
    }

    pub fn run(&self, requests: impl IntoIterator<Item = Request>) -> io::Result<()> {
        self.netlink.run(requests)
    }

    /// A deletion takes tens of milliseconds, for one device or for a whole group. So devices are
    /// put in a group, and the next sweep deletes them for all waiting callers.
    fn mark(&self, devices: Vec<String>) -> io::Result<bool> {
        if devices.is_empty() {
            return Ok(false);
        }
        let mark = |name: String| {
            link_request(RTM_NEWLINK, 0, &name, None)
                .u32(IFLA_GROUP, DELETION_GROUP)
                .tolerate(&[Errno::NODEV])
        };
        self.netlink.run(devices.into_iter().map(mark))?;
        Ok(true)
    }

    fn sweep_if(&self, is_needed: bool) -> io::Result<()> {
        if is_needed { self.sweep() } else { Ok(()) }
    }

    pub fn sweep(&self) -> io::Result<()> {
        let group =
            Request::new(RTM_DELLINK, 0, &device_header(0, None)).u32(IFLA_GROUP, DELETION_GROUP);
        self.sweeper.run([group.tolerate(&[Errno::NODEV])])
    }
}

/// Puts a device on a bridge, in place of any other.
pub fn attach(name: &str, bridge: u32) -> [Request; 2] {
    let attached = link_request(RTM_NEWLINK, 0, name, None).u32(IFLA_MASTER, bridge);
    [attached, make_transparent(name)]
}

pub fn link_request(kind: u16, flags: i32, name: &str, up: Option<bool>) -> Request {
    Request::new(kind, flags, &device_header(0, up)).text(IFLA_IFNAME, name)
}

/// Makes or changes a bridge. It runs no spanning tree protocol, so it forwards the nodes' BPDUs.
fn set_bridge(name: &str, flood: bool) -> Request {
    let ageing = if flood { 0 } else { AGEING };
    link_request(RTM_NEWLINK, NLM_F_CREATE, name, Some(true)).nest(IFLA_LINKINFO, |info| {
        info.text(IFLA_INFO_KIND, "bridge")
            .nest(IFLA_INFO_DATA, |data| {
                data.u32(IFLA_BR_AGEING_TIME, ageing)
                    .bytes(IFLA_BR_MCAST_SNOOPING, &[0])
            })
    })
}

/// Makes a pair whose end `name` is up.
fn veth(name: &str, other_end: impl FnOnce(Request) -> Request) -> Request {
    // By default veth allocates a queue for each CPU, and then waits while it removes the extra
    // ones.
    let one_queue = |end: Request| {
        end.u32(libc::IFLA_NUM_TX_QUEUES, 1)
            .u32(libc::IFLA_NUM_RX_QUEUES, 1)
    };
    let peer = |peer: Request| other_end(one_queue(peer.raw(&device_header(0, None))));
    one_queue(link_request(
        RTM_NEWLINK,
        NLM_F_CREATE | NLM_F_EXCL,
        name,
        Some(true),
    ))
    .u32(libc::IFLA_MTU, PORT_MTU)
    .nest(IFLA_LINKINFO, |info| {
        info.text(IFLA_INFO_KIND, "veth")
            .nest(IFLA_INFO_DATA, |data| data.nest(VETH_INFO_PEER, peer))
    })
}

/// Makes a bridge's port forward LLDP, LACP and the other link-local protocols.
fn make_transparent(name: &str) -> Request {
    link_request(RTM_NEWLINK, 0, name, None).nest(IFLA_LINKINFO, |info| {
        info.nest(libc::IFLA_INFO_SLAVE_DATA, |port| {
            port.bytes(IFLA_BRPORT_GROUP_FWD_MASK, &FORWARDED_GROUPS.to_ne_bytes())
        })
    })
}

fn dump_request() -> Request {
    Request::new(RTM_GETLINK, libc::NLM_F_DUMP, &device_header(0, None))
}

pub fn bridge_name(link: SliverId) -> String {
    format!("l{link}")
}

pub fn trunk_name(link: SliverId) -> String {
    format!("t{link}")
}

/// The name of a shared VLAN's bridge. It is a digest, because a device's name holds only 15 bytes.
pub fn vlan_name(vlan: &str) -> String {
    let digest = openssl::sha::sha256(vlan.as_bytes());
    let digits = digest.iter().take(7).map(|byte| format!("{byte:02x}"));
    format!("v{}", digits.collect::<String>())
}
