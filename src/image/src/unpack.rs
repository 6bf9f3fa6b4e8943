//! Unpacking a tar archive, which cannot write outside its folder.
//!
//! The kernel finds each entry's parent as if the folder were the root, so a link in the archive
//! means what it will mean in a node. The entry's own name is never followed: whatever has it is
//! removed first.
//!
//! A small archive may unpack to any size, so each entry is counted before it is written.

use std::cell::Cell;
use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{CWD, FileType, Mode, OFlags, Timespec, fstatvfs, mknodat};
use tar::{Archive, Entry, EntryType};

use super::error::{Context, ImportError, Result};
use super::library::open_in;
use super::owners::Owners;
use crate::tree::{self, Attributes};

const WHITEOUT: &[u8] = b".wh.";
const OPAQUE: &[u8] = b".wh..opq";
const MAX_BYTES: u64 = 64 << 30;
const MAX_ENTRIES: usize = 2_000_000;
/// What even an empty entry takes of a disk.
const BLOCK: u64 = 4096;
/// For one entry's names and extended attributes, which the `tar` crate reads into memory whole.
const MAX_HEADER_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Plain,
    /// One of an OCI image's layers, whose whiteouts delete what earlier ones made.
    Layer,
}

/// Unpacks into the folder `root`, and reads the stream to its end.
pub fn unpack(stream: impl Read, root: &Path, kind: Kind, owners: Owners) -> Result<()> {
    let mut unpacker = Unpacker {
        root: File::open(root).doing("open the image's folder")?,
        kind,
        owners,
        made: HashSet::new(),
    };
    let disk = fstatvfs(&unpacker.root).map_err(io::Error::from);
    let disk = disk.doing("measure the free space")?;
    let room = MAX_BYTES.min(disk.f_bavail.saturating_mul(disk.f_frsize) / 10 * 9);
    let (mut taken, left) = (0_u64, &Cell::new(MAX_HEADER_BYTES));
    let mut archive = Archive::new(Metered { stream, left });
    for (count, entry) in archive.entries().map_err(ImportError::Archive)?.enumerate() {
        let mut entry = entry.map_err(ImportError::Archive)?;
        taken = taken.saturating_add(entry.size().max(BLOCK));
        if taken > room {
            return Err(ImportError::TooLarge(room));
        }
        if count == MAX_ENTRIES {
            return Err(ImportError::TooManyFiles(MAX_ENTRIES));
        }
        left.set(entry.size());
        let path = within(&entry.path_bytes())?;
        let target = match entry.header().entry_type() {
            EntryType::Link => Some(within(&entry.link_name_bytes().unwrap_or_default())?),
            _ => None,
        };
        let unpacked = unpacker.entry(&mut entry, &path, target.as_deref());
        // What the system did not refuse is the stream's fault.
        match unpacked {
            Err(error) if error.raw_os_error().is_none() => Err(ImportError::Archive(error)),
            unpacked => unpacked.doing(format_args!("unpack {path:?}")),
        }?;
        io::copy(&mut entry, &mut io::sink()).map_err(ImportError::Archive)?;
        left.set(MAX_HEADER_BYTES);
    }
    // Checksums come last.
    let mut rest = archive.into_inner().stream.take(room);
    io::copy(&mut rest, &mut io::sink()).map_err(ImportError::Archive)?;
    match rest.limit() {
        0 => Err(ImportError::TooLarge(room)),
        _ => Ok(()),
    }
}

/// A stream that fails once `left` has run out.
struct Metered<'a, R> {
    stream: R,
    left: &'a Cell<u64>,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer)?;
        let left = self.left.get().checked_sub(count as u64);
        let too_long = || io::Error::other("an entry's names and attributes are over 1 MiB");
        self.left.set(left.ok_or_else(too_long)?);
        Ok(count)
    }
}

struct Unpacker {
    root: File,
    kind: Kind,
    owners: Owners,
    /// What this layer has made, with the folders above it. Its own whiteouts spare them.
    made: HashSet<PathBuf>,
}

