//! Mounts a folder of the pool in a running node, and unmounts it.
//!
//! The node controls every part of the mount point's path. So the worker first becomes the node's
//! root, in the node's namespaces, where no symbolic link can lead anywhere that the node could not
//! go.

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
use crate::error::{Context, Result};
use crate::local::folder::STAGE;
use crate::local::ids::Ids;
use crate::local::mounts::{self, NO_DEVICES, READ_ONLY};
use crate::local::sys::{self, SingleThreaded};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct BindMount {
    /// The folder, as the spawner sees it.
    pub source: String,
    pub identity: FolderIdentity,
    /// Where the node sees it.
    pub path: String,
    pub read_only: bool,
}

/// Identifies a folder by inode and birth time. The device number is not used, because a subvolume
/// loses it when it is deleted, which may be before it is unmounted.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct FolderIdentity(u64, i64, u32);

impl FolderIdentity {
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
        let birth_time = found.stx_btime;
        Ok((
            Self(found.stx_ino, birth_time.tv_sec, birth_time.tv_nsec),
            found,
        ))
    }
}

pub fn mount(
    single_threaded: SingleThreaded,
    ids: Ids,
    node: BorrowedFd,
    bind_mount: &BindMount,
) -> Result<()> {
    let mount = || {
        let mount = locked_copy(single_threaded, node, bind_mount)?;
        move_into_thread_name_spaces(node, ThreadNameSpaceType::MOUNT)?;
        become_root(ids)?;
        if is_mounted(bind_mount) {
            return Ok(());
        }
        fs::create_dir_all(&bind_mount.path)?;
        mounts::attach_to(
            &mount,
            &File::open(format!("{}/.", bind_mount.path))?.into(),
        )
    };
    mount().doing(format_args!("mount a disk at {:?}", bind_mount.path))
}

/// Unmounts lazily, so processes that have files open there keep them.
pub fn unmount(ids: Ids, node: BorrowedFd, bind_mount: &BindMount) -> Result<()> {
    let unmount = || {
        move_into_thread_name_spaces(node, ThreadNameSpaceType::USER | ThreadNameSpaceType::MOUNT)?;
        become_root(ids)?;
        if is_mounted(bind_mount) {
            rustix::mount::unmount(bind_mount.path.as_str(), UnmountFlags::DETACH)?;
        }
        io::Result::Ok(())
    };
    unmount().doing(format_args!("unmount the disk at {:?}", bind_mount.path))
}

/// Makes a mount that the node's root cannot make writable, and leaves this process in the node's
/// user namespace.
///
/// The kernel locks a mount's flags only when it copies a mount namespace into a less privileged
/// user namespace. So the mount goes through such a copy here, in namespaces that end with this
/// process.
fn locked_copy(
    single_threaded: SingleThreaded,
    node: BorrowedFd,
    bind_mount: &BindMount,
) -> io::Result<OwnedFd> {
    single_threaded.unshare(UnshareFlags::NEWNS)?;
    let mount = mounts::copy(&bind_mount.source)?;
    let mut flags = NO_DEVICES;
    flags.set(READ_ONLY, bind_mount.read_only);
    sys::set_mount_attributes(mount.as_fd(), flags, None)?;
    mounts::attach(&mount, CWD, STAGE)?;
    fchdir(&mount)?;
    move_into_thread_name_spaces(node, ThreadNameSpaceType::USER)?;
    single_threaded.unshare(UnshareFlags::NEWNS)?;
    mounts::copy(".")
}

fn is_mounted(bind_mount: &BindMount) -> bool {
    FolderIdentity::with_status(bind_mount.path.as_ref()).is_ok_and(|(identity, found)| {
        identity == bind_mount.identity
            && found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
    })
}
