//! The data folder's layout, and the settings in its `tessera.toml`.
//!
//! Every setting is optional, and an unknown one is an error: a misspelt limit must not be a
//! limit that silently does not apply.

mod error;
mod folder;
mod live;
mod read;
mod sections;

pub use self::error::ConfigError;
pub use self::folder::DataFolder;
pub use self::live::Live;
pub use self::sections::*;
