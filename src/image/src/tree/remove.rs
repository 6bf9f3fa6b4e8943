//! Removing files that a node wrote.
//!
//! `std::fs::remove_dir_all` is not enough: a node can nest folders deeper than any stack or
//! descriptor limit, and can remove its own permission to enter them. No symbolic link is followed.
//! A node may still be writing, as it may to a deleted volume, but that can only make the removal
//! fail.

use std::ffi::{CStr, CString};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Dir, Mode, OFlags, chmod, openat, renameat, unlinkat};
use rustix::io::Errno;
use uuid::Uuid;

/// Folders deeper than this are moved to the top, to be removed from there.
const MAX_DEPTH: usize = 16;

/// Removes `path` and all beneath it, if it exists.
pub fn remove(path: &Path) -> io::Result<()> {
    let name = CString::new(path.as_os_str().as_bytes())?;
    if !unlink_unless_folder(CWD, &name)? {
        let top = enter(CWD, &name)?;
        while empty(&top, &top, 0)? == Pass::MovedSome {}
        unlinkat(CWD, &name, AtFlags::REMOVEDIR)?;
    }
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Pass {
    RemovedAll,
    MovedSome,
}

fn empty(dir: &OwnedFd, top: &OwnedFd, depth: usize) -> io::Result<Pass> {
    let mut pass = Pass::RemovedAll;
    for entry in Dir::read_from(dir)? {
        let entry = entry?;
        let name = entry.file_name();
        if name == c"." || name == c".." || unlink_unless_folder(dir.as_fd(), name)? {
            continue;
        }
        let child = enter(dir.as_fd(), name)?;
        if depth < MAX_DEPTH {
            pass = pass.max(empty(&child, top, depth + 1)?);
            unlinkat(dir, name, AtFlags::REMOVEDIR)?;
        } else {
            renameat(dir, name, top, Uuid::new_v4().to_string())?;
            pass = Pass::MovedSome;
        }
    }
    Ok(pass)
}

/// Returns whether `name` is now gone.
fn unlink_unless_folder(dir: BorrowedFd, name: &CStr) -> io::Result<bool> {
    match unlinkat(dir, name, AtFlags::empty()) {
        Ok(()) | Err(Errno::NOENT) => Ok(true),
        Err(Errno::ISDIR) => Ok(false),
        Err(error) => Err(error.into()),
    }
}

fn enter(dir: BorrowedFd, name: &CStr) -> io::Result<OwnedFd> {
    let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
    let pinned = openat(
        dir,
        name,
        flags | OFlags::PATH | OFlags::NOFOLLOW,
        Mode::empty(),
    )?;
    // The mode is changed through the descriptor, in case the name is now a symbolic link.
    chmod(super::path_of(&pinned), Mode::RWXU)?;
    Ok(openat(pinned, c".", flags, Mode::empty())?)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn links_are_removed_and_not_followed() {
        let dir = tempfile::tempdir().unwrap();
        let (node, host) = (dir.path().join("node"), dir.path().join("host"));
        fs::create_dir_all(node.join("etc")).unwrap();
        fs::create_dir(&host).unwrap();
        fs::write(host.join("key"), "kept").unwrap();
        symlink(&host, node.join("etc/out")).unwrap();
        remove(&node).unwrap();
        assert!(!node.exists());
        assert_eq!(fs::read(host.join("key")).unwrap(), b"kept");
    }

    #[test]
    fn locked_folders_deeper_than_any_path_are_removed() {
        let dir = tempfile::tempdir().unwrap();
        let node = dir.path().join("node");
        fs::create_dir(&node).unwrap();
        let mut at = OwnedFd::from(fs::File::open(&node).unwrap());
        for _ in 0..1_000 {
            rustix::fs::mkdirat(&at, c"deeper", Mode::RWXU).unwrap();
            let next = enter(at.as_fd(), c"deeper").unwrap();
            rustix::fs::fchmod(&at, Mode::empty()).unwrap();
            at = next;
        }
        remove(&node).unwrap();
        assert!(!node.exists());
    }
}
