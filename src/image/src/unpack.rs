//! Unpacking a tar archive, which cannot write outside its folder.
//!
//! The kernel resolves each entry's parent as if the folder were the root, so a symbolic link in
//! the archive means what it will mean in a node. The last component of an entry's path is never
//! followed: any file of that name is removed first.
//!
//! A small archive may unpack to any size, so each entry is counted before it is written.

use std::cell::RefCell;
use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{CWD, FileType, Mode, OFlags, Timespec, fstatvfs, mknodat};
use tar::{Archive, Entry, EntryType, Header};

use super::error::{Context, ImportError, Result};
use super::extensions::Extensions;
use super::library::open_in;
use super::owners::Owners;
use super::sparse;
use crate::tree::{self, Attributes};

/// Every header, and every entry's data, is padded to a multiple of this size.
pub const TAR_BLOCK: u64 = 512;
const WHITEOUT: &[u8] = b".wh.";
const OPAQUE: &[u8] = b".wh..opq";
const MAX_BYTES: u64 = 64 << 30;
const MAX_ENTRIES: usize = 2_000_000;
/// The disk space that even an empty entry uses.
const BLOCK: u64 = 4096;
/// The limit on one entry's names and extended attributes, which are read into memory.
const MAX_HEADER_BYTES: usize = 1 << 20;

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
        created: HashSet::new(),
    };
    let disk = fstatvfs(&unpacker.root).map_err(io::Error::from);
    let disk = disk.doing("measure the free space")?;
    let limit = MAX_BYTES.min(disk.f_bavail.saturating_mul(disk.f_frsize) / 10 * 9);
    let (mut total, headers) = (0_u64, &RefCell::new(Some(Vec::new())));
    let mut archive = Archive::new(HeaderRecorder {
        stream,
        position: 0,
        headers,
    });
    for (count, entry) in archive.entries().map_err(ImportError::Archive)?.enumerate() {
        let mut entry = entry.map_err(ImportError::Archive)?;
        let extensions = Extensions::parse(&headers.take().unwrap_or_default());
        let extensions = &extensions.map_err(ImportError::Archive)?;
        let length = unpacked_length(&entry, extensions).map_err(ImportError::Archive)?;
        total = total.saturating_add(length.max(BLOCK));
        if total > limit {
            return Err(ImportError::TooLarge(limit));
        }
        if count == MAX_ENTRIES {
            return Err(ImportError::TooManyFiles(MAX_ENTRIES));
        }
        let path = relative_path(&extensions.path(entry.header()))?;
        let target = match entry.header().entry_type() {
            EntryType::Link => Some(relative_path(&extensions.link_name(entry.header()))?),
            _ => None,
        };
        let unpacked = unpacker.entry(&mut entry, extensions, &path, target.as_deref());
        // An error that did not come from the operating system means that the archive is damaged.
        match unpacked {
            Err(error) if error.raw_os_error().is_none() => Err(ImportError::Archive(error)),
            unpacked => unpacked.doing(format_args!("unpack {path:?}")),
        }?;
        io::copy(&mut entry, &mut io::sink()).map_err(ImportError::Archive)?;
        headers.replace(Some(Vec::new()));
    }
    // The rest is read because a compressed stream's checksum is at its end.
    let mut rest = archive.into_inner().stream.take(limit);
    io::copy(&mut rest, &mut io::sink()).map_err(ImportError::Archive)?;
    match rest.limit() {
        0 => Err(ImportError::TooLarge(limit)),
        _ => Ok(()),
    }
}

/// A reader that keeps a copy of the headers that the `tar` crate reads, and limits their size.
struct HeaderRecorder<'a, R> {
    stream: R,
    position: u64,
    /// The next entry's headers so far, or `None` while an entry's data is being read.
    headers: &'a RefCell<Option<Vec<u8>>>,
}

impl<R: Read> Read for HeaderRecorder<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer)?;
        if let Some(headers) = &mut *self.headers.borrow_mut() {
            // The padding of the previous entry's data is left out.
            let padding = match headers.len() {
                0 => self.position.next_multiple_of(TAR_BLOCK) - self.position,
                _ => 0,
            };
            headers.extend(buffer.get(padding as usize..count).unwrap_or_default());
            if headers.len() > MAX_HEADER_BYTES {
                return Err(io::Error::other(
                    "an entry's names and attributes are over 1 MiB",
                ));
            }
        }
        self.position += count as u64;
        Ok(count)
    }
}

struct Unpacker {
    root: File,
    kind: Kind,
    owners: Owners,
    /// The paths that this layer has created, with their ancestors. Its own whiteouts do not remove
    /// them.
    created: HashSet<PathBuf>,
}

