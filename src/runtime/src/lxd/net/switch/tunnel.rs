//! The VXLAN that joins a link's bridges on different switches.
//!
//! It runs between link-local IPv6 addresses, and floods to a multicast group of the site's own.
//! So nothing is allocated, no switch is told of another, and sites can share a network.

use std::net::{Ipv6Addr, SocketAddrV6};
use std::{fs, io};

use libc::{IFLA_INFO_DATA, IFLA_INFO_KIND, IFLA_LINKINFO, NLM_F_CREATE, NLM_F_EXCL, RTM_NEWLINK};
use rustix::io::Errno;
use tessera_model::ids::SliverId;
use tessera_network::fabric::{Fabric, attach, link_request};

use crate::lxd::net::protocol::{SITE, UNDERLAY};

const IFLA_VXLAN_ID: u16 = 1;
const IFLA_VXLAN_LINK: u16 = 3;
const IFLA_VXLAN_LEARNING: u16 = 7;
const IFLA_VXLAN_LIMIT: u16 = 9;
const IFLA_VXLAN_PORT: u16 = 15;
const IFLA_VXLAN_GROUP6: u16 = 16;

/// The headers of IPv6, UDP, VXLAN and Ethernet.
const OVERHEAD: u32 = 70;
/// Frames for any further Ethernet addresses are flooded.
const MAX_LEARNED_ADDRESSES: u32 = 16_384;
/// Links have this many UDP ports from the first, and shared VLANs as many after those.
const PORTS: u16 = 1024;
const FIRST_PORT: u16 = 4789;
/// Probes use the port after those of the tunnels.
const PROBE_PORT: u16 = FIRST_PORT + 2 * PORTS;

#[derive(Clone, Copy)]
pub struct Underlay {
    device: u32,
    group: Ipv6Addr,
    /// The MTU that remains for a link's packets.
    pub mtu: u32,
}

/// Distinguishes one tunnel's packets from another's. It includes a UDP port, as a VNI has only 24
/// bits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TunnelId {
    number: u32,
    port: u16,
}

impl Underlay {
    /// `None` if the switch is on no network.
    pub fn open(fabric: &Fabric) -> io::Result<Option<Self>> {
        let Some(device) = fabric.device(UNDERLAY)? else {
            return Ok(None);
        };
        // Restarting IPv6 with these settings gives a link-local address that is usable at once,
        // and no other.
        for (name, value) in [
            ("disable_ipv6", "1"),
            ("accept_dad", "0"),
            ("accept_ra", "0"),
            ("disable_ipv6", "0"),
        ] {
            fs::write(format!("/proc/sys/net/ipv6/conf/{UNDERLAY}/{name}"), value)?;
        }
        let site = std::env::var(SITE).map_err(io::Error::other)?;
        let site = u64::from_str_radix(&site, 16).map_err(io::Error::other)?;
        let mtu = fs::read_to_string(format!("/sys/class/net/{UNDERLAY}/mtu"))?;
        let mtu: u32 = mtu.trim().parse().map_err(io::Error::other)?;
        Ok(Some(Self {
            device: device.index,
            group: Ipv6Addr::from_bits(0xff12 << 112 | u128::from(site)),
            mtu: mtu.saturating_sub(OVERHEAD),
        }))
    }

    /// Where probes are sent: the group that the tunnels flood to.
    pub fn probe_address(&self) -> SocketAddrV6 {
        SocketAddrV6::new(self.group, PROBE_PORT, 0, self.device)
    }

    /// Puts a tunnel on a bridge, unless it has one.
    pub fn add_tunnel(
        &self,
        fabric: &Fabric,
        bridge: &str,
        id: TunnelId,
        flood: bool,
    ) -> io::Result<()> {
        let name = name(bridge);
        let make = link_request(RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, &name, Some(true));
        let make = make.nest(IFLA_LINKINFO, |info| {
            info.text(IFLA_INFO_KIND, "vxlan")
                .nest(IFLA_INFO_DATA, |data| {
                    data.u32(IFLA_VXLAN_ID, id.number)
                        .bytes(IFLA_VXLAN_PORT, &id.port.to_be_bytes())
                        .u32(IFLA_VXLAN_LINK, self.device)
                        .bytes(IFLA_VXLAN_GROUP6, &self.group.octets())
                        .bytes(IFLA_VXLAN_LEARNING, &[u8::from(!flood)])
                        .u32(IFLA_VXLAN_LIMIT, MAX_LEARNED_ADDRESSES)
                })
        });
        fabric.run([make.tolerate(&[Errno::EXIST])])?;
        let bridge = fabric.device(bridge)?.ok_or(Errno::NODEV)?;
        fabric.run(attach(&name, bridge.index))
    }
}

impl TunnelId {
    pub fn of_link(link: SliverId) -> Self {
        Self::of(link.0, FIRST_PORT)
    }

    pub fn of_vlan(vlan: &str) -> Self {
        let [a, b, c, d, e, ..] = openssl::sha::sha256(vlan.as_bytes());
        let digest = u64::from_be_bytes([0, 0, 0, a, b, c, d, e]);
        Self::of(digest, FIRST_PORT + PORTS)
    }

    fn of(id: u64, first_port: u16) -> Self {
        Self {
            number: (id & 0xff_ffff) as u32,
            port: first_port + (id >> 24) as u16 % PORTS,
        }
    }
}

/// The name of the tunnel on a bridge. A bridge's name is in lower case, so the two never clash.
pub fn name(bridge: &str) -> String {
    bridge.to_ascii_uppercase()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_stay_apart_beyond_what_vxlan_can_number() {
        let [pending, late] = [7, 7 + (1 << 24)].map(|id| TunnelId::of_link(SliverId(id)));
        assert_eq!((pending.number, pending.port), (7, 4789));
        assert_eq!((late.number, late.port), (7, 4790));
        assert!(TunnelId::of_link(SliverId(u64::MAX)).port < TunnelId::of_vlan("campus").port);
    }
}
