//! Why a backup cannot be written or restored.

use std::io;
use std::path::{Path, PathBuf};

use tessera_store::StoreError;

use crate::server::ServerError;

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("cannot use {path}: {source}")]
    File { path: PathBuf, source: io::Error },
    #[error(
        "this is not a backup: name a file that `tessera backup` wrote, not compressed or saved again by an editor"
    )]
    NotABackup,
    #[error(
        "the backup's {what} has version {found}, and this Tessera reads up to {known}: upgrade Tessera"
    )]
    TooNew {
        what: &'static str,
        found: u32,
        known: u32,
    },
    #[error("the backup is damaged at line {line} ({problem}): use another copy")]
    Damaged { line: u64, problem: String },
    #[error("{0} exists and is not a backup, so it was left as it is: name another file")]
    WouldReplace(PathBuf),
    #[error("{0} is not empty: restore into an empty data folder, named with --data")]
    NotEmpty(PathBuf),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Server(#[from] ServerError),
}

/// Adds the path to an I/O error.
pub(super) fn file_error(path: &Path) -> impl Fn(io::Error) -> BackupError {
    move |source| BackupError::File {
        path: path.to_owned(),
        source,
    }
}
