//! The built-in image, without the folders of programs that a driver takes from the node's machine.

mod etc;

use std::os::unix::fs::{PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};
use std::{fs, io};

/// The folders of programs. On most hosts all but `usr` are symbolic links into it.
pub const HOST_FOLDERS: [&str; 7] = ["usr", "bin", "sbin", "lib", "lib32", "lib64", "libx32"];
const FOLDERS: &[&str] = &[
    ".tessera",
    "dev",
    "etc",
    "home",
    "media",
    "mnt",
    "opt",
    "proc",
    "run",
    "srv",
    "sys",
    "var",
    "var/cache",
    "var/empty",
    "var/lib",
    "var/log",
    "var/spool",
];
/// Folders of `/usr` that a node's root can add to, even where the host's files are not its own.
pub const OWNED_IN_USR: &[&str] = &[
    "bin",
    "sbin",
    "lib",
    "share",
    "local",
    "local/bin",
    "local/sbin",
    "local/etc",
    "local/include",
    "local/lib",
    "local/share",
    "local/src",
];

/// `one_id` says that a node has no user id but root's.
pub fn fill(root: &Tree, one_id: bool) -> io::Result<()> {
    FOLDERS.iter().try_for_each(|folder| root.folder(folder))?;
    for (folder, mode) in [("root", 0o700), ("tmp", 0o1777), ("var/tmp", 0o1777)] {
        root.folder(folder)?;
        root.set_mode(folder, mode)?;
    }
    root.link("var/run", "/run")?;
    root.link("var/lock", "/run/lock")?;
    etc::fill(root, Path::new("/"), one_id)
}

/// A folder whose contents are made to belong to a node's root.
pub struct Tree {
    top: PathBuf,
    owner: u32,
}

impl Tree {
    /// `owner` is that root's id on this machine. With 0, files belong to the user who makes them.
    pub fn new(top: impl Into<PathBuf>, owner: u32) -> io::Result<Self> {
        let tree = Self {
            top: top.into(),
            owner,
        };
        tree.folder("")?;
        Ok(tree)
    }

    pub fn folder(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.make(&path, |path| fs::create_dir_all(path))?;
        self.set_mode(path, 0o755)
    }

    pub fn file(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> io::Result<()> {
        self.make(&path, |path| fs::write(path, content))?;
        self.set_mode(path, 0o644)
    }

    pub fn link(&self, path: impl AsRef<Path>, target: impl AsRef<Path>) -> io::Result<()> {
        self.make(path, |path| symlink(target, path))
    }

    pub fn set_mode(&self, path: impl AsRef<Path>, mode: u32) -> io::Result<()> {
        fs::set_permissions(self.top.join(path), PermissionsExt::from_mode(mode))
    }

    fn make(
        &self,
        path: impl AsRef<Path>,
        make: impl FnOnce(&Path) -> io::Result<()>,
    ) -> io::Result<()> {
        let path = self.top.join(path);
        make(&path)?;
        match self.owner {
            0 => Ok(()),
            owner => lchown(path, Some(owner), Some(owner)),
        }
    }
}