impl Unpacker {
    fn entry(
        &mut self,
        entry: &mut Entry<impl Read>,
        path: &Path,
        target: Option<&Path>,
    ) -> io::Result<()> {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            return Ok(());
        };
        let Some(kind) = file_type(entry.header().entry_type()) else {
            return Ok(());
        };
        let folder = self.folder(parent)?;
        let place = tree::path_of(&folder).join(name);
        if self.kind == Kind::Layer {
            self.made.extend(path.ancestors().map(Path::to_owned));
            if let Some(hidden) = name.as_bytes().strip_prefix(WHITEOUT) {
                return self.white_out(&folder, parent, hidden);
            }
        }
        if target == Some(path) {
            return Ok(());
        }
        let stays = kind.is_dir() && place.symlink_metadata().is_ok_and(|found| found.is_dir());
        if !stays {
            tree::remove(&place)?;
            if let Some(target) = target {
                return self.hard_link(target, &place);
            }
            make(entry, kind, &place)?;
        }
        self.finish(attributes(entry, kind)?, &place)
    }

    /// Opens a folder, making any part of its path that the archive has left out.
    fn folder(&self, path: &Path) -> io::Result<File> {
        let open = |path: &Path| open_in(&self.root, path, OFlags::DIRECTORY);
        match open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            opened => return opened,
        }
        let (mut folder, mut so_far) = (self.root.try_clone()?, PathBuf::new());
        for name in path {
            so_far.push(name);
            let place = tree::path_of(&folder).join(name);
            if place.symlink_metadata().is_err() {
                fs::create_dir(&place)?;
                self.finish(plain_folder(), &place)?;
            }
            folder = open(&so_far)?;
        }
        Ok(folder)
    }

    fn hard_link(&self, target: &Path, place: &Path) -> io::Result<()> {
        let parts = target.parent().zip(target.file_name());
        let (parent, name) = parts.ok_or(ErrorKind::InvalidData)?;
        let folder = open_in(&self.root, parent, OFlags::DIRECTORY)?;
        fs::hard_link(tree::path_of(&folder).join(name), place)
    }

    fn white_out(&self, folder: &File, path: &Path, hidden: &[u8]) -> io::Result<()> {
        let name = OsStr::from_bytes(hidden);
        match hidden {
            OPAQUE => self.clear(&tree::path_of(folder), path),
            b"" | b"." | b".." => Err(io::Error::other("a whiteout names no file")),
            _ if self.made.contains(&path.join(name)) => Ok(()),
            _ => tree::remove(&tree::path_of(folder).join(name)),
        }
    }

    /// Removes all in a folder that earlier layers made.
    fn clear(&self, folder: &Path, path: &Path) -> io::Result<()> {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let path = path.join(entry.file_name());
            if !self.made.contains(&path) {
                tree::remove(&entry.path())?;
            } else if entry.file_type()?.is_dir() {
                self.clear(&entry.path(), &path)?;
            }
        }
        Ok(())
    }

    fn finish(&self, mut attributes: Attributes, place: &Path) -> io::Result<()> {
        self.owners.adjust(&mut attributes);
        attributes.apply(place)
    }
}

/// An archive's path from the top of its folder.
fn within(name: &[u8]) -> Result<PathBuf> {
    let path = Path::new(OsStr::from_bytes(name));
    let parts = path.components().filter_map(|part| match part {
        Component::Normal(name) => Some(Ok(name)),
        Component::ParentDir => Some(Err(ImportError::Escape(path.to_owned()))),
        _ => None,
    });
    parts.collect()
}

/// `None` for devices, of which a node gets its own, and for what is no file at all.
fn file_type(entry: EntryType) -> Option<FileType> {
    match entry {
        EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse | EntryType::Link => {
            Some(FileType::RegularFile)
        }
        EntryType::Directory => Some(FileType::Directory),
        EntryType::Symlink => Some(FileType::Symlink),
        EntryType::Fifo => Some(FileType::Fifo),
        _ => None,
    }
}

fn make(entry: &mut Entry<impl Read>, kind: FileType, place: &Path) -> io::Result<()> {
    match kind {
        FileType::Directory => fs::create_dir(place),
        FileType::Symlink => symlink(entry.link_name()?.unwrap_or_default(), place),
        FileType::Fifo => Ok(mknodat(CWD, place, kind, Mode::empty(), 0)?),
        _ if io::copy(entry, &mut File::create_new(place)?)? == entry.size() => Ok(()),
        _ => Err(ErrorKind::UnexpectedEof.into()),
    }
}

fn attributes(entry: &mut Entry<impl Read>, kind: FileType) -> io::Result<Attributes> {
    let mut extended = Vec::new();
    for field in entry.pax_extensions()?.into_iter().flatten().flatten() {
        if let Some(name) = field.key_bytes().strip_prefix(b"SCHILY.xattr.") {
            extended.push((name.to_vec(), field.value_bytes().to_vec()));
        }
    }
    let header = entry.header();
    let id = |id: io::Result<u64>| id.unwrap_or(0).try_into().unwrap_or(u32::MAX);
    Ok(Attributes {
        owner: Some((id(header.uid()), id(header.gid()))),
        mode: kind.as_raw_mode() | header.mode()? & 0o7777,
        modified: Timespec {
            tv_sec: header.mtime().unwrap_or(0).try_into().unwrap_or(0),
            tv_nsec: 0,
        },
        extended,
    })
}

fn plain_folder() -> Attributes {
    Attributes {
        owner: Some((0, 0)),
        mode: FileType::Directory.as_raw_mode() | 0o755,
        modified: Timespec::default(),
        extended: Vec::new(),
    }
}
