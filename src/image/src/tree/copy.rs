//! Copying a folder that may be changing, in the hands of someone who is not trusted.
//!
//! Each entry is pinned with `O_PATH` before it is looked at, and opened through that descriptor,
//! so it cannot turn into a link or a pipe in between.

use std::collections::HashMap;
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Read, Seek};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, CWD, FileType, Mode, OFlags, SeekFrom};
use rustix::fs::{access, mknodat, open, readlinkat, seek, symlinkat};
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
    /// `whole` is `to` by its full path, which may be too long to use.
    fn entry(&mut self, from: &Path, to: &Path, whole: &Path, depth: usize) -> io::Result<()> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let pinned = match open(from, flags, Mode::empty()) {
            Err(Errno::NOENT) => return Ok(()),
            pinned => File::from(pinned?),
        };
        let (from, found) = (&path_of(&pinned), &pinned.metadata()?);
        let (kind, identity) = (found.file_type(), (found.dev(), found.ino()));
        let first = self.linked.get(&identity);
        if first.is_some_and(|first| fs::hard_link(first, to).is_ok()) {
            return Ok(());
        }
        let _unlocked = Unlocked::new(from, found)?;
        if kind.is_dir() {
            fs::create_dir(to)?;
            if found.dev() == self.device {
                self.contents(from, to, whole, depth)?;
            }
        } else if kind.is_file() {
            copy_data(File::open(from)?, File::create_new(to)?, found.len())?;
            if found.nlink() > 1 {
                self.linked.insert(identity, whole.to_owned());
            }
        } else if kind.is_symlink() {
            symlinkat(readlinkat(&pinned, "", Vec::new())?, CWD, to)?;
        } else if kind.is_fifo() || kind.is_char_device() && found.rdev() == 0 {
            let kind = FileType::from_raw_mode(found.mode());
            mknodat(CWD, to, kind, Mode::empty(), 0)?;
        } else {
            return Ok(());
        }
        let mut attributes = Attributes::read(from, found)?;
        (self.adjust)(&mut attributes);
        attributes.apply(to)
    }

    fn contents(&mut self, from: &Path, to: &Path, whole: &Path, depth: usize) -> io::Result<()> {
        if depth == MAX_DEPTH {
            return Err(io::Error::other(format!(
                "folders are nested more than {MAX_DEPTH} deep: remove them"
            )));
        }
        let made = File::open(to)?;
        for entry in fs::read_dir(from)? {
            let name = &entry?.file_name();
            let to = path_of(&made).join(name);
            self.entry(&from.join(name), &to, &whole.join(name), depth + 1)?;
        }
        Ok(())
    }
}

/// Lets a user who is not root read a file of their own that a node has closed to its owner.
struct Unlocked<'a>(&'a Path, Permissions);

impl<'a> Unlocked<'a> {
    fn new(path: &'a Path, found: &Metadata) -> io::Result<Option<Self>> {
        let (needed, bits) = match found.file_type() {
            kind if kind.is_dir() => (Access::READ_OK | Access::EXEC_OK, 0o500),
            kind if kind.is_file() => (Access::READ_OK, 0o400),
            _ => return Ok(None),
        };
        if access(path, needed).is_ok() {
            return Ok(None);
        }
        fs::set_permissions(path, Permissions::from_mode(found.mode() | bits))?;
        Ok(Some(Self(path, found.permissions())))
    }
}

impl Drop for Unlocked<'_> {
    fn drop(&mut self) {
        fs::set_permissions(self.0, self.1.clone()).ok();
    }
}

/// Copies up to `length`, however the file grows meanwhile, and leaves its holes as holes.
fn copy_data(mut from: File, mut to: File, length: u64) -> io::Result<()> {
    let mut end = 0;
    while end < length {
        let run = seek(&from, SeekFrom::Data(end))
            .and_then(|start| Ok((start, seek(&from, SeekFrom::Hole(start))?)));
        let (start, hole) = match run {
            Err(Errno::NXIO) => break,
            run => run?,
        };
        end = hole.max(start + 1).min(length);
        from.seek(io::SeekFrom::Start(start))?;
        to.seek(io::SeekFrom::Start(start))?;
        io::copy(&mut (&from).take(end.saturating_sub(start)), &mut to)?;
    }
    to.set_len(length)
}
