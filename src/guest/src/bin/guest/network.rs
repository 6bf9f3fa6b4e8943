//! Addresses and routes, for a driver that cannot reach a node's network from outside.
//!
//! A request is compared with the last, and never with the node, so what a user has set up by hand
//! stays. Every step can be repeated, and the request is recorded only when all have been taken.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};

use tessera_guest::protocol::{
    Interface, NETWORK_SETTINGS, Network, Route, UPLINK_METRIC, UPLINK_MTU,
};

use crate::accounts::read;
use crate::channel::{receive, send};
use crate::{Context, STATE, sys};

const NEW_LINK: u16 = 16;
const NEW_ADDRESS: u16 = 20;
const DELETE_ADDRESS: u16 = 21;
const NEW_ROUTE: u16 = 24;
const DELETE_ROUTE: u16 = 25;
const REQUEST_AND_ACK: u16 = 0x5;
const CREATE_OR_REPLACE: u16 = 0x500;
const INET: u8 = 2;
const GATEWAY: u16 = 5;
const LOOPBACK: u32 = 1;

/// The last request, and the kernel's index for each of its interfaces.
type Applied = (Network, Vec<u32>);

struct Netlink(File);

pub fn apply(wanted: &Network) -> io::Result<()> {
    let record = format!("{STATE}/network");
    let last: Option<Applied> = File::open(&record).and_then(receive).ok();
    let indices = wanted.interfaces.iter().map(index_of);
    let applied = (wanted.clone(), indices.collect::<io::Result<Vec<_>>>()?);
    if last.as_ref() == Some(&applied) {
        return Ok(());
    }
    if last.as_ref().map(|last| last.0.forwarding) != Some(wanted.forwarding) {
        set_defaults(wanted.forwarding)?;
    }
    let netlink = Netlink(sys::route_socket()?);
    if last.is_none() {
        // LXC leaves it down in a container that starts with no other interface.
        netlink.raise(LOOPBACK).cannot("set up lo")?;
    }
    let had = last.map(|(had, indices)| (had.interfaces, had.routes, indices));
    let (had_interfaces, had_routes, had_indices) = had.unwrap_or_default();

    for route in had_routes.iter().filter(|it| !wanted.routes.contains(it)) {
        let _ = netlink.route(DELETE_ROUTE, route);
    }
    let mut readdressed = false;
    for (interface, &index) in wanted.interfaces.iter().zip(&applied.1) {
        let mut earlier = had_interfaces.iter().zip(&had_indices);
        let earlier = earlier.find(|it| *it.1 == index).map(|it| it.0);
        if earlier.is_none_or(|it| it.address != interface.address) {
            readdressed = true;
            let changed = netlink.change(index, earlier, interface);
            changed.cannot(format_args!("set up {}", interface.name))?;
        }
    }
    // The kernel drops a route along with the way to its gateway.
    let is_missing = |route: &&Route| readdressed || !had_routes.contains(route);
    for route in wanted.routes.iter().filter(is_missing) {
        match netlink.route(NEW_ROUTE, route) {
            // A user who has taken an interface down has no use for routes through it.
            Err(error) if is_cut_off(&error) && !had_interfaces.is_empty() => {}
            added => added.cannot("add a route")?,
        }
    }
    send(File::create(record)?, &applied)
}

fn index_of(interface: &Interface) -> io::Result<u32> {
    let index = read(format!("/sys/class/net/{}/ifindex", interface.name));
    let index = index.trim().parse().map_err(|_| ErrorKind::NotFound.into());
    index.cannot(format_args!("find {}", interface.name))
}

/// Forwarding comes first, as it resets some of the others.
fn set_defaults(forwarding: bool) -> io::Result<()> {
    set("ipv4/ip_forward", if forwarding { "1" } else { "0" })?;
    set("ipv4/ping_group_range", "0 65535")?;
    (NETWORK_SETTINGS.iter()).try_for_each(|(name, value)| set(name, value))
}

/// The engine has raised the interface already, so the defaults came too late for it.
fn set_own(interface: &Interface) -> io::Result<()> {
    let own = format!("/{}/", interface.name);
    for (name, value) in NETWORK_SETTINGS
        .iter()
        .filter(|it| it.0.contains("/default/"))
    {
        set(&name.replace("/default/", &own), value)?;
    }
    let ipv6 = |name, value| set(&format!("ipv6/conf{own}{name}"), value);
    ipv6("disable_ipv6", "1")?;
    ipv6(
        "addr_gen_mode",
        if interface.link_local { "0" } else { "1" },
    )?;
    ipv6("disable_ipv6", "0")
}

