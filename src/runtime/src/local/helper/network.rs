//! The settings of a network namespace, which only a process inside it can reach.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::thread::{ThreadNameSpaceType, move_into_thread_name_spaces};
use tessera_guest::protocol::NETWORK_SETTINGS as NODE;
use tessera_network::fabric::QUIET;
use tessera_network::fabric::netlink::Netlink;

use crate::local::error::{Context, Result, if_present};
use crate::local::ids::Ids;

pub fn quieten_fabric() -> Result<()> {
    QUIET.iter().try_for_each(|(name, value)| set(name, value))
}

/// Moves this process into a node's network, and returns a netlink socket there.
pub fn enter(node: BorrowedFd, forwarding: Option<bool>) -> Result<OwnedFd> {
    move_into_thread_name_spaces(node, ThreadNameSpaceType::NETWORK)
        .doing("enter the node's network")?;
    forwarding.map_or(Ok(()), set_forwarding)?;
    Netlink::socket().doing("open a netlink socket")
}

/// Sets a new node's defaults, and returns a netlink socket in its network.
///
/// Run by the node, on its own `/proc`. In the host's, the kernel finds a setting by searching
/// through that of every namespace.
pub fn set_up_node(ids: Ids, forwarding: bool) -> Result<OwnedFd> {
    // First, as it resets some of the others.
    set_forwarding(forwarding)?;
    NODE.iter().try_for_each(|(name, value)| set(name, value))?;
    set("ipv4/ping_group_range", &format!("0 {}", ids.count() - 1))?;
    Netlink::socket().doing("open a netlink socket")
}

fn set_forwarding(on: bool) -> Result<()> {
    set("ipv4/ip_forward", if on { "1" } else { "0" })
}

/// A setting that is absent belongs to a feature that this kernel lacks.
fn set(name: &str, value: &str) -> Result<()> {
    let file = OpenOptions::new()
        .write(true)
        .open(format!("/proc/sys/net/{name}"));
    let written = if_present(file.and_then(|mut file| file.write_all(value.as_bytes())));
    written.map(drop).doing(format_args!("set net/{name}"))
}
