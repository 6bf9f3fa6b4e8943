//! The network namespace that holds every bridge and port, so that the host's holds none.
//!
//! A link is a bridge, and an interface is a veth pair with one end, its port, on that bridge and
//! the other end in the node. Devices are named after their slivers, so the kernel itself says
//! what exists.

mod config;
pub mod netlink;
mod relay;
mod shaper;
mod tc;

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::{fs, io};

use libc::{
    IFLA_GROUP, IFLA_IFNAME, IFLA_INFO_DATA, IFLA_INFO_KIND, IFLA_LINKINFO, IFLA_MASTER,
    NLM_F_CREATE, NLM_F_EXCL, RTM_DELLINK, RTM_GETLINK, RTM_NEWLINK,
};
use rustix::io::Errno;
use tessera_model::ids::SliverId;

pub use self::config::{BridgeConfig, PortConfig};
use self::netlink::{Device, Netlink, Request, device_header};
pub use self::relay::{Relay, SOCKET as RELAY_SOCKET};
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
const DOOMED: u32 = 1;

/// The most ports that a Linux bridge takes.
pub const MAX_PORTS: usize = 1023;

/// The devices that an interface may have in the fabric. See [`shaper`].
#[derive(Clone, Copy)]
pub enum Part {
    Port,
    Inner,
    Outer,
    Meter,
    Metered,
}

impl Part {
    pub const ALL: [Self; 5] = [
        Self::Port,
        Self::Inner,
        Self::Outer,
        Self::Meter,
        Self::Metered,
    ];
    /// One end of each pair, which takes the other with it.
    pub const PAIRS: [Self; 3] = [Self::Port, Self::Outer, Self::Meter];

    pub fn of(self, interface: SliverId) -> String {
        let letter = match self {
            Self::Port => 'p',
            Self::Inner => 'i',
            Self::Outer => 'o',
            Self::Meter => 'm',
            Self::Metered => 'n',
        };
        format!("{letter}{interface}")
    }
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

