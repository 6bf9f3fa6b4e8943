//! Where each part of a site's state is kept.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::ConfigError;

/// The folder that holds all of a site's state.
#[derive(Clone, Debug)]
pub struct DataFolder(PathBuf);

impl DataFolder {
    /// Returns the folder that was named, or else the user's default one.
    pub fn locate(named: Option<PathBuf>) -> Result<Self, ConfigError> {
        let variable = |name| {
            std::env::var_os(name)
                .filter(|v| !v.is_empty())
                .map(PathBuf::from)
        };
        let path = named
            .or_else(|| Some(variable("XDG_DATA_HOME")?.join("tessera")))
            .or_else(|| Some(std::env::home_dir()?.join(".local/share/tessera")))
            .ok_or(ConfigError::NoHome)?;
        std::path::absolute(&path)
            .map(Self)
            .map_err(|source| ConfigError::File { path, source })
    }

    /// Creates the folder if it is missing, and sets its mode to 0700 because it holds the site's
    /// keys.
    pub fn create(&self) -> Result<(), ConfigError> {
        let made = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.0);
        made.and_then(|()| fs::set_permissions(&self.0, fs::Permissions::from_mode(0o700)))
            .map_err(|source| ConfigError::File {
                path: self.0.clone(),
                source,
            })
    }

    /// Whether a site has been made here. The error tells of a folder that cannot be read.
    pub fn has_site(&self) -> io::Result<bool> {
        self.keys().try_exists()
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn settings(&self) -> PathBuf {
        self.0.join("tessera.toml")
    }

    pub fn store(&self) -> PathBuf {
        self.0.join("store")
    }

    pub fn keys(&self) -> PathBuf {
        self.0.join("keys")
    }

    /// The file that holds the host name that was given to `init`.
    pub fn hostname(&self) -> PathBuf {
        self.0.join("hostname")
    }

    pub fn host_key(&self) -> PathBuf {
        self.0.join("ssh_host_key")
    }

    pub fn trusted(&self) -> PathBuf {
        self.0.join("trusted")
    }

    pub fn images(&self) -> PathBuf {
        self.0.join("images")
    }

    pub fn nodes(&self) -> PathBuf {
        self.0.join("nodes")
    }

    /// The user folder that experimenters' commands act as without `--as`.
    pub fn own_user(&self) -> PathBuf {
        self.0.join("user")
    }

    /// The folder in which `restore` assembles a site. It exists only until the restore is
    /// complete.
    pub fn restoring(&self) -> Self {
        Self(self.0.join(".restoring"))
    }

    pub fn log(&self) -> PathBuf {
        self.0.join("server.log")
    }
}
