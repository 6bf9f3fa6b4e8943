//! The store's format version: making a new store, upgrading an old one, refusing a newer one.
//!
//! The version file is written last. Until it is, whatever a crash cut short is done again.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use bytes::Bytes;

use super::StoreError;
use super::archive::{self, Archive};
use super::frame::{Stamp, Writes};
use super::generation::{self, Generation};
use super::journal::{self, Journal};
use super::layers::{Layers, Pair};

/// Raise this, and migrate in [`prepare`], when an older Tessera would misread the store.
pub const VERSION: u32 = 2;
pub(super) const VERSION_FILE: &str = "FORMAT";

/// Locks `folder`, and leaves a store of today's format in it.
pub(super) fn prepare(folder: &Path) -> Result<File, StoreError> {
    fs::create_dir_all(folder)?;
    let lock = File::open(folder)?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => StoreError::Locked(folder.into()),
        TryLockError::Error(error) => error.into(),
    })?;
    let has = |name: &str| folder.join(name).exists();
    match version(folder)? {
        Some(VERSION) => {}
        Some(found) if found > VERSION => {
            return Err(StoreError::TooNew {
                path: folder.into(),
                found,
                known: VERSION,
            });
        }
        Some(_) => upgrade(folder)?,
        None if has(journal::FILES[0]) => {}
        None if has("db") => upgrade(folder)?,
        None => create(folder)?,
    }
    Ok(lock)
}

/// Does what a crash kept [`prepare`] from doing, once the store is known to be sound.
pub(super) fn finish(folder: &Path) -> io::Result<()> {
    if !folder.join(VERSION_FILE).exists() {
        mark(folder)?;
    }
    if folder.join("db").exists() {
        remove_format_1(folder)?;
    }
    Ok(())
}

/// Whether [`prepare`] would find a store in `folder`, sound or not, and so make no new one.
pub(super) fn exists(folder: &Path) -> io::Result<bool> {
    for name in [VERSION_FILE, journal::FILES[0], "db"] {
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
    // A first start that was cut short leaves an empty archive at the most.
    if Generation::current(folder)?.is_some() {
        Layers::open(folder, Stamp::default(), Writes::new()).map_err(|error| match error {
            StoreError::Damaged { .. } => StoreError::damaged(folder, "its journal is missing"),
            other => other,
        })?;
    }
    fill(folder, std::iter::empty())
}

/// Format 1 was one sled database in the folder itself, with its version under a key of no table.
fn upgrade(folder: &Path) -> Result<(), StoreError> {
    const VERSION_KEY: &str = "format";
    let gone = || StoreError::damaged(folder, "its records are missing");
    if !folder.join("db").exists() {
        return Err(gone());
    }
    generation::await_closing(folder, folder)?;
    let db = archive::open_sled(folder, folder)?;
    db.get(VERSION_KEY)?.ok_or_else(gone)?;
    let records = db.iter().map(|pair| {
        let (key, json) = pair?;
        let key = String::from_utf8_lossy(&key).into_owned();
        Ok((key, Bytes::from_owner(json)))
    });
    let is_version = |pair: &Pair| pair.as_ref().is_ok_and(|(key, _)| key == VERSION_KEY);
    fill(folder, records.filter(|pair| !is_version(pair)))
}

fn remove_format_1(folder: &Path) -> io::Result<()> {
    generation::remove_folder(&folder.join("blobs"))?;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        if name == "conf" || name.as_encoded_bytes().starts_with(b"snap.") {
            fs::remove_file(entry.path())?;
        }
    }
    fs::remove_file(folder.join("db"))
}

fn fill(folder: &Path, records: impl Iterator<Item = Pair>) -> Result<(), StoreError> {
    Generation::sweep(folder, None)?;
    let archive = Archive::create(&Generation::first(folder), records)?;
    Journal::create(folder, Layers::new(archive).digest()?)?;
    Ok(mark(folder)?)
}

fn mark(folder: &Path) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(file, "{VERSION}")?;
    file.as_file().sync_all()?;
    file.persist(folder.join(VERSION_FILE))?;
    let folders = folder.ancestors().take(2);
    folders.map(File::open).try_for_each(|it| it?.sync_all())
}