/// A setting that is absent belongs to a feature that this kernel lacks.
fn set(name: &str, value: &str) -> io::Result<()> {
    match fs::write(format!("/proc/sys/net/{name}"), value) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        written => written.cannot(format_args!("set net/{name}")),
    }
}

fn is_cut_off(error: &io::Error) -> bool {
    [ErrorKind::NetworkUnreachable, ErrorKind::NetworkDown].contains(&error.kind())
}

impl Netlink {
    /// The new address comes first: an interface that loses its last one loses its routes.
    fn change(&self, index: u32, earlier: Option<&Interface>, to: &Interface) -> io::Result<()> {
        if earlier.is_none() {
            set_own(to)?;
            self.raise(index)?;
        }
        if let Some(address) = to.address {
            self.address(NEW_ADDRESS, index, address)?;
        }
        if let Some(address) = earlier.and_then(|earlier| earlier.address) {
            let _ = self.address(DELETE_ADDRESS, index, address);
        }
        to.gateway.map_or(Ok(()), |via| self.lead_out(index, via))
    }

    fn raise(&self, index: u32) -> io::Result<()> {
        let up = [0, index, 1, 1].map(u32::to_ne_bytes).concat();
        self.ask(NEW_LINK, 0, &up, &[])
    }

    fn lead_out(&self, index: u32, via: u32) -> io::Result<()> {
        const NO_ARP: u32 = 0x80;
        const MTU: u16 = 4;
        const MAX_SEGMENTS: u16 = 40;
        const METRIC: u16 = 6;
        let flags = [0, index, NO_ARP, NO_ARP].map(u32::to_ne_bytes).concat();
        let sizes = [(MTU, UPLINK_MTU.to_be()), (MAX_SEGMENTS, 1u32.to_be())];
        self.ask(NEW_LINK, 0, &flags, &sizes)?;
        let fields = [(GATEWAY, via), (METRIC, UPLINK_METRIC.to_be())];
        self.ask(NEW_ROUTE, making(true), &route_head(0), &fields)
    }

    fn address(&self, kind: u16, index: u32, (address, prefix): (u32, u8)) -> io::Result<()> {
        const ADDRESS: u16 = 1;
        const LOCAL: u16 = 2;
        const BROADCAST: u16 = 4;
        let head = [[INET, prefix, 0, 0], index.to_ne_bytes()].concat();
        let mut fields = vec![(ADDRESS, address), (LOCAL, address)];
        fields.extend((prefix < 31).then(|| (BROADCAST, address | u32::MAX >> prefix)));
        self.ask(kind, making(kind == NEW_ADDRESS), &head, &fields)
    }

    fn route(&self, kind: u16, route: &Route) -> io::Result<()> {
        const DESTINATION: u16 = 1;
        let head = route_head(route.to.1);
        let fields = [(DESTINATION, route.to.0), (GATEWAY, route.via)];
        self.ask(kind, making(kind == NEW_ROUTE), &head, &fields)
    }

    /// `fields` are sent in the network's byte order, as addresses are.
    fn ask(&self, kind: u16, flags: u16, head: &[u8], fields: &[(u16, u32)]) -> io::Result<()> {
        let length = 16 + head.len() + 8 * fields.len();
        let mut message = Vec::from((length as u32).to_ne_bytes());
        message.extend(
            [kind, flags | REQUEST_AND_ACK]
                .map(u16::to_ne_bytes)
                .concat(),
        );
        message.extend([0; 8].iter().chain(head));
        for &(field, address) in fields {
            message.extend([8, field].map(u16::to_ne_bytes).concat());
            message.extend(address.to_be_bytes());
        }
        (&self.0).write_all(&message)?;
        // The rest of the answer repeats the request, and is dropped.
        let mut answer = [0; 20];
        (&self.0).read_exact(&mut answer)?;
        let [.., a, b, c, d] = answer;
        match i32::from_ne_bytes([a, b, c, d]) {
            0 => Ok(()),
            error => Err(io::Error::from_raw_os_error(error.saturating_neg())),
        }
    }
}

/// The main table, static, of universal scope, unicast.
fn route_head(prefix: u8) -> [u8; 12] {
    [INET, prefix, 0, 0, 254, 4, 0, 1, 0, 0, 0, 0]
}

fn making(is_new: bool) -> u16 {
    if is_new { CREATE_OR_REPLACE } else { 0 }
}
