//! Mounts by descriptor, so that no symbolic link in a node's files is ever followed.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, mkdirat, openat, unlinkat};
use rustix::io::Errno;
use rustix::mount::{
    self, FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags, OpenTreeFlags,
};

use crate::error::if_present;

pub const NO_DEVICES: MountAttrFlags = MountAttrFlags::MOUNT_ATTR_NODEV;
pub const NO_PROGRAMS: MountAttrFlags =
    MountAttrFlags::MOUNT_ATTR_NOSUID.union(MountAttrFlags::MOUNT_ATTR_NOEXEC);
pub const READ_ONLY: MountAttrFlags = MountAttrFlags::MOUNT_ATTR_RDONLY;

/// Creates a file system as a detached mount. Each option is `key` or `key=value`.
pub fn create(kind: &str, options: &[&str], attributes: MountAttrFlags) -> io::Result<OwnedFd> {
    create_from(kind, kind, options, attributes)
}

/// Like [`create`], for a file system on a device.
pub fn create_from(
    kind: &str,
    source: &str,
    options: &[&str],
    attributes: MountAttrFlags,
) -> io::Result<OwnedFd> {
    let context = mount::fsopen(kind, FsOpenFlags::FSOPEN_CLOEXEC)?;
    mount::fsconfig_set_string(&context, "source", source)?;
    for option in options {
        match option.split_once('=') {
            Some((key, value)) => mount::fsconfig_set_string(&context, key, value)?,
            None => mount::fsconfig_set_flag(&context, *option)?,
        }
    }
    mount::fsconfig_create(&context)?;
    Ok(mount::fsmount(
        &context,
        FsMountFlags::FSMOUNT_CLOEXEC,
        attributes,
    )?)
}

/// Clones the mount at `path` as a detached mount, without the mounts beneath it.
pub fn copy(path: &str) -> io::Result<OwnedFd> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    Ok(mount::open_tree(CWD, path, flags)?)
}

/// Mounts on the folder `name` in `parent`, which is made in place of anything else there.
pub fn attach(mount: &OwnedFd, parent: impl AsFd, name: &str) -> io::Result<()> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let open = || openat(&parent, name, flags, Mode::empty());
    let point = match open() {
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => {
            if_present(unlinkat(&parent, name, AtFlags::empty()))?;
            mkdirat(&parent, name, Mode::from_raw_mode(0o755))?;
            open()?
        }
        other => other?,
    };
    attach_to(mount, &point)
}

pub fn attach_to(mount: &OwnedFd, point: &OwnedFd) -> io::Result<()> {
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
    Ok(mount::move_mount(mount, "", point, "", flags)?)
}