impl Unpacker {
    fn entry(
        &mut self,
        entry: &mut Entry<impl Read>,
        extensions: &Extensions,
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
        let destination = tree::path_of(&folder).join(name);
        if self.kind == Kind::Layer {
            self.created.extend(path.ancestors().map(Path::to_owned));
            if let Some(hidden) = name.as_bytes().strip_prefix(WHITEOUT) {
                return self.apply_whiteout(&folder, parent, hidden);
            }
        }
        if target == Some(path) {
            return Ok(());
        }
        let is_kept = kind.is_dir()
            && destination
                .symlink_metadata()
                .is_ok_and(|found| found.is_dir());
        if !is_kept {
            tree::remove(&destination)?;
            if let Some(target) = target {
                return self.hard_link(target, &destination);
            }
            make(entry, extensions, kind, &destination)?;
        }
        self.set_attributes(attributes(entry.header(), extensions, kind)?, &destination)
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
            let destination = tree::path_of(&folder).join(name);
            if destination.symlink_metadata().is_err() {
                fs::create_dir(&destination)?;
                self.set_attributes(default_folder_attributes(), &destination)?;
            }
            folder = open(&so_far)?;
        }
        Ok(folder)
    }

    fn hard_link(&self, target: &Path, destination: &Path) -> io::Result<()> {
        let parts = target.parent().zip(target.file_name());
        let (parent, name) = parts.ok_or(ErrorKind::InvalidData)?;
        let folder = open_in(&self.root, parent, OFlags::DIRECTORY)?;
        fs::hard_link(tree::path_of(&folder).join(name), destination)
    }

    fn apply_whiteout(&self, folder: &File, path: &Path, hidden: &[u8]) -> io::Result<()> {
        let name = OsStr::from_bytes(hidden);
        match hidden {
            OPAQUE => self.clear(&tree::path_of(folder), path),
            b"" | b"." | b".." => Err(io::Error::other("a whiteout names no file")),
            _ if self.created.contains(&path.join(name)) => Ok(()),
            _ => tree::remove(&tree::path_of(folder).join(name)),
        }
    }

    /// Removes everything in a folder that came from earlier layers.
    fn clear(&self, folder: &Path, path: &Path) -> io::Result<()> {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let path = path.join(entry.file_name());
            if !self.created.contains(&path) {
                tree::remove(&entry.path())?;
            } else if entry.file_type()?.is_dir() {
                self.clear(&entry.path(), &path)?;
            }
        }
        Ok(())
    }

    fn set_attributes(&self, mut attributes: Attributes, destination: &Path) -> io::Result<()> {
        self.owners.adjust(&mut attributes);
        attributes.apply(destination)
    }
}

/// Makes an entry's path relative to the target folder, and refuses one that contains `..`.
fn relative_path(name: &[u8]) -> Result<PathBuf> {
    let path = Path::new(OsStr::from_bytes(name));
    let parts = path.components().filter_map(|part| match part {
        Component::Normal(name) => Some(Ok(name)),
        Component::ParentDir => Some(Err(ImportError::Escape(path.to_owned()))),
        _ => None,
    });
    parts.collect()
}

/// Returns `None` for devices, since a node gets its own, and for entries that are not files.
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

/// The length of the file that an entry makes, and at least that of the entry's data.
fn unpacked_length(entry: &Entry<impl Read>, extensions: &Extensions) -> io::Result<u64> {
    // The `tar` crate misses a size that follows a newline, and would take the data for headers.
    let is_misread = extensions
        .number("size")
        .is_some_and(|size| size != entry.size());
    if is_misread && !entry.header().entry_type().is_gnu_sparse() {
        return Err(io::Error::other(
            "a file of 8 GiB or more has a newline in a name or attribute, so import it in a folder",
        ));
    }
    Ok(entry.size().max(extensions.sparse_length()?.unwrap_or(0)))
}

fn make(
    entry: &mut Entry<impl Read>,
    extensions: &Extensions,
    kind: FileType,
    destination: &Path,
) -> io::Result<()> {
    match kind {
        FileType::Directory => fs::create_dir(destination),
        FileType::Symlink => {
            let target = extensions.link_name(entry.header());
            symlink(OsStr::from_bytes(&target), destination)
        }
        FileType::Fifo => Ok(mknodat(CWD, destination, kind, Mode::empty(), 0)?),
        _ => {
            let mut file = File::create_new(destination)?;
            match extensions.sparse_length()? {
                Some(length) => sparse::unpack(entry, file, length),
                None if io::copy(entry, &mut file)? == entry.size() => Ok(()),
                None => Err(ErrorKind::UnexpectedEof.into()),
            }
        }
    }
}

fn attributes(header: &Header, extensions: &Extensions, kind: FileType) -> io::Result<Attributes> {
    let id = |key, in_header: io::Result<u64>| {
        let id = extensions.number(key).or(in_header.ok());
        id.unwrap_or(0).try_into().unwrap_or(u32::MAX)
    };
    Ok(Attributes {
        owner: Some((id("uid", header.uid()), id("gid", header.gid()))),
        mode: kind.as_raw_mode() | header.mode()? & 0o7777,
        modified: Timespec {
            tv_sec: header.mtime().unwrap_or(0).try_into().unwrap_or(0),
            tv_nsec: 0,
        },
        extended: extensions.extended_attributes(),
    })
}

fn default_folder_attributes() -> Attributes {
    Attributes {
        owner: Some((0, 0)),
        mode: FileType::Directory.as_raw_mode() | 0o755,
        modified: Timespec::default(),
        extended: Vec::new(),
    }
}
