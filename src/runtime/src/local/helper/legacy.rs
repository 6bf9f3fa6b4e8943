//! Rewires a node that the first release booted.
//!
//! That release configured a node's network from outside, so the node's agent has no record to
//! compare a request with, and would undo its user's own settings. Without root it would fail. So
//! until such a node reboots, a worker enters its network and runs the agent's code there.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::thread::{ThreadNameSpaceType, move_into_thread_name_spaces};
use tessera_guest::network::{self, Applied};
use tessera_guest::protocol::Network;
use tessera_guest::wire::{Wire, decode};
use tessera_network::fabric::netlink::Netlink;

/// Writes a change to a file in memory, as it may be too long for a message.
pub fn encode_change(last: Applied, wanted: Network) -> io::Result<File> {
    let mut bytes = Vec::new();
    (last, wanted).put(&mut bytes);
    let mut file = File::from(memfd_create("network", MemfdFlags::CLOEXEC)?);
    file.write_all(&bytes)?;
    file.rewind().map(|()| file)
}

/// Takes the node's pidfd, and a file from [`encode_change`].
pub fn rewire(descriptors: Vec<OwnedFd>) -> io::Result<()> {
    let [node, change] = <[_; 2]>::try_from(descriptors).or(Err(io::ErrorKind::InvalidInput))?;
    let mut bytes = Vec::new();
    File::from(change).read_to_end(&mut bytes)?;
    let (last, wanted): (Applied, Network) = decode(&bytes).ok_or(io::ErrorKind::InvalidData)?;
    move_into_thread_name_spaces(node.as_fd(), ThreadNameSpaceType::NETWORK)?;
    network::apply(Netlink::socket()?.into(), Some(&last), &wanted).map(drop)
}
