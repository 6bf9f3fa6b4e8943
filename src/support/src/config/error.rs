//! Why the data folder or the settings cannot be used.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("neither HOME nor XDG_DATA_HOME is set: name a data folder with --data")]
    NoHome,
    #[error("cannot use {path}: {source}")]
    File { path: PathBuf, source: io::Error },
    #[error("{path} is wrong: {problem}")]
    Invalid { path: PathBuf, problem: String },
}
