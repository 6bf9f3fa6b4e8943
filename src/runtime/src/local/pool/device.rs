//! The pool's file, the loop device on it, and mounts of that.
//!
//! Two loop devices on one file would corrupt it, and running nodes keep the device of an earlier
//! server. So the file is locked before a device is given it, and the device keeps that lock for
//! exactly as long as it lives.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, SeekFrom, memfd_create, seek};
use rustix::io::Errno;
use rustix::mount::{FsOpenFlags, fsopen};

use crate::DriverError;
use crate::error::{Context, Result};
use crate::local::mounts::{self, NO_DEVICES};
use crate::local::record;
use crate::local::sys::storage;

pub const FILE: &str = "pool.btrfs";
/// The file's name until it is formatted and has quotas.
const DRAFT: &str = "pool.draft";
/// The record of the loop device's path.
const DEVICE: &str = "pool-device";

const SMALLEST_MIB: u64 = 256;
const BLOCK: usize = 4096;
/// How long the kernel may take to detach a loop device that is no longer used.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(60);

/// What this machine lacks for a pool, as the end of a sentence.
pub fn missing_requirement() -> Option<&'static str> {
    if fsopen("btrfs", FsOpenFlags::FSOPEN_CLOEXEC).is_err() {
        Some("use a kernel that has btrfs")
    } else if !free_device().is_ok_and(|path| path.exists()) {
        Some("give Tessera loop devices, in a container by sharing the host's /dev")
    } else if mkfs().is_none() {
        Some("install btrfs-progs")
    } else {
        None
    }
}

/// Makes the pool, by default of half the free space, and returns a mount of it.
pub fn create(folder: &Path, size_mib: Option<u64>) -> Result<OwnedFd> {
    let disk = rustix::fs::statvfs(folder).doing("measure the free space")?;
    let half = disk.f_bavail.saturating_mul(disk.f_frsize) >> 21;
    let size_mib = size_mib.unwrap_or(half);
    if size_mib < SMALLEST_MIB {
        return Err(DriverError::Unsupported(format!(
            "nodes would have {size_mib} MiB for their files, and need {SMALLEST_MIB}: free some \
             disk space, or raise the setting storage.pool_mib"
        )));
    }
    let draft = folder.join(DRAFT);
    record::remove(&draft)?;
    format(&draft, size_mib.saturating_mul(1 << 20))
        .doing("make the storage pool (the setting storage.quotas = false does without)")?;
    let mount = open_file(folder, &draft)?;
    // Enabling quotas commits a btrfs transaction, so the file is on disk before it is renamed.
    let finish = || {
        storage::enable_quotas(File::open(super::path_of(&mount))?.as_fd())?;
        fs::rename(&draft, folder.join(FILE))
    };
    finish().doing("turn on disk quotas").map(|()| mount)
}

/// A mount of the existing pool, which is in no mount table.
pub fn open(folder: &Path) -> Result<OwnedFd> {
    open_file(folder, &folder.join(FILE))
}

/// Another mount of a pool that the server holds open.
pub fn mount_again(folder: &Path) -> Result<OwnedFd> {
    let device: Option<String> = record::read(&folder.join(DEVICE))?;
    mount(&device.unwrap_or_default())
}

/// The kernel frees the file's space when the last mount is gone.
pub fn remove(folder: &Path) -> Result<()> {
    [FILE, DRAFT, DEVICE]
        .iter()
        .try_for_each(|name| record::remove(&folder.join(name)))
}

fn open_file(folder: &Path, path: &Path) -> Result<OwnedFd> {
    let action = format!("attach {} to a loop device", path.display());
    let file = read_write(path).doing(&action)?;
    let deadline = Instant::now() + RELEASE_TIMEOUT;
    loop {
        let device = match file.try_lock() {
            Ok(()) => attach(folder, &file, &action)?,
            Err(TryLockError::WouldBlock) => find(folder, &file)?,
            Err(TryLockError::Error(error)) => return Err(error).doing(action),
        };
        match device {
            Some((path, _held)) => return mount(&path),
            None if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
            None => return Err(Errno::BUSY).doing(action),
        }
    }
}

/// Returns `None` if another program took the free device first.
fn attach(folder: &Path, file: &File, action: &str) -> Result<Option<(String, File)>> {
    let path = free_device().doing(action)?.display().to_string();
    record::write(&folder.join(DEVICE), &path)?;
    let attached = read_write(path.as_ref())
        .and_then(|device| storage::attach_loop(device.as_fd(), file.as_fd()).map(|()| device));
    match attached {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::ENXIO)) => Ok(None),
        attached => Ok(Some((path, attached.doing(action)?))),
    }
}

/// Returns the loop device that is attached to the file, unless it is being detached.
fn find(folder: &Path, file: &File) -> Result<Option<(String, File)>> {
    let found = file.metadata().doing("look at the storage pool")?;
    let path: Option<String> = record::read(&folder.join(DEVICE))?;
    Ok(path.and_then(|path| {
        let device = File::open(&path).ok()?;
        let backing = storage::loop_backing(device.as_fd()).ok()?;
        (backing == (found.dev(), found.ino())).then_some((path, device))
    }))
}

fn mount(device: &str) -> Result<OwnedFd> {
    // Discarding returns the space of deleted files to the host.
    match mounts::create_from("btrfs", device, &["discard=async"], NO_DEVICES) {
        // While any mount of a failed btrfs file system exists, a new mount can only be read-only.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            mounts::create_from("btrfs", device, &["ro"], NO_DEVICES)
        }
        // Before Linux 6.7, btrfs mounts only one of the devices that have the same UUID.
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            return Err(DriverError::Unsupported(
                "the storage pool cannot be mounted while a copy of it is, on a kernel before 6.7: \
                 run only one of a data folder and its copies on this machine"
                    .to_owned(),
            ));
        }
        mounted => mounted,
    }
    .doing(format_args!("mount the storage pool from {device}"))
}

/// Formats in memory and writes only the blocks that are not zero. On a disk, `mkfs.btrfs` would
/// sync many times and delay the first boot.
fn format(path: &Path, bytes: u64) -> io::Result<()> {
    let memory = File::from(memfd_create("pool", MemfdFlags::CLOEXEC)?);
    memory.set_len(bytes)?;
    let done = Command::new(mkfs().ok_or(io::ErrorKind::NotFound)?)
        .args(["--quiet", "--force", "--nodiscard", "--metadata=single"])
        .arg("/proc/self/fd/0")
        .stdin(memory.try_clone()?)
        .output()?;
    if !done.status.success() {
        let stderr = String::from_utf8_lossy(&done.stderr);
        return Err(io::Error::other(format!("mkfs.btrfs: {}", stderr.trim())));
    }
    let mut options = File::options();
    let file = options
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?;
    file.set_len(bytes)?;
    let (mut block, mut next) = ([0; BLOCK], 0);
    loop {
        let at = match seek(&memory, SeekFrom::Data(next)) {
            Err(Errno::NXIO) => return Ok(()),
            at => at?,
        };
        memory.read_exact_at(&mut block, at)?;
        if block != [0; BLOCK] {
            file.write_all_at(&block, at)?;
        }
        next = at + BLOCK as u64;
    }
}

fn mkfs() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path)
        .chain(["/usr/sbin".into(), "/sbin".into()])
        .map(|folder| folder.join("mkfs.btrfs"))
        .find(|program| program.is_absolute() && program.is_file())
}

fn free_device() -> io::Result<PathBuf> {
    let number = storage::free_loop(File::open("/dev/loop-control")?.as_fd())?;
    Ok(format!("/dev/loop{number}").into())
}

fn read_write(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}
