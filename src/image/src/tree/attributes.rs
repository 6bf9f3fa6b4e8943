//! A file's metadata: owner, mode, modification time and extended attributes.

use std::fs::{self, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::Path;

use rustix::fs::{
    AtFlags, CWD, Timespec, Timestamps, XattrFlags, getxattr, getxattr_query, listxattr,
    listxattr_query, lsetxattr, utimensat,
};
use rustix::io::Errno;

pub struct Attributes {
    /// The user and group. With `None`, the file belongs to the process that creates it.
    pub owner: Option<(u32, u32)>,
    /// The mode, with the file's type in its upper bits.
    pub mode: u32,
    pub modified: Timespec,
    /// The names and values of the extended attributes.
    pub extended: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Attributes {
    /// Reads the attributes of `path`, following it unless `metadata` says that it is a symbolic
    /// link.
    pub(super) fn read(path: &Path, metadata: &Metadata) -> io::Result<Self> {
        let mut extended = Vec::new();
        if !metadata.is_symlink() {
            let names = read_sized(listxattr_query(path), |buffer| listxattr(path, buffer))?;
            for name in names.split(|&byte| byte == 0).filter(|n| !n.is_empty()) {
                let value = read_sized(getxattr_query(path, name), |buffer| {
                    getxattr(path, name, buffer)
                })?;
                extended.push((name.to_vec(), value));
            }
        }
        Ok(Self {
            owner: Some((metadata.uid(), metadata.gid())),
            mode: metadata.mode(),
            modified: Timespec {
                tv_sec: metadata.mtime(),
                tv_nsec: metadata.mtime_nsec(),
            },
            extended,
        })
    }

    /// The caller must ensure that no other process can replace `path` during this call.
    pub fn apply(&self, path: &Path) -> io::Result<()> {
        // The owner is set first, because changing it clears the setuid bit and capabilities.
        if let Some((user, group)) = self.owner {
            lchown(path, Some(user), Some(group))?;
        }
        for (name, value) in &self.extended {
            match lsetxattr(path, name.as_slice(), value, XattrFlags::empty()) {
                // This user, file type or file system does not support the attribute, so it is
                // skipped.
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

/// Reads a value into a buffer of `length` bytes, which an earlier call reported.
fn read_sized(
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
