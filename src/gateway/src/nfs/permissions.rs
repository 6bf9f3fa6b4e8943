//! Lets a server without root use the files whose mode denies their owner access.
//!
//! NFS has no open call, so a client that creates a read-only file goes on to write it, as `git`
//! does, and the server must allow that (RFC 1813, section 4.4). A server without root owns every
//! file, but the kernel holds it to the owner's permissions. It therefore adds them for the one
//! system call that was refused, and then takes them away.

use std::os::fd::OwnedFd;

use parking_lot::RwLock;
use rustix::fs::{AtFlags, FileType, Mode, Statx, StatxFlags, chmod, fstat, statx};
use rustix::io::{Errno, Result};

use super::files::proc_path;

/// Every call reads and sets modes through this lock, so no client sees a temporary mode, and
/// restoring one never undoes a client's change.
#[derive(Default)]
pub struct ModeLock(RwLock<()>);

/// Restores a file's mode when it is dropped.
struct TemporaryMode<'a> {
    file: &'a OwnedFd,
    original: Mode,
    temporary: Mode,
}

impl ModeLock {
    pub fn status(&self, file: &OwnedFd) -> Result<Statx> {
        let _shared = self.0.read();
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
        statx(file, "", AtFlags::EMPTY_PATH, wanted)
    }

    pub fn set_mode(&self, file: &OwnedFd, mode: Mode) -> Result<()> {
        let _shared = self.0.read();
        chmod(proc_path(file), mode)
    }

    /// Runs `system_call`, and if it is refused, runs it again while the owner has full access to
    /// `files`. It must not use this lock.
    pub fn with_owner_access<T>(
        &self,
        files: &[&OwnedFd],
        system_call: impl Fn() -> Result<T>,
    ) -> Result<T> {
        match system_call() {
            Err(Errno::ACCESS) => {}
            outcome => return outcome,
        }
        let _exclusive = self.0.write();
        let _modes = Vec::from_iter(files.iter().copied().filter_map(TemporaryMode::grant));
        system_call()
    }
}

impl<'a> TemporaryMode<'a> {
    /// Returns `None` if the owner has full access already, or cannot be given it.
    fn grant(file: &'a OwnedFd) -> Option<Self> {
        let raw = fstat(file).ok()?.st_mode;
        let needed = match FileType::from_raw_mode(raw) {
            FileType::Directory => Mode::RWXU,
            FileType::RegularFile => Mode::RUSR | Mode::WUSR,
            _ => return None,
        };
        let original = Mode::from_raw_mode(raw);
        let temporary = original | needed;
        if temporary == original {
            return None;
        }
        chmod(proc_path(file), temporary).ok()?;
        Some(Self {
            file,
            original,
            temporary,
        })
    }
}

impl Drop for TemporaryMode<'_> {
    fn drop(&mut self) {
        // A mode that a node has set meanwhile is kept.
        let now = fstat(self.file).map(|status| Mode::from_raw_mode(status.st_mode));
        if now == Ok(self.temporary)
            && let Err(error) = chmod(proc_path(self.file), self.original)
        {
            tracing::warn!(%error, "cannot restore the mode of a file in a volume");
        }
    }
}
