//! Opens a file in a volume, and never one outside it.
//!
//! Nodes may write to the volume at any time, so nothing in it is trusted. The kernel resolves
//! every path beneath the root folder and follows no link. A file is then held by an `O_PATH`
//! descriptor, and opened for reading or writing only once it is known to be a plain file or a
//! folder.

use std::ffi::OsStr;
use std::fs;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use nfs3_types::nfs3::{nfs_fh3, nfsstat3};
use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, ResolveFlags, Statx, StatxFlags, openat2, statx,
};
use rustix::io::{Errno, Result};
use uuid::Uuid;

use super::error::CallError;
use super::handle::Handle;
use super::{Export, Server};

/// A file, folder or link, for the duration of one call.
pub struct File<'a> {
    pub volume: Rc<Volume<'a>>,
    /// Relative to the root folder, whose own path is empty.
    pub path: PathBuf,
    pub fd: OwnedFd,
    pub status: Statx,
}

pub struct Volume<'a> {
    pub uuid: Uuid,
    pub export: Export,
    pub ids: Option<Range<u32>>,
    server: &'a Server,
    root: OwnedFd,
}

impl<'a> File<'a> {
    pub fn root(server: &'a Server, uuid: Uuid, export: Export) -> Result<Self> {
        let opened = server.opener.open_volume(uuid).map_err(|error| {
            tracing::warn!(volume = %uuid, %error, "cannot open a volume for NFS");
            Errno::IO
        })?;
        let volume = Volume {
            uuid,
            export,
            ids: opened.ids,
            server,
            root: opened.folder,
        };
        Self::at(&Rc::new(volume), PathBuf::new())
    }

    /// A forged handle looks the same as one of a deleted file.
    pub fn by_handle(server: &'a Server, bytes: &[u8]) -> std::result::Result<Self, CallError> {
        let handle = Handle::parse(bytes).ok_or(nfsstat3::NFS3ERR_BADHANDLE)?;
        let export = server.exports.export(handle.volume);
        let export = export.filter(|export| handle.verify(bytes, export.key));
        let root = Self::root(server, handle.volume, export.ok_or(Errno::STALE)?)?;
        Ok(server.resolver.find(root, handle)?)
    }

    pub fn at(volume: &Rc<Volume<'a>>, path: PathBuf) -> Result<Self> {
        let fd = open_path(&volume.root, &Path::new(".").join(&path))?;
        Self::new(volume, path, fd)
    }

    /// An entry of this folder. The parent of the root folder is the root folder.
    pub fn look_up(&self, name: &[u8]) -> Result<Self> {
        self.require_folder()?;
        match name {
            b"." => Self::at(&self.volume, self.path.clone()),
            b".." => Self::at(
                &self.volume,
                self.path.parent().unwrap_or(&self.path).into(),
            ),
            _ => {
                let name = entry_name(name)?;
                Self::new(
                    &self.volume,
                    self.path.join(name),
                    open_path(&self.fd, name)?,
                )
            }
        }
    }

    pub fn id(&self) -> Handle {
        Handle::of(self.volume.uuid, &self.status)
    }

    /// A handle to give to the client.
    pub fn handle(&self) -> nfs_fh3 {
        self.volume.server.resolver.remember(self.id(), &self.path);
        let data = self.id().sign(self.volume.export.key).into();
        nfs_fh3 { data }
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.status.stx_mode.into())
    }

    pub fn is_folder(&self) -> bool {
        self.kind() == FileType::Directory
    }

    pub fn require_folder(&self) -> Result<()> {
        self.is_folder().then_some(()).ok_or(Errno::NOTDIR)
    }

    /// Opens a plain file or a folder. Opening anything else could block, or reach a device.
    pub fn open(&self, access: OFlags) -> Result<fs::File> {
        if !matches!(self.kind(), FileType::RegularFile | FileType::Directory) {
            return Err(Errno::INVAL);
        }
        // `O_NONBLOCK` avoids waiting for a lease that a node holds on the file.
        let flags = access | OFlags::CLOEXEC | OFlags::NONBLOCK;
        Ok(rustix::fs::open(self.proc_path(), flags, Mode::empty())?.into())
    }

    /// A path to exactly this file, for the calls that do not accept an `O_PATH` descriptor.
    pub fn proc_path(&self) -> String {
        format!("/proc/self/fd/{}", self.fd.as_raw_fd())
    }

    pub fn refresh(&mut self) -> Result<()> {
        self.status = status(&self.fd)?;
        Ok(())
    }

    fn new(volume: &Rc<Volume<'a>>, path: PathBuf, fd: OwnedFd) -> Result<Self> {
        Ok(Self {
            volume: Rc::clone(volume),
            path,
            status: status(&fd)?,
            fd,
        })
    }
}

/// One name in a folder: never a path, nor the folder itself or its parent.
pub fn entry_name(name: &[u8]) -> Result<&Path> {
    if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') {
        return Err(Errno::ACCESS);
    }
    Ok(OsStr::from_bytes(name).as_ref())
}

/// If `path` ends in a symbolic link, this opens the link itself.
fn open_path(folder: &OwnedFd, path: &Path) -> Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let confined = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    openat2(folder, path, flags, Mode::empty(), confined)
}

fn status(fd: &OwnedFd) -> Result<Statx> {
    let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
    statx(fd, "", AtFlags::EMPTY_PATH, wanted)
}
