//! The storage pool, which holds all that nodes write.
//!
//! When the server is root, it is one btrfs file system in a sparse file. Its size caps all nodes
//! together, and a subvolume with a quota caps each. It is in no mount table of the host: the
//! server holds a detached mount, and the spawner has it on the folder [`POOL`]. Elsewhere that
//! folder itself is the pool, and nothing is capped. Either way callers deal in *stores*, which are
//! subvolumes or plain folders.

mod device;

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{CWD, StatVfsMountFlags, fstatvfs};
use tessera_image::tree::path_of;
use uuid::Uuid;

pub use self::device::FILE;
use super::ids::Ids;
use super::sys::storage;
use super::{Settings, folder, mounts, tree};
use crate::error::{Context, Result, if_present};

/// The pool's place in the driver's folder, as the spawner sees it.
pub const POOL: &str = "pool";

pub struct Pool {
    folder: PathBuf,
    size_mib: Option<u64>,
    /// What to do to get quotas, if a pool made now would have none.
    missing_requirement: Option<&'static str>,
    open: Mutex<Option<Arc<OpenPool>>>,
}

pub struct OpenPool {
    top: PathBuf,
    btrfs: Option<OwnedFd>,
    /// A random number, which is new each time that the pool is opened.
    pub mount_id: u64,
}

impl Pool {
    pub fn new(folder: &Path, ids: Ids, settings: &Settings) -> Self {
        let missing_requirement = if ids == Ids::Single {
            Some("run Tessera as root")
        } else if !settings.quotas {
            Some("set storage.quotas to true")
        } else {
            device::missing_requirement()
        };
        Self {
            folder: folder.to_owned(),
            size_mib: settings.pool_mib,
            missing_requirement,
            open: Mutex::new(None),
        }
    }

    /// Returns the pool, which is made if there is none. An existing pool keeps its kind, btrfs or
    /// plain.
    pub fn open(&self) -> Result<Arc<OpenPool>> {
        let mut open = self.open.lock();
        if let Some(pool) = &*open {
            return Ok(Arc::clone(pool));
        }
        let btrfs = if self.is_btrfs() {
            Some(device::open(&self.folder)?)
        } else if self.missing_requirement.is_none() && !self.exists() {
            Some(device::create(&self.folder, self.size_mib)?)
        } else {
            None
        };
        let plain = self.folder.join(POOL);
        folder::make(&plain)?;
        let top = btrfs.as_ref().map_or(plain, path_of);
        let pool = OpenPool {
            top,
            btrfs,
            mount_id: Uuid::new_v4().as_u64_pair().0,
        };
        Ok(Arc::clone(open.insert(Arc::new(pool))))
    }

    pub fn existing(&self) -> Result<Option<Arc<OpenPool>>> {
        self.exists().then(|| self.open()).transpose()
    }

    /// Closes the pool, and removes it if its top folders are all empty.
    pub fn close(&self) -> Result<()> {
        let pool = self.existing()?;
        let in_use = pool.map_or(Ok(false), |pool| pool.holds_anything());
        self.release();
        if in_use.doing("list the storage pool")? {
            return Ok(());
        }
        tree::remove(&self.folder.join(POOL))?;
        device::remove(&self.folder)
    }

    /// Whether the pool is open, and btrfs has made it read-only.
    pub fn is_read_only(&self) -> bool {
        let open = self.open.lock().clone();
        let state = open.and_then(|pool| fstatvfs(pool.btrfs.as_ref()?).ok());
        state.is_some_and(|state| state.f_flag.contains(StatVfsMountFlags::RDONLY))
    }

    /// Drops the server's mount of the pool. The next use mounts it again.
    pub fn release(&self) {
        *self.open.lock() = None;
    }

