//! Why the store cannot be opened, read or written.

use std::error::Error;
use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("another Tessera process is using {0}: stop it, or name another folder with --data")]
    Locked(PathBuf),
    #[error(
        "the store in {path} has format {found}, and this Tessera reads up to {known}: upgrade Tessera"
    )]
    TooNew {
        path: PathBuf,
        found: u32,
        known: u32,
    },
    #[error(
        "the store in {path} has format {found}, which no released Tessera wrote: `tessera backup` it with the build that did, and `tessera restore` that into an empty folder"
    )]
    TooOld { path: PathBuf, found: u32 },
    #[error(
        "the store in {path} is damaged ({detail}): put back a copy of the data folder, or `tessera restore` a backup into an empty one"
    )]
    Damaged { path: PathBuf, detail: String },
    #[error(
        "the store in {path} cannot be migrated to format {to} ({source}): it is unchanged, so go back to the Tessera that wrote it"
    )]
    Migration {
        path: PathBuf,
        to: u32,
        source: Box<dyn Error + Send + Sync>,
    },
    #[error("the stored record {key:?} cannot be read or written: {source}")]
    Record {
        key: String,
        source: serde_json::Error,
    },
    #[error(
        "the store cannot be written to disk ({0}): the server accepts changes again once this is fixed"
    )]
    NotDurable(String),
    #[error("the store is closed, and cannot be opened again yet: the server's log says why")]
    Closed,
    #[error("the store failed: {0}")]
    Database(#[from] sled::Error),
    #[error("the store's folder cannot be used: {0}")]
    Folder(#[from] io::Error),
}

impl StoreError {
    pub(super) fn damaged(path: &Path, detail: impl Display) -> Self {
        Self::Damaged {
            path: path.into(),
            detail: detail.to_string(),
        }
    }
}
