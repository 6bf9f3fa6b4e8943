//! Opens a file in a volume, and never one outside it.
//!
//! Nodes may write to the volume at any time, so nothing in it is trusted. The kernel resolves
//! every path beneath the root folder and follows no link. A file is then held by an `O_PATH`
//! descriptor, and opened for reading or writing only once it is known to be a plain file or a
//! folder.

use std::ffi::OsStr;
use std::fs;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::atomic::Ordering;

use nfs3_types::nfs3::{nfs_fh3, nfsstat3, writeverf3};
use rustix::fs::{FileType, Mode, OFlags, ResolveFlags, Statx, openat2};
use rustix::io::{Errno, Result, fcntl_dupfd_cloexec};
use uuid::Uuid;

use super::error::CallError;
use super::handle::Handle;
use super::permissions::ModeLock;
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
    mount_id: u64,
}

impl Volume<'_> {
    /// The verifier changes whenever writes that were not committed may have been lost, which tells
    /// clients to send them again.
    pub fn write_verifier(&self) -> writeverf3 {
        let failed_syncs = self.server.failed_syncs.load(Ordering::SeqCst);
        writeverf3(self.mount_id.wrapping_add(failed_syncs).to_be_bytes())
    }

    /// Writes an open file to disk. The kernel reports lost data to only one caller, so a failure
    /// also changes the write verifier.
    pub fn sync(&self, file: &fs::File) -> io::Result<()> {
        file.sync_all().inspect_err(|_| {
            self.server.failed_syncs.fetch_add(1, Ordering::SeqCst);
        })
    }

    pub fn modes(&self) -> &ModeLock {
        &self.server.modes
    }

    fn open_entry(&self, folder: &OwnedFd, name: &Path) -> Result<OwnedFd> {
        self.modes()
            .with_owner_access(&[folder], || open_path(folder, name))
    }

    /// Opens `path` one name at a time, which passes folders that their owner may not search.
    fn walk(&self, path: &Path) -> Result<OwnedFd> {
        let root = fcntl_dupfd_cloexec(&self.root, 0)?;
        path.iter()
            .try_fold(root, |folder, name| self.open_entry(&folder, name.as_ref()))
    }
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
            mount_id: opened.mount_id,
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
        let fd = match open_path(&volume.root, &Path::new(".").join(&path)) {
            Err(Errno::ACCESS) => volume.walk(&path),
            opened => opened,
        }?;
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
                let fd = self.volume.open_entry(&self.fd, name)?;
                Self::new(&self.volume, self.path.join(name), fd)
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
        let open = || rustix::fs::open(proc_path(&self.fd), flags, Mode::empty());
        Ok(self.with_owner_access(open)?.into())
    }

    /// Runs a system call on this file, or in this folder, whatever its mode.
    pub fn with_owner_access<T>(&self, system_call: impl Fn() -> Result<T>) -> Result<T> {
        let modes = self.volume.modes();
        modes.with_owner_access(&[&self.fd], system_call)
    }

    pub fn refresh(&mut self) -> Result<()> {
        self.status = self.volume.modes().status(&self.fd)?;
        Ok(())
    }

    fn new(volume: &Rc<Volume<'a>>, path: PathBuf, fd: OwnedFd) -> Result<Self> {
        Ok(Self {
            volume: Rc::clone(volume),
            path,
            status: volume.modes().status(&fd)?,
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

/// A path to exactly this file, for the calls that do not accept an `O_PATH` descriptor.
pub fn proc_path(file: &OwnedFd) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// If `path` ends in a symbolic link, this opens the link itself.
fn open_path(folder: &OwnedFd, path: &Path) -> Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let confined = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    openat2(folder, path, flags, Mode::empty(), confined)
}