    pub fn notice(&self) -> Option<String> {
        let is_plain = self.exists().then_some("delete every slice and volume");
        let advice = self
            .missing_requirement
            .or(is_plain)
            .filter(|_| !self.is_btrfs())?;
        Some(format!(
            "Disk limits are not enforced, on nodes or on volumes, so a node can fill this machine's disk, and snapshots \
             are slow copies: to fix both, {advice}."
        ))
    }

    fn exists(&self) -> bool {
        self.is_btrfs() || self.folder.join(POOL).exists()
    }

    pub fn is_btrfs(&self) -> bool {
        self.folder.join(FILE).exists()
    }
}

impl OpenPool {
    /// The server's path to something in the pool. It is valid while `self` lives.
    pub fn path(&self, within: impl AsRef<Path>) -> PathBuf {
        self.top.join(within)
    }

    pub fn is_btrfs(&self) -> bool {
        self.btrfs.is_some()
    }

    /// Makes an empty store, whose parent must exist.
    pub fn make_store(&self, path: &Path) -> Result<()> {
        match self.btrfs {
            Some(_) => in_parent(path, storage::create_subvolume).doing("make a subvolume"),
            None => folder::make(path),
        }
    }

    /// Makes `to` a store that has at least the folder `part` of `from`, and no quota. It is
    /// created atomically and durably.
    pub fn clone_store(&self, from: &Path, to: &Path, part: &str) -> io::Result<()> {
        let source = File::open(from)?;
        if self.btrfs.is_some() {
            return in_parent(to, |parent, name| {
                storage::snapshot_subvolume(source.as_fd(), parent, name)
            });
        }
        let draft = to.with_file_name("draft");
        tessera_image::tree::remove(&draft)?;
        fs::create_dir(&draft)?;
        if from.join(part).exists() {
            copy_layers(&from.join(part), &draft.join(part))?;
        }
        rustix::fs::syncfs(&source)?;
        fs::rename(&draft, to)?;
        File::open(to.parent().unwrap_or(to))?.sync_all()
    }

    /// Caps a store, if the pool can.
    pub fn limit_store(&self, path: &Path, mib: u64) -> Result<()> {
        if self.btrfs.is_none() {
            return Ok(());
        }
        File::open(path)
            .and_then(|store| storage::limit_subvolume(store.as_fd(), mib.saturating_mul(1 << 20)))
            .doing("set a disk quota")
    }

    /// Removes a store, if it exists.
    pub fn remove_store(&self, path: &Path) -> Result<()> {
        match self.btrfs {
            Some(_) => if_present(in_parent(path, storage::destroy_subvolume))
                .map(drop)
                .doing("remove a subvolume"),
            None => tree::remove(path),
        }
    }

    fn holds_anything(&self) -> io::Result<bool> {
        for folder in fs::read_dir(&self.top)? {
            if fs::read_dir(folder?.path())?.next().is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Copies overlayfs's upper folders, without the extended attributes that refer to particular
/// inodes.
pub fn copy_layers(from: &Path, to: &Path) -> io::Result<()> {
    let is_inode_marker = |name: &[u8]| {
        let mark = name
            .strip_prefix(b"trusted.")
            .or(name.strip_prefix(b"user."));
        matches!(
            mark,
            Some(b"overlay.origin" | b"overlay.impure" | b"overlay.uuid")
        )
    };
    tessera_image::tree::copy(from, to, &|attributes| {
        attributes
            .extended
            .retain(|(name, _)| !is_inode_marker(name))
    })
}

/// Puts the pool at [`POOL`] in the current folder. Run by the spawner, once the server has it open.
pub fn attach() -> Result<()> {
    if !Path::new(FILE).exists() {
        return Ok(());
    }
    mounts::attach(&device::mount_again(Path::new("."))?, CWD, POOL).doing("mount the storage pool")
}

fn in_parent(
    path: &Path,
    request: impl FnOnce(BorrowedFd, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let parts = path.parent().zip(path.file_name());
    let (parent, name) = parts.ok_or(io::ErrorKind::InvalidFilename)?;
    request(File::open(parent)?.as_fd(), name.as_bytes())
}
