//! The store's format version: making a new store, and refusing one of another version.
//!
//! The version file is written last, so the next start redoes a creation that a crash interrupted.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use super::base::BaseStore;
use super::error::StoreError;
use super::frame::{FrameHeader, Writes};
use super::generation::Generation;
use super::journal::{self, Journal};
use super::layers::Layers;

/// Raise this, and migrate in [`prepare`], when an older Tessera would misread the store.
pub const VERSION: u32 = 2;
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

/// Locks `folder`, and leaves a store of today's format in it.
pub(super) fn prepare(folder: &Path) -> Result<Lock, StoreError> {
    fs::create_dir_all(folder)?;
    let lock = Lock(File::open(folder)?);
    lock.0.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => StoreError::Locked(folder.into()),
        TryLockError::Error(error) => error.into(),
    })?;
    match version(folder)? {
        Some(VERSION) => {}
        Some(found) if found > VERSION => {
            return Err(StoreError::TooNew {
                path: folder.into(),
                found,
                known: VERSION,
            });
        }
        Some(found) => {
            let path = folder.into();
            return Err(StoreError::TooOld { path, found });
        }
        None if folder.join(journal::FILES[0]).try_exists()? => {}
        None => create(folder)?,
    }
    Ok(lock)
}

/// Writes the version file if a crash prevented that. The store must have been verified first.
pub(super) fn finish(folder: &Path) -> io::Result<()> {
    if !folder.join(VERSION_FILE).exists() {
        write_version(folder)?;
    }
    Ok(())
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

fn version(folder: &Path) -> Result<Option<u32>, StoreError> {
    let text = match fs::read(folder.join(VERSION_FILE)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        read => read?,
    };
    let number = String::from_utf8_lossy(&text).trim().parse();
    let unreadable = |_| StoreError::damaged(folder, "its FORMAT file is unreadable");
    number.map(Some).map_err(unreadable)
}

fn create(folder: &Path) -> Result<(), StoreError> {
    // An interrupted first start leaves at most an empty base store.
    if Generation::current(folder)?.is_some() {
        Layers::open(folder, FrameHeader::default(), Writes::new()).map_err(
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
    Journal::create(folder)?;
    Ok(write_version(folder)?)
}

fn write_version(folder: &Path) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(file, "{VERSION}")?;
    file.as_file().sync_all()?;
    file.persist(folder.join(VERSION_FILE))?;
    let folders = folder.ancestors().take(2);
    folders.map(File::open).try_for_each(|it| it?.sync_all())
}
