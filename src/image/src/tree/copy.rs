//! Copying a folder that an untrusted process may be changing.
//!
//! Each entry is pinned with `O_PATH` before it is looked at, and opened through that descriptor,
//! so it cannot turn into a link or a pipe in between.

use std::collections::HashMap;
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Read, Seek};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{
    Access, CWD, FileType, Mode, OFlags, SeekFrom, access, mknodat, open, readlinkat, seek,
    symlinkat,
};
use rustix::io::Errno;

use super::{Attributes, path_of};

/// Each level takes a stack frame and a few descriptors.
const MAX_DEPTH: usize = 200;

/// Copies the folder `from` to the new folder `to`, with holes, hard links and whiteouts, and
/// without devices, sockets and whatever is mounted beneath it. `adjust` sees each entry's
/// attributes before they are applied.
pub fn copy(from: &Path, to: &Path, adjust: &dyn Fn(&mut Attributes)) -> io::Result<()> {
    let mut copier = Copier {
        adjust,
        device: fs::symlink_metadata(from)?.dev(),
        linked: HashMap::new(),
    };
    copier.entry(from, to, to, 0)
}

struct Copier<'a> {
    adjust: &'a dyn Fn(&mut Attributes),
    device: u64,
    /// The first copy of each file that has several names, by device and inode.
    linked: HashMap<(u64, u64), PathBuf>,
}

impl Copier<'_> {
    /// `full_path` is the destination's full path, which may be too long to open.
    fn entry(&mut self, from: &Path, to: &Path, full_path: &Path, depth: usize) -> io::Result<()> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let pinned = match open(from, flags, Mode::empty()) {
            Err(Errno::NOENT) => return Ok(()),
            pinned => File::from(pinned?),
        };
        let (from, metadata) = (&path_of(&pinned), &pinned.metadata()?);
        let (kind, identity) = (metadata.file_type(), (metadata.dev(), metadata.ino()));
        let first = self.linked.get(&identity);
        if first.is_some_and(|first| fs::hard_link(first, to).is_ok()) {
            return Ok(());
        }
        let _access = TemporaryAccess::new(from, metadata)?;
        if kind.is_dir() {
            fs::create_dir(to)?;
            if metadata.dev() == self.device {
                self.contents(from, to, full_path, depth)?;
            }
        } else if kind.is_file() {
            copy_data(File::open(from)?, File::create_new(to)?, metadata.len())?;
            if metadata.nlink() > 1 {
                self.linked.insert(identity, full_path.to_owned());
            }
        } else if kind.is_symlink() {
            symlinkat(readlinkat(&pinned, "", Vec::new())?, CWD, to)?;
        } else if kind.is_fifo() || kind.is_char_device() && metadata.rdev() == 0 {
            let kind = FileType::from_raw_mode(metadata.mode());
            mknodat(CWD, to, kind, Mode::empty(), 0)?;
        } else {
            return Ok(());
        }
        let mut attributes = Attributes::read(from, metadata)?;
        (self.adjust)(&mut attributes);
        attributes.apply(to)
    }

    fn contents(
        &mut self,
        from: &Path,
        to: &Path,
        full_path: &Path,
        depth: usize,
    ) -> io::Result<()> {
        if depth == MAX_DEPTH {
            return Err(io::Error::other(format!(
                "folders are nested more than {MAX_DEPTH} deep: remove them"
            )));
        }
        let made = File::open(to)?;
        for entry in fs::read_dir(from)? {
            let name = &entry?.file_name();
            let to = path_of(&made).join(name);
            self.entry(&from.join(name), &to, &full_path.join(name), depth + 1)?;
        }
        Ok(())
    }
}

/// Temporarily lets a user without root read a file of their own whose mode denies them access.
struct TemporaryAccess<'a>(&'a Path, Permissions);

impl<'a> TemporaryAccess<'a> {
    fn new(path: &'a Path, metadata: &Metadata) -> io::Result<Option<Self>> {
        let (needed, bits) = match metadata.file_type() {
            kind if kind.is_dir() => (Access::READ_OK | Access::EXEC_OK, 0o500),
            kind if kind.is_file() => (Access::READ_OK, 0o400),
            _ => return Ok(None),
        };
        if access(path, needed).is_ok() {
            return Ok(None);
        }
        fs::set_permissions(path, Permissions::from_mode(metadata.mode() | bits))?;
        Ok(Some(Self(path, metadata.permissions())))
    }
}

impl Drop for TemporaryAccess<'_> {
    fn drop(&mut self) {
        fs::set_permissions(self.0, self.1.clone()).ok();
    }
}

/// Copies up to `length`, however the file grows meanwhile, and leaves its holes as holes.
fn copy_data(mut from: File, mut to: File, length: u64) -> io::Result<()> {
    let mut end = 0;
    while end < length {
        let extent = seek(&from, SeekFrom::Data(end))
            .and_then(|start| Ok((start, seek(&from, SeekFrom::Hole(start))?)));
        let (start, hole) = match extent {
            Err(Errno::NXIO) => break,
            extent => extent?,
        };
        end = hole.max(start + 1).min(length);
        from.seek(io::SeekFrom::Start(start))?;
        to.seek(io::SeekFrom::Start(start))?;
        io::copy(&mut (&from).take(end.saturating_sub(start)), &mut to)?;
    }
    to.set_len(length)
}
