//! The store's format version, and telling a new store from a damaged one.
//!
//! sled takes a log that it cannot read for an empty one. So the version is also kept in a file
//! beside it: where that file exists, an empty database is a damaged one.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::Path;

use super::StoreError;

/// Raise this, and migrate in [`open`], when an older Tessera would misread the records.
pub const VERSION: u32 = 1;
pub(super) const VERSION_KEY: &str = "format";
const VERSION_FILE: &str = "FORMAT";

pub(super) fn open(path: &Path, cache_bytes: u64) -> Result<sled::Db, StoreError> {
    let damaged = |detail: &str| StoreError::Damaged {
        path: path.into(),
        detail: detail.into(),
    };
    let marked = match fs::read(path.join(VERSION_FILE)) {
        Ok(text) => Some(parse(&text).ok_or_else(|| damaged("its FORMAT file is unreadable"))?),
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(error.into()),
    };
    if let Some(found) = marked {
        refuse_newer(path, found)?;
        if !path.join("db").exists() {
            return Err(damaged("its db file is missing"));
        }
    }

    let config = sled::Config::new()
        .path(path)
        .cache_capacity(cache_bytes)
        .flush_every_ms(None);
    let db = config.open().map_err(|error| match error {
        // sled gives a held lock no error kind of its own.
        sled::Error::Io(e) if e.to_string().contains("acquire lock") => {
            StoreError::Locked(path.into())
        }
        sled::Error::Io(e) => StoreError::Folder(e),
        other => damaged(&other.to_string()),
    })?;

    match (db.get(VERSION_KEY)?, marked) {
        (Some(text), _) => {
            refuse_newer(
                path,
                parse(&text).ok_or_else(|| damaged("its version is unreadable"))?,
            )?;
        }
        (None, Some(_)) => return Err(damaged("its records are gone")),
        (None, None) => drop(db.insert(VERSION_KEY, VERSION.to_string().as_bytes())?),
    }
    if marked.is_none() {
        mark(&db, path)?;
    }
    Ok(db)
}

fn parse(text: &[u8]) -> Option<u32> {
    std::str::from_utf8(text).ok()?.trim().parse().ok()
}

fn refuse_newer(path: &Path, found: u32) -> Result<(), StoreError> {
    if found > VERSION {
        return Err(StoreError::TooNew {
            path: path.into(),
            found,
            known: VERSION,
        });
    }
    Ok(())
}

/// Writes the version file, once all that it vouches for is on disk.
fn mark(db: &sled::Db, path: &Path) -> Result<(), StoreError> {
    db.flush()?;
    for name in ["db", "conf"] {
        File::open(path.join(name))?.sync_all()?;
    }
    let mut file = tempfile::NamedTempFile::new_in(path)?;
    writeln!(file, "{VERSION}")?;
    file.as_file().sync_all()?;
    file.persist(path.join(VERSION_FILE))
        .map_err(|failed| failed.error)?;
    for folder in path.ancestors().take(2) {
        File::open(folder)?.sync_all()?;
    }
    Ok(())
}

/// Opens a store that this process has just closed; sled lets go of its lock in the background.
#[cfg(test)]
pub(super) fn reopen(path: &Path) -> Result<super::Store, StoreError> {
    for _ in 0..500 {
        match super::Store::open(path) {
            Err(StoreError::Locked(_)) => std::thread::sleep(std::time::Duration::from_millis(10)),
            other => return other,
        }
    }
    Err(StoreError::Locked(path.into()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Store;

    #[test]
    fn a_newer_store_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        drop(Store::open(folder.path()).unwrap());
        fs::write(folder.path().join(VERSION_FILE), "2\n").unwrap();
        assert!(matches!(
            reopen(folder.path()),
            Err(StoreError::TooNew { found: 2, .. })
        ));
    }

    #[test]
    fn a_store_that_lost_its_records_is_not_taken_for_a_new_one() {
        let folder = tempfile::tempdir().unwrap();
        drop(open(folder.path(), 1 << 20).unwrap());
        fs::remove_file(folder.path().join("db")).unwrap();
        assert!(matches!(
            reopen(folder.path()),
            Err(StoreError::Damaged { .. })
        ));
        fs::write(folder.path().join("db"), "").unwrap();
        assert!(matches!(
            reopen(folder.path()),
            Err(StoreError::Damaged { .. })
        ));
    }
}
