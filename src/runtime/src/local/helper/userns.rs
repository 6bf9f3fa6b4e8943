//! The ids of a node's user namespace.

use std::os::fd::BorrowedFd;
use std::{fs, io};

use rustix::process::{Gid, Uid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use crate::local::ids::Ids;
use crate::local::process::pid_of;

/// Gives a child's new user namespace a node's ids.
pub fn map_ids(child: BorrowedFd, ids: Ids) -> io::Result<()> {
    let pid = pid_of(child)?;
    fs::write(format!("/proc/{pid}/uid_map"), ids.map())?;
    fs::write(format!("/proc/{pid}/gid_map"), ids.map())
}

/// Makes this process root in its user namespace, with no other groups.
pub fn become_root(ids: Ids) -> rustix::io::Result<()> {
    if ids != Ids::Single {
        set_thread_groups(&[])?;
    }
    set_thread_res_gid(Gid::ROOT, Gid::ROOT, Gid::ROOT)?;
    set_thread_res_uid(Uid::ROOT, Uid::ROOT, Uid::ROOT)
}
