//! The data folder's layout, and the settings in its `tessera.toml`.
//!
//! Every setting is optional, and an unknown one is an error: a misspelt limit must not be a
//! limit that silently does not apply.

mod folder;
mod live;
mod read;
mod sections;

use std::io;
use std::path::PathBuf;

pub use self::folder::DataFolder;
pub use self::live::Live;
pub use self::sections::*;

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("neither HOME nor XDG_DATA_HOME is set: name a data folder with --data")]
    NoHome,
    #[error("cannot use {path}: {source}")]
    File { path: PathBuf, source: io::Error },
    #[error("{path} is wrong: {problem}")]
    Invalid { path: PathBuf, problem: String },
}