    /// Joins a link's bridge by a trunk to that of a shared VLAN, or to none. A VLAN's bridge
    /// lasts as long as the fabric.
    fn share(&self, link: SliverId, vlan: Option<&str>) -> io::Result<()> {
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
        self.share(link.id, link.shared_vlan.as_deref())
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
        if self.device(&Part::Outer.of(interface))?.is_some() {
            for part in Part::ALL {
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
        let ask = Request::new(RTM_GETLINK, 0, &device_header(port.peer, None));
        match self
            .netlink
            .devices(ask.u32(IFLA_TARGET_NETNSID, namespace))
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
        self.device(&Part::Port.of(interface))
    }

    /// Makes an interface in `namespace`, still down, and its port, on no bridge.
    pub fn plug(
        &self,
        id: SliverId,
        (name, mac): (&str, [u8; 6]),
        namespace: BorrowedFd,
    ) -> io::Result<()> {
        let port = Part::Port.of(id);
        let pair = veth(&port, |node_end| {
            node_end
                .text(IFLA_IFNAME, name)
                .bytes(libc::IFLA_ADDRESS, &mac)
                .u32(libc::IFLA_NET_NS_FD, namespace.as_raw_fd() as u32)
        });
        self.run([pair])
    }

    /// The indexes of a veth pair within the fabric, which is made if it is not there.
    pub fn pair(&self, near: &str, far: &str) -> io::Result<(u32, u32)> {
        let far_end = |end: Request| end.text(IFLA_IFNAME, far).u32(libc::IFLA_MTU, PORT_MTU);
        self.run([
            veth(near, far_end).tolerate(&[Errno::EXIST]),
            named(RTM_NEWLINK, 0, far, Some(true)),
        ])?;
        let near = self.device(near)?.ok_or(Errno::NODEV)?;
        Ok((near.index, near.peer))
    }

    /// Brings a port up with this MTU.
    pub fn enable_port(&self, port: SliverId, mtu: u32) -> io::Result<()> {
        let up = named(RTM_NEWLINK, 0, &Part::Port.of(port), Some(true));
        self.run([up.u32(libc::IFLA_MTU, mtu)])
    }

    /// Gives or takes away carrier. Addresses and routes in the node stay.
    pub fn set_carrier(
        &self,
        ports: impl IntoIterator<Item = SliverId>,
        up: bool,
    ) -> io::Result<()> {
        // The kernel would log each frame that a detour brought to a port that is down.
        let names = |id| [Part::Port, Part::Outer].map(|part| part.of(id));
        let set = |name: String| named(RTM_NEWLINK, 0, &name, Some(up)).tolerate(&[Errno::NODEV]);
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
        self.sweep_if(self.condemn(ports, bridges)?)
    }

    /// Leaves them to the next [`Self::sweep`], be it another server's. False if none was named.
    pub fn condemn(
        &self,
        ports: impl IntoIterator<Item = SliverId>,
        bridges: impl IntoIterator<Item = SliverId>,
    ) -> io::Result<bool> {
        let of_port = |id| Part::PAIRS.map(|part| part.of(id));
        let of_bridge = |link| [bridge_name(link), trunk_name(link)];
        let names = ports.into_iter().flat_map(of_port);
        self.doom(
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
            .devices(listing().u32(IFLA_MASTER, bridge.index))?;
        // The trunk has the link's number, which no port has.
        let number = |member: &Device| member.name.get(1..)?.parse().ok();
        self.delete(members.iter().filter_map(number), [link])
    }

    /// Deletes devices that are seldom there, and so looks before it waits for a sweep.
    pub fn delete_named(&self, names: impl IntoIterator<Item = String>) -> io::Result<()> {
        let mut present = Vec::new();
        for name in names {
            present.extend(self.device(&name)?.map(|device| device.name));
        }
        self.sweep_if(self.doom(present)?)
    }

    pub fn device(&self, name: &str) -> io::Result<Option<Device>> {
        let ask = named(RTM_GETLINK, 0, name, None);
        Ok(self.netlink.devices(ask)?.pop())
    }

    pub fn numbered(&self, index: u32) -> io::Result<Option<Device>> {
        let ask = Request::new(RTM_GETLINK, 0, &device_header(index, None));
        Ok(self.netlink.devices(ask)?.pop())
    }

    pub fn all(&self) -> io::Result<Vec<Device>> {
        self.netlink.devices(listing())
    }

    pub fn run(&self, requests: impl IntoIterator<Item = Request>) -> io::Result<()> {
        self.netlink.run(requests)
    }

    /// A deletion takes tens of milliseconds, for one device or for a whole group. So devices
    /// are put in a group, and whoever sweeps next deletes them for all who are waiting.
    fn doom(&self, devices: Vec<String>) -> io::Result<bool> {
        if devices.is_empty() {
            return Ok(false);
        }
        let mark = |name: String| {
            named(RTM_NEWLINK, 0, &name, None)
                .u32(IFLA_GROUP, DOOMED)
                .tolerate(&[Errno::NODEV])
        };
        self.netlink.run(devices.into_iter().map(mark))?;
        Ok(true)
    }

    fn sweep_if(&self, is_needed: bool) -> io::Result<()> {
        if is_needed { self.sweep() } else { Ok(()) }
    }

    pub fn sweep(&self) -> io::Result<()> {
        let group = Request::new(RTM_DELLINK, 0, &device_header(0, None)).u32(IFLA_GROUP, DOOMED);
        self.sweeper.run([group.tolerate(&[Errno::NODEV])])
    }
}

/// Makes the calling process's network namespace send no frames of its own, and filter none.
pub fn prepare_namespace() -> io::Result<()> {
    const SYSCTLS: [(&str, &str); 4] = [
        ("ipv6/conf/default/disable_ipv6", "1"),
        ("bridge/bridge-nf-call-arptables", "0"),
        ("bridge/bridge-nf-call-iptables", "0"),
        ("bridge/bridge-nf-call-ip6tables", "0"),
    ];
    SYSCTLS.iter().try_for_each(|(name, value)| {
        match fs::write(format!("/proc/sys/net/{name}"), value) {
            // The sysctl belongs to a feature that this kernel lacks.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            written => written,
        }
    })
}

/// Puts a device on a bridge, in place of any other.
pub fn attach(name: &str, bridge: u32) -> [Request; 2] {
    let attached = named(RTM_NEWLINK, 0, name, None).u32(IFLA_MASTER, bridge);
    [attached, make_transparent(name)]
}

pub fn named(kind: u16, flags: i32, name: &str, up: Option<bool>) -> Request {
    Request::new(kind, flags, &device_header(0, up)).text(IFLA_IFNAME, name)
}

/// Makes or changes a bridge. It runs no spanning tree, so it passes that of the nodes.
fn set_bridge(name: &str, flood: bool) -> Request {
    let ageing = if flood { 0 } else { AGEING };
    named(RTM_NEWLINK, NLM_F_CREATE, name, Some(true)).nest(IFLA_LINKINFO, |info| {
        info.text(IFLA_INFO_KIND, "bridge")
            .nest(IFLA_INFO_DATA, |data| {
                data.u32(IFLA_BR_AGEING_TIME, ageing)
                    .bytes(IFLA_BR_MCAST_SNOOPING, &[0])
            })
    })
}

/// Makes a pair whose end `name` is up.
fn veth(name: &str, other_end: impl FnOnce(Request) -> Request) -> Request {
    // Left to itself, veth makes a queue for each CPU and then waits to take them away.
    let one_queue = |end: Request| {
        end.u32(libc::IFLA_NUM_TX_QUEUES, 1)
            .u32(libc::IFLA_NUM_RX_QUEUES, 1)
    };
    let peer = |peer: Request| other_end(one_queue(peer.raw(&device_header(0, None))));
    one_queue(named(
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

/// Lets LLDP, LACP and their kin through a bridge's port.
fn make_transparent(name: &str) -> Request {
    named(RTM_NEWLINK, 0, name, None).nest(IFLA_LINKINFO, |info| {
        info.nest(libc::IFLA_INFO_SLAVE_DATA, |port| {
            port.bytes(IFLA_BRPORT_GROUP_FWD_MASK, &FORWARDED_GROUPS.to_ne_bytes())
        })
    })
}

fn listing() -> Request {
    Request::new(RTM_GETLINK, libc::NLM_F_DUMP, &device_header(0, None))
}

pub fn bridge_name(link: SliverId) -> String {
    format!("l{link}")
}

pub fn trunk_name(link: SliverId) -> String {
    format!("t{link}")
}

/// A device's name holds 15 bytes, and a VLAN's may be longer.
pub fn vlan_name(vlan: &str) -> String {
    let digest = openssl::sha::sha256(vlan.as_bytes());
    let digits = digest.iter().take(7).map(|byte| format!("{byte:02x}"));
    format!("v{}", digits.collect::<String>())
}
