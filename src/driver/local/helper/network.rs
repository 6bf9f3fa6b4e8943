//! The settings of a network namespace, which only a process inside it can reach.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::thread::{ThreadNameSpaceType, move_into_thread_name_spaces};

use crate::driver::local::error::{Context, Result, if_present};
use crate::driver::local::ids::Ids;
use crate::driver::local::net::Netlink;

/// The fabric says nothing of its own, and filters nothing.
const FABRIC: &[(&str, &str)] = &[
    ("ipv6/conf/default/disable_ipv6", "1"),
    ("bridge/bridge-nf-call-arptables", "0"),
    ("bridge/bridge-nf-call-iptables", "0"),
    ("bridge/bridge-nf-call-ip6tables", "0"),
];

/// A new namespace copies the host's IPv4 settings, so those that matter are all set. Routes in
/// an experiment may be asymmetric, and are not for the kernel to improve.
const NODE: &[(&str, &str)] = &[
    ("ipv4/conf/all/rp_filter", "0"),
    ("ipv4/conf/default/rp_filter", "0"),
    ("ipv4/conf/all/send_redirects", "0"),
    ("ipv4/conf/default/send_redirects", "0"),
    ("ipv4/conf/all/accept_redirects", "0"),
    ("ipv4/conf/default/accept_redirects", "0"),
    ("ipv4/conf/all/promote_secondaries", "1"),
    ("ipv6/conf/default/accept_dad", "0"),
    ("ipv6/conf/default/router_solicitations", "0"),
];

pub fn quieten_fabric() -> Result<()> {
    FABRIC.iter().try_for_each(|(name, value)| set(name, value))
}

/// Moves this process into a node's network, and returns a netlink socket there.
pub fn enter(node: BorrowedFd, forwarding: Option<bool>) -> Result<OwnedFd> {
    move_into_thread_name_spaces(node, ThreadNameSpaceType::NETWORK)
        .doing("enter the node's network")?;
    if let Some(on) = forwarding {
        set("ipv4/ip_forward", if on { "1" } else { "0" })?;
    }
    Netlink::socket().doing("open a netlink socket")
}

/// Call after [`enter`], as a change of forwarding resets some of these.
pub fn set_node_defaults(ids: Ids) -> Result<()> {
    NODE.iter().try_for_each(|(name, value)| set(name, value))?;
    let last = ids.root().saturating_add(ids.count() - 1);
    set("ipv4/ping_group_range", &format!("{} {last}", ids.root()))
}

/// A setting that is absent belongs to a feature that this kernel lacks.
fn set(name: &str, value: &str) -> Result<()> {
    let file = OpenOptions::new()
        .write(true)
        .open(format!("/proc/sys/net/{name}"));
    let written = if_present(file.and_then(|mut file| file.write_all(value.as_bytes())));
    written.map(drop).doing(format_args!("set net/{name}"))
}
