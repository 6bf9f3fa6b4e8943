//! Configures a node's addresses, routes and forwarding, under every runtime.
//!
//! A runtime only creates the node's interfaces. A request is compared with the previous one, and
//! never with the node, so whatever a user has set up by hand stays. Every step can be repeated.

mod netlink;

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, ErrorKind};

use self::netlink::{Device, Netlink};
use crate::protocol::{Interface, Network, Route};

/// Large enough that no datagram needs fragments. LXD cannot set more than 16,384 from outside.
pub const UPLINK_MTU: u32 = 65_520;

/// A new namespace copies the host's IPv4 settings, so all that matter are set. Routes in an
/// experiment may be asymmetric, and the kernel must not replace them with shorter ones.
const SYSCTLS: &[(&str, &str)] = &[
    ("ipv4/conf/all/rp_filter", "0"),
    ("ipv4/conf/default/rp_filter", "0"),
    ("ipv4/conf/all/send_redirects", "0"),
    ("ipv4/conf/default/send_redirects", "0"),
    ("ipv4/conf/default/accept_redirects", "0"),
    ("ipv4/conf/all/promote_secondaries", "1"),
    ("ipv6/conf/default/accept_dad", "0"),
    ("ipv6/conf/default/router_solicitations", "0"),
];
const LOOPBACK: u32 = 1;

/// A request that has been carried out, and the kernel's index for each of its interfaces.
pub type Applied = (Network, Vec<u32>);

/// Changes the calling process's network from `last` to `wanted`. `socket` is an rtnetlink socket.
pub fn apply(socket: File, last: Option<&Applied>, wanted: &Network) -> io::Result<Applied> {
    let netlink = Netlink(socket);
    if last.map(|(had, _)| had.forwarding) != Some(wanted.forwarding) {
        set_forwarding(wanted.forwarding)?;
    }
    if last.is_none() {
        set_defaults()?;
        netlink.set_up(LOOPBACK).map_err(cannot("set up lo"))?;
    }
    let old_routes = last.map_or(&[][..], |(had, _)| &had.routes);
    for route in old_routes.iter().filter(|it| !wanted.routes.contains(it)) {
        // The kernel, or the user, may have removed it already.
        let _ = netlink.delete_route(route);
    }

    let (mut indices, mut new_subnets) = (Vec::new(), Vec::new());
    for interface in &wanted.interfaces {
        let configured = configure(&netlink, last, interface);
        let (index, is_changed) =
            configured.map_err(cannot(format_args!("set up {}", interface.name)))?;
        indices.push(index);
        new_subnets.extend(interface.address.filter(|_| is_changed));
    }

    for route in &wanted.routes {
        // The kernel drops a route when the subnet of its gateway goes.
        let is_via_new_subnet = new_subnets.iter().any(|it| contains(*it, route.via));
        if is_via_new_subnet || !old_routes.contains(route) {
            add_route(&netlink, route, is_via_new_subnet).map_err(cannot("add a route"))?;
        }
    }
    Ok((wanted.clone(), indices))
}

/// Returns the interface's index, and whether it is new or has a new address.
fn configure(
    netlink: &Netlink,
    last: Option<&Applied>,
    wanted: &Interface,
) -> io::Result<(u32, bool)> {
    let mut known = last
        .iter()
        .flat_map(|(had, at)| had.interfaces.iter().zip(at));
    // A known interface is found by its index, as the user may have renamed it.
    if let Some((had, &index)) = known.find(|(had, _)| had.name == wanted.name)
        && netlink.exists(index)?
    {
        let is_changed = had.address != wanted.address;
        if is_changed {
            readdress(netlink, index, had, wanted)?;
        }
        return Ok((index, is_changed));
    }
    let device = netlink.find(&wanted.name)?;
    set_up_new(netlink, device, wanted)?;
    Ok((device.index, true))
}

/// The new address is added first, because an interface that loses its last one loses its routes.
fn readdress(netlink: &Netlink, index: u32, from: &Interface, to: &Interface) -> io::Result<()> {
    if let Some(address) = to.address {
        netlink.add_address(index, address)?;
    }
    if let Some(address) = from.address {
        // The user may have removed it already.
        let _ = netlink.delete_address(index, address);
    }
    Ok(())
}

fn set_up_new(netlink: &Netlink, device: Device, interface: &Interface) -> io::Result<()> {
    // The device may be older than the defaults.
    let own = format!("/{}/", interface.name);
    for (name, value) in SYSCTLS.iter().filter(|it| it.0.contains("/default/")) {
        set(&name.replace("/default/", &own), value)?;
    }
    if !interface.link_local {
        netlink.disable_link_local(device.index)?;
    }
    if device.is_up {
        // LXD brings a device up itself. Restarting IPv6 applies the settings above to it.
        let disable_ipv6 = format!("ipv6/conf{own}disable_ipv6");
        set(&disable_ipv6, "1")?;
        set(&disable_ipv6, "0")?;
    }
    netlink.set_up(device.index)?;
    if let Some(address) = interface.address {
        netlink.add_address(device.index, address)?;
    }
    match interface.gateway {
        Some(via) => netlink.make_uplink(device.index, via, UPLINK_MTU),
        None => Ok(()),
    }
}

fn add_route(netlink: &Netlink, route: &Route, is_via_new_subnet: bool) -> io::Result<()> {
    const CUT_OFF: [ErrorKind; 2] = [ErrorKind::NetworkUnreachable, ErrorKind::NetworkDown];
    match netlink.add_route(route) {
        // A user who has taken an older interface down has no use for routes through it.
        Err(error) if !is_via_new_subnet && CUT_OFF.contains(&error.kind()) => Ok(()),
        added => added,
    }
}

fn set_forwarding(on: bool) -> io::Result<()> {
    set("ipv4/ip_forward", if on { "1" } else { "0" })?;
    // A change of forwarding resets this.
    set("ipv4/conf/all/accept_redirects", "0")
}

fn set_defaults() -> io::Result<()> {
    // The kernel refuses a group that the node lacks, and a rootless node has only group 0.
    set("ipv4/ping_group_range", "0 65535").or_else(|_| set("ipv4/ping_group_range", "0 0"))?;
    (SYSCTLS.iter()).try_for_each(|(name, value)| set(name, value))
}

/// A sysctl that is absent belongs to a feature that this kernel lacks.
fn set(name: &str, value: &str) -> io::Result<()> {
    match fs::write(format!("/proc/sys/net/{name}"), value) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        written => written.map_err(cannot(format_args!("set net/{name}"))),
    }
}

fn contains((address, prefix): (u32, u8), other: u32) -> bool {
    (address ^ other).leading_zeros() >= prefix.into()
}

fn cannot(action: impl Display) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot {action}: {error}"))
}
