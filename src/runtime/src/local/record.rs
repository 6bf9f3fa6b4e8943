//! Small versioned files that say what the driver has made in the kernel.
//!
//! They describe things that a power cut destroys too, so they are replaced atomically but never
//! synced, and one that is damaged reads as absent. A record that changes often is appended as a
//! line instead, which costs the file system far less than a new file, and the last complete line
//! is read.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use rustix::fs::{CWD, RenameFlags, renameat_with};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::DriverError;
use crate::error::{Context, Result, if_present};

/// A field added to a record needs `#[serde(default)]`; any other change needs a new version.
const VERSION: u32 = 1;
/// A file of this many bytes is replaced, rather than added to.
const MAX_LENGTH: u64 = 4096;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    record: T,
}

pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let bytes = if_present(fs::read(path)).doing(format_args!("read {}", path.display()))?;
    let Some(bytes) = bytes else { return Ok(None) };
    let last = bytes.rsplit(|byte| *byte == b'\n').find_map(|line| {
        let whole: Versioned<&RawValue> = serde_json::from_slice(line).ok()?;
        Some(whole)
    });
    match last {
        Some(Versioned { version, .. }) if version > VERSION => {
            Err(DriverError::Unsupported(format!(
                "{} has format {version}, and this Tessera reads {VERSION}: run the newer Tessera",
                path.display()
            )))
        }
        _ => Ok(last.and_then(|last| serde_json::from_str(last.record.get()).ok())),
    }
}

/// Like [`write`], for a record that changes often.
pub fn append<T: Serialize>(path: &Path, record: &T) -> Result<()> {
    let append = || {
        let mut file = File::options().append(true).create(true).open(path)?;
        let has_room = file.metadata()?.len() < MAX_LENGTH;
        if has_room {
            file.write_all(&[b"\n".as_slice(), &line(record)?].concat())?;
        }
        io::Result::Ok(has_room)
    };
    if append().doing(format_args!("write {}", path.display()))? {
        return Ok(());
    }
    write(path, record)
}

pub fn write<T: Serialize>(path: &Path, record: &T) -> Result<()> {
    let draft = path.with_extension("new");
    let replace = || {
        fs::write(&draft, line(record)?)?;
        // ext4 flushes a file when it is renamed over another, but not when the two are exchanged.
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

fn line<T: Serialize>(record: &T) -> serde_json::Result<Vec<u8>> {
    serde_json::to_vec(&Versioned {
        version: VERSION,
        record,
    })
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
    fn a_truncated_line_is_skipped_and_a_file_stays_small() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("record");
        fs::write(
            &path,
            "{\"version\":1,\"record\":7}\n{\"version\":1,\"record\":8",
        )
        .unwrap();
        assert_eq!(read(&path).unwrap(), Some(7));
        for number in 0..1000 {
            append(&path, &number).unwrap();
            assert_eq!(read(&path).unwrap(), Some(number));
        }
        assert!(fs::metadata(&path).unwrap().len() < 2 * MAX_LENGTH);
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
