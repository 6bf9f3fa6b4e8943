//! Keeps a copy of a data folder away from the original's instances.
//!
//! On a cluster, a site's mark comes from its root certificate, which a copy has too. So the folder
//! holds a file that names the folder's inode. A rename keeps that true, and a copy does not.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;
use tessera_support::config::DataFolder;

use super::ServerError;

pub const NAME: &str = "cluster-claim";

/// It has no device number, because a reboot can change that.
#[derive(PartialEq, Serialize, Deserialize)]
struct Claim {
    folder: PathBuf,
    inode: u64,
    created: Option<SystemTime>,
}

/// Refuses a copy. Any other folder gets a claim, if it has none for its present path.
pub(super) fn check(data: &DataFolder) -> Result<(), ServerError> {
    let file = data.path().join(NAME);
    let found = read(data.path()).map_err(ServerError::doing("read the file cluster-claim"))?;
    match found {
        Some((claim, own)) if claim.is_copied(&own) => Err(ServerError::CopyOnCluster {
            original: claim.folder,
            claim: file,
        }),
        Some((claim, _)) if claim.folder == printable(data.path()) => Ok(()),
        _ => write(data.path()).map_err(ServerError::doing("write the file cluster-claim")),
    }
}

impl Claim {
    fn new(folder: &Path, found: &Metadata) -> Self {
        Self {
            folder: printable(folder),
            inode: found.ino(),
            created: found.created().ok(),
        }
    }

    fn is_copied(&self, own: &Metadata) -> bool {
        let is_named = |found: &Metadata| Self::new(&self.folder, found) == *self;
        // A snapshot of a file system keeps the inodes, on another device.
        let original = fs::metadata(&self.folder);
        !is_named(own) || original.is_ok_and(|it| is_named(&it) && it.dev() != own.dev())
    }
}

fn read(folder: &Path) -> io::Result<Option<(Claim, Metadata)>> {
    match fs::read(folder.join(NAME)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        text => Ok(Some((
            serde_json::from_slice(&text?)?,
            fs::metadata(folder)?,
        ))),
    }
}

fn write(folder: &Path) -> io::Result<()> {
    let mut draft = NamedTempFile::new_in(folder)?;
    let claim = Claim::new(folder, &fs::metadata(folder)?);
    draft.write_all(&serde_json::to_vec(&claim)?)?;
    draft.as_file().sync_all()?;
    draft.persist(folder.join(NAME))?;
    Ok(())
}

/// JSON cannot hold a path that is not UTF-8.
fn printable(path: &Path) -> PathBuf {
    path.to_string_lossy().into_owned().into()
}
