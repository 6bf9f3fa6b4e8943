//! All that a file has beside its name and contents.

use std::fs::{self, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, XattrFlags};
use rustix::fs::{getxattr, getxattr_query, listxattr, listxattr_query, lsetxattr, utimensat};
use rustix::io::Errno;

pub struct Attributes {
    /// User and group. `None` leaves the file to whoever makes it.
    pub owner: Option<(u32, u32)>,
    /// With the file's type in its upper bits.
    pub mode: u32,
    pub modified: Timespec,
    /// Names and values.
    pub extended: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Attributes {
    /// `path` is followed, unless `found` says that it is a link.
    pub(super) fn read(path: &Path, found: &Metadata) -> io::Result<Self> {
        let mut extended = Vec::new();
        if !found.is_symlink() {
            let names = sized(listxattr_query(path), |room| listxattr(path, room))?;
            for name in names.split(|&byte| byte == 0).filter(|n| !n.is_empty()) {
                let value = sized(getxattr_query(path, name), |room| {
                    getxattr(path, name, room)
                })?;
                extended.push((name.to_vec(), value));
            }
        }
        Ok(Self {
            owner: Some((found.uid(), found.gid())),
            mode: found.mode(),
            modified: Timespec {
                tv_sec: found.mtime(),
                tv_nsec: found.mtime_nsec(),
            },
            extended,
        })
    }

    /// Nobody else may be able to change what `path` names meanwhile.
    pub fn apply(&self, path: &Path) -> io::Result<()> {
        // First, as a change of owner clears the setuid bit and capabilities.
        if let Some((user, group)) = self.owner {
            lchown(path, Some(user), Some(group))?;
        }
        for (name, value) in &self.extended {
            match lsetxattr(path, name.as_slice(), value, XattrFlags::empty()) {
                // Not for this user, this type of file or this file system.
                Err(Errno::PERM | Errno::ACCESS | Errno::NOTSUP) => {}
                set => set?,
            }
        }
        if !path.is_symlink() {
            fs::set_permissions(path, Permissions::from_mode(self.mode & 0o7777))?;
        }
        let times = Timestamps {
            last_access: self.modified,
            last_modification: self.modified,
        };
        Ok(utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
    }
}

/// Reads something whose length has to be asked for first.
fn sized(
    length: rustix::io::Result<usize>,
    read: impl Fn(&mut [u8]) -> rustix::io::Result<usize>,
) -> io::Result<Vec<u8>> {
    let mut bytes = match length {
        Ok(0) | Err(Errno::NOTSUP | Errno::NODATA) => return Ok(Vec::new()),
        length => vec![0; length?],
    };
    let length = read(&mut bytes)?;
    bytes.truncate(length);
    Ok(bytes)
}
