//! Mounting a folder of the pool in a running node, and taking it out again.
//!
//! The node controls every part of the mount point's path. So the worker first becomes the node's
//! root, in the node's namespaces, where no link can lead anywhere that the node could not go.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Statx, StatxAttributes, StatxFlags, statx};
use rustix::mount::UnmountFlags;
use rustix::process::fchdir;
use rustix::thread::{ThreadNameSpaceType, UnshareFlags, move_into_thread_name_spaces};
use serde::{Deserialize, Serialize};

use super::userns::become_root;
use crate::local::error::{Context, Result};
use crate::local::folder::STAGE;
use crate::local::ids::Ids;
use crate::local::mounts::{self, NO_DEVICES, READ_ONLY};
use crate::local::sys::{self, Alone};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Share {
    /// The folder, as the spawner sees it.
    pub source: String,
    pub identity: Identity,
    /// Where the node sees it.
    pub path: String,
    pub read_only: bool,
}

/// A folder's inode and time of birth. Its device would not do: a subvolume loses that when it is
/// deleted, which may be before it is unmounted.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Identity(u64, i64, u32);

impl Identity {
    pub fn of(path: &Path) -> io::Result<Self> {
        Self::with_status(path).map(|(identity, _)| identity)
    }

    fn with_status(path: &Path) -> io::Result<(Self, Statx)> {
        let found = statx(
            CWD,
            path,
            AtFlags::empty(),
            StatxFlags::INO | StatxFlags::BTIME,
        )?;
        let born = found.stx_btime;
        Ok((Self(found.stx_ino, born.tv_sec, born.tv_nsec), found))
    }
}

pub fn mount(alone: Alone, ids: Ids, node: BorrowedFd, share: &Share) -> Result<()> {
    let mount = || {
        let mount = locked_copy(alone, node, share)?;
        move_into_thread_name_spaces(node, ThreadNameSpaceType::MOUNT)?;
        become_root(ids)?;
        if is_mounted(share) {
            return Ok(());
        }
        fs::create_dir_all(&share.path)?;
        mounts::attach_to(&mount, &File::open(format!("{}/.", share.path))?.into())
    };
    mount().doing(format_args!("mount a disk at {:?}", share.path))
}

/// Processes that have files open there keep them.
pub fn unmount(ids: Ids, node: BorrowedFd, share: &Share) -> Result<()> {
    let unmount = || {
        move_into_thread_name_spaces(node, ThreadNameSpaceType::USER | ThreadNameSpaceType::MOUNT)?;
        become_root(ids)?;
        if is_mounted(share) {
            rustix::mount::unmount(share.path.as_str(), UnmountFlags::DETACH)?;
        }
        io::Result::Ok(())
    };
    unmount().doing(format_args!("unmount the disk at {:?}", share.path))
}

/// A mount that the node's root cannot make writable. Ends in the node's user namespace.
///
/// The kernel locks a mount's flags only as it copies a mount namespace for a lesser owner, so the
/// mount makes that passage here, in namespaces that end with this process.
fn locked_copy(alone: Alone, node: BorrowedFd, share: &Share) -> io::Result<OwnedFd> {
    alone.unshare(UnshareFlags::NEWNS)?;
    let mount = mounts::copy(&share.source)?;
    let mut flags = NO_DEVICES;
    flags.set(READ_ONLY, share.read_only);
    sys::set_mount_attributes(mount.as_fd(), flags, None)?;
    mounts::attach(&mount, CWD, STAGE)?;
    fchdir(&mount)?;
    move_into_thread_name_spaces(node, ThreadNameSpaceType::USER)?;
    alone.unshare(UnshareFlags::NEWNS)?;
    mounts::copy(".")
}

fn is_mounted(share: &Share) -> bool {
    Identity::with_status(share.path.as_ref()).is_ok_and(|(identity, found)| {
        identity == share.identity && found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
    })
}
