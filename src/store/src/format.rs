//! Creating a store, and its version file, which names the oldest format that a Tessera must know
//! to open it.
//!
//! A new store's version file is written last, so the next start redoes a creation that a crash
//! interrupted.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use super::base::BaseStore;
use super::error::StoreError;
use super::frame::{FrameHeader, OLDEST_FORMAT, Writes};
use super::generation::Generation;
use super::journal::{self, Journal};
use super::layers::Layers;

pub(super) const VERSION_FILE: &str = "FORMAT";

/// A store's folder, locked against other processes.
pub(super) struct Lock(pub(super) File);

impl Drop for Lock {
    /// Closing the file is not enough: a child that any thread has just forked shares the lock
    /// until it calls `exec`.
    fn drop(&mut self) {
        drop(self.0.unlock());
    }
}

/// Locks `folder` and checks its version file. If it has no store, one is created in the `newest`
/// format.
pub(super) fn prepare(folder: &Path, newest: u32) -> Result<Lock, StoreError> {
    fs::create_dir_all(folder)?;
    let lock = Lock(File::open(folder)?);
    lock.0.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => StoreError::Locked(folder.into()),
        TryLockError::Error(error) => error.into(),
    })?;
    match version(folder)? {
        Some(found) => check(folder, found, newest)?,
        None if folder.join(journal::FILES[0]).try_exists()? => {}
        None => create(folder, newest)?,
    }
    Ok(lock)
}

/// Refuses a format that is newer than `newest`, or older than any release.
pub(super) fn check(folder: &Path, found: u32, newest: u32) -> Result<(), StoreError> {
    let path = folder.into();
    if found > newest {
        Err(StoreError::TooNew {
            path,
            found,
            known: newest,
        })
    } else if found < OLDEST_FORMAT {
        Err(StoreError::TooOld { path, found })
    } else {
        Ok(())
    }
}

/// Whether `folder` holds a store, even a damaged one. If so, [`prepare`] creates no new one.
pub(super) fn exists(folder: &Path) -> io::Result<bool> {
    for name in [VERSION_FILE, journal::FILES[0]] {
        if folder.join(name).try_exists()? {
            return Ok(true);
        }
    }
    Ok(false)
}

pub(super) fn version(folder: &Path) -> Result<Option<u32>, StoreError> {
    let text = match fs::read(folder.join(VERSION_FILE)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        read => read?,
    };
    let number = String::from_utf8_lossy(&text).trim().parse();
    let unreadable = |_| StoreError::damaged(folder, "its FORMAT file is unreadable");
    number.map(Some).map_err(unreadable)
}

fn create(folder: &Path, format: u32) -> Result<(), StoreError> {
    // An interrupted first start leaves at most an empty base store.
    if Generation::current(folder)?.is_some() {
        Layers::open(folder, FrameHeader::first(format), Writes::new()).map_err(
            |error| match error {
                StoreError::Damaged { .. } => StoreError::damaged(folder, "its journal is missing"),
                other => other,
            },
        )?;
    }
    Generation::remove_all_except(folder, None)?;
    drop(BaseStore::create(
        &Generation::first(folder),
        std::iter::empty(),
    )?);
    Journal::create(folder, format)?;
    Ok(write_version(folder, format)?)
}

/// Replaces the version file atomically and durably.
pub(super) fn write_version(folder: &Path, format: u32) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(file, "{format}")?;
    file.as_file().sync_all()?;
    file.persist(folder.join(VERSION_FILE))?;
    let folders = folder.ancestors().take(2);
    folders.map(File::open).try_for_each(|it| it?.sync_all())
}
