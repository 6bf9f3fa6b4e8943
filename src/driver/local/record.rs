//! Small versioned files that say what the driver has made in the kernel.
//!
//! They describe things that a power cut destroys too, so they are replaced atomically but never
//! synced, and one that is damaged reads as absent.

use std::fs;
use std::path::Path;

use rustix::fs::{CWD, RenameFlags, renameat_with};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use super::error::{Context, Result, if_present};
use crate::driver::DriverError;

/// A field added to a record needs `#[serde(default)]`; any other change needs a new version.
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    record: T,
}

pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let bytes = if_present(fs::read(path)).doing(format_args!("read {}", path.display()))?;
    let Some(bytes) = bytes else { return Ok(None) };
    match serde_json::from_slice::<Versioned<IgnoredAny>>(&bytes) {
        Ok(Versioned { version, .. }) if version > VERSION => {
            Err(DriverError::Unsupported(format!(
                "{} has format {version}, and this Tessera reads {VERSION}: run the newer Tessera",
                path.display()
            )))
        }
        _ => Ok(serde_json::from_slice(&bytes)
            .ok()
            .map(|file: Versioned<T>| file.record)),
    }
}

pub fn write<T: Serialize>(path: &Path, record: &T) -> Result<()> {
    let draft = path.with_extension("new");
    let replace = || {
        fs::write(
            &draft,
            serde_json::to_vec(&Versioned {
                version: VERSION,
                record,
            })?,
        )?;
        // ext4 writes a file out when it is renamed over another, but not when the two swap.
        match renameat_with(CWD, &draft, CWD, path, RenameFlags::EXCHANGE) {
            Ok(()) => fs::remove_file(&draft),
            Err(_) => fs::rename(&draft, path),
        }
    };
    replace().doing(format_args!("write {}", path.display()))
}

pub fn remove(path: &Path) -> Result<()> {
    for file in [&path.with_extension("new"), path] {
        if_present(fs::remove_file(file)).doing(format_args!("remove {}", file.display()))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_write_wins_and_leaves_one_file() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("record");
        write(&path, &1).unwrap();
        write(&path, &2).unwrap();
        assert_eq!(read(&path).unwrap(), Some(2));
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
    }

    #[test]
    fn a_damaged_record_is_absent_and_a_newer_one_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("record");
        fs::write(&path, "").unwrap();
        assert_eq!(read::<u32>(&path).unwrap(), None);
        fs::write(&path, r#"{"version":2,"record":{}}"#).unwrap();
        assert!(matches!(
            read::<u32>(&path),
            Err(DriverError::Unsupported(_))
        ));
    }
}
