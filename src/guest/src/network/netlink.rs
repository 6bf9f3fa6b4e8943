//! The few rtnetlink requests that configure an interface, written here as the crate has no
//! dependencies. An IPv4 address is a `u32`, and a subnet is an address and a prefix length.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};

use crate::protocol::Route;

const NLMSG_ERROR: u16 = 2;
const RTM_NEWLINK: u16 = 16;
const RTM_GETLINK: u16 = 18;
const RTM_NEWADDR: u16 = 20;
const RTM_DELADDR: u16 = 21;
const RTM_NEWROUTE: u16 = 24;
const RTM_DELROUTE: u16 = 25;

const NLM_F_REQUEST: u16 = 0x1;
const NLM_F_ACK: u16 = 0x4;
/// `NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE`.
const UPSERT: u16 = 0x504;

const IFLA_IFNAME: u16 = 3;
const IFLA_MTU: u16 = 4;
const IFLA_AF_SPEC: u16 = 26;
const IFLA_GSO_MAX_SEGS: u16 = 40;
const IFLA_INET6_ADDR_GEN_MODE: u16 = 8;
const IFA_ADDRESS: u16 = 1;
const IFA_LOCAL: u16 = 2;
const IFA_BROADCAST: u16 = 4;
const RTA_DST: u16 = 1;
const RTA_GATEWAY: u16 = 5;
const RTA_PRIORITY: u16 = 6;

const AF_INET: u8 = 2;
const AF_INET6: u16 = 10;
const IFF_UP: u32 = 0x1;
const IFF_NOARP: u32 = 0x80;
const IN6_ADDR_GEN_MODE_NONE: u8 = 1;
const ENODEV: i32 = 19;
const EAFNOSUPPORT: i32 = 97;

/// A default route that the user has made takes precedence over the uplink's.
const UPLINK_METRIC: u32 = 1024;

pub struct Netlink(pub File);

#[derive(Clone, Copy)]
pub struct Device {
    pub index: u32,
    pub is_up: bool,
}

impl Netlink {
    pub fn find(&self, name: &str) -> io::Result<Device> {
        let name = attribute(IFLA_IFNAME, &[name.as_bytes(), &[0]].concat());
        let [_, index, flags] = self.request(RTM_GETLINK, 0, &[link(0, 0), name])?;
        let is_up = flags & IFF_UP != 0;
        Ok(Device { index, is_up })
    }

    pub fn exists(&self, index: u32) -> io::Result<bool> {
        match self.request(RTM_GETLINK, 0, &[link(index, 0)]) {
            Err(error) if error.raw_os_error() == Some(ENODEV) => Ok(false),
            found => found.map(|_| true),
        }
    }

    pub fn set_up(&self, index: u32) -> io::Result<()> {
        self.change(RTM_NEWLINK, NLM_F_ACK, &[link(index, IFF_UP)])
    }

    pub fn disable_link_local(&self, index: u32) -> io::Result<()> {
        let mode = attribute(IFLA_INET6_ADDR_GEN_MODE, &[IN6_ADDR_GEN_MODE_NONE]);
        let families = attribute(IFLA_AF_SPEC, &attribute(AF_INET6, &mode));
        match self.change(RTM_NEWLINK, NLM_F_ACK, &[link(index, 0), families]) {
            Err(error) if error.raw_os_error() == Some(EAFNOSUPPORT) => Ok(()),
            changed => changed,
        }
    }

    /// Turns off ARP and segmentation offload, and adds a default route.
    pub fn make_uplink(&self, index: u32, via: u32, mtu: u32) -> io::Result<()> {
        let mtu = attribute(IFLA_MTU, &mtu.to_ne_bytes());
        let segments = attribute(IFLA_GSO_MAX_SEGS, &1u32.to_ne_bytes());
        self.change(
            RTM_NEWLINK,
            NLM_F_ACK,
            &[link(index, IFF_NOARP), mtu, segments],
        )?;
        let metric = attribute(RTA_PRIORITY, &UPLINK_METRIC.to_ne_bytes());
        let default = route(&Route { to: (0, 0), via });
        self.change(RTM_NEWROUTE, UPSERT, &[default, metric])
    }

    pub fn add_address(&self, index: u32, subnet: (u32, u8)) -> io::Result<()> {
        self.change(RTM_NEWADDR, UPSERT, &[address(index, subnet)])
    }

    pub fn delete_address(&self, index: u32, subnet: (u32, u8)) -> io::Result<()> {
        self.change(RTM_DELADDR, NLM_F_ACK, &[address(index, subnet)])
    }

    pub fn add_route(&self, new: &Route) -> io::Result<()> {
        self.change(RTM_NEWROUTE, UPSERT, &[route(new)])
    }

    pub fn delete_route(&self, old: &Route) -> io::Result<()> {
        self.change(RTM_DELROUTE, NLM_F_ACK, &[route(old)])
    }

    fn change(&self, kind: u16, flags: u16, parts: &[Vec<u8>]) -> io::Result<()> {
        self.request(kind, flags, parts).map(drop)
    }

    /// Sends a request that has one reply, and returns the first three words of the reply's body.
    fn request(&self, kind: u16, flags: u16, parts: &[Vec<u8>]) -> io::Result<[u32; 3]> {
        let body = parts.concat();
        let mut message = Vec::from((16 + body.len() as u32).to_ne_bytes());
        message.extend([kind, flags | NLM_F_REQUEST].map(u16::to_ne_bytes).concat());
        message.extend([0; 8].iter().chain(&body));
        (&self.0).write_all(&message)?;

        // A short read discards the rest of the datagram.
        let mut words = [[0; 4]; 7];
        if (&self.0).read(words.as_flattened_mut())? < size_of_val(&words) {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let [_, [a, b, ..], _, _, body @ ..] = words;
        let [code, ..] = body.map(i32::from_ne_bytes);
        if u16::from_ne_bytes([a, b]) == NLMSG_ERROR && code != 0 {
            return Err(io::Error::from_raw_os_error(code.saturating_neg()));
        }
        Ok(body.map(u32::from_ne_bytes))
    }
}

/// A `struct ifinfomsg` that sets these flags, and leaves the others as they are.
fn link(index: u32, flags: u32) -> Vec<u8> {
    [0, index, flags, flags].map(u32::to_ne_bytes).concat()
}

/// A `struct ifaddrmsg` and its attributes.
fn address(index: u32, (address, prefix): (u32, u8)) -> Vec<u8> {
    let mut message = [[AF_INET, prefix, 0, 0], index.to_ne_bytes()].concat();
    message.extend(attribute(IFA_ADDRESS, &address.to_be_bytes()));
    message.extend(attribute(IFA_LOCAL, &address.to_be_bytes()));
    if prefix < 31 {
        let broadcast = address | u32::MAX >> prefix;
        message.extend(attribute(IFA_BROADCAST, &broadcast.to_be_bytes()));
    }
    message
}

/// A `struct rtmsg` for a static unicast route in the main table, and its attributes.
fn route(&Route { to, via }: &Route) -> Vec<u8> {
    let mut message = vec![AF_INET, to.1, 0, 0, 254, 4, 0, 1, 0, 0, 0, 0];
    message.extend(attribute(RTA_DST, &to.0.to_be_bytes()));
    message.extend(attribute(RTA_GATEWAY, &via.to_be_bytes()));
    message
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [4 + value.len() as u16, kind]
        .map(u16::to_ne_bytes)
        .concat();
    bytes.extend(value);
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}
