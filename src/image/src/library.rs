//! The folder of images.
//!
//! ```text
//! NAME/files/root/       the lower layer of a node's root file system
//! NAME/files/usr/        the layer over the host's /usr, if saved from a node that uses that
//! NAME/files/whole.tar   replaces both, in an image that was saved on a cluster
//! NAME/base              the name of the base image, in an image that was saved from a node
//! .UUID/                 an image being made or removed, locked by the process that does so
//! ```
//!
//! An image is assembled under a hidden name and then renamed, so a partial image is never visible.
//! The store records which images exist, and any folder that it does not list is removed.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use tessera_model::image::{MAX_LAYERS, System};
use tessera_model::plan::BUILT_IN_IMAGE;
use uuid::Uuid;

use crate::tree;

/// The archive of a whole saved node, used when the driver cannot export layers.
pub const WHOLE_ARCHIVE: &str = "whole.tar";

const FILES: &str = "files";
pub(super) const ROOT: &str = "root";
const BASE: &str = "base";
const MAX_OS_RELEASE: u64 = 16 << 10;
/// `openat2` fails with `EAGAIN` if anything on the machine is renamed or mounted during the
/// lookup.
const LOOKUP_ATTEMPTS: usize = 1000;

#[derive(Clone, Debug)]
pub struct Library(PathBuf);

/// The read-only layers beneath a node's writable ones.
#[derive(Serialize, Deserialize)]
pub struct Layers {
    /// The topmost folder comes first. Each has the layout of a node's own `files` folder.
    pub folders: Vec<PathBuf>,
    /// Whether the built-in image lies beneath them.
    pub on_host: bool,
}

/// A staging folder, for an image that is being made or removed. Dropping it removes the folder.
pub struct Staged {
    id: Uuid,
    path: PathBuf,
    lock: File,
}

impl Library {
    pub fn new(path: PathBuf) -> Self {
        Self(path)
    }

    pub fn layers(&self, image: &str) -> io::Result<Layers> {
        let (mut folders, mut next) = (Vec::new(), Some(image.to_owned()));
        while let Some(name) = next.take_if(|name| name != BUILT_IN_IMAGE) {
            if folders.len() == MAX_LAYERS {
                return Err(Errno::LOOP.into());
            }
            let folder = self.0.join(name);
            folders.push(folder.join(FILES).canonicalize()?);
            next = match fs::read_to_string(folder.join(BASE)) {
                Err(error) if error.kind() == ErrorKind::NotFound => None,
                base => Some(base?),
            };
        }
        let on_host = next.is_some();
        Ok(Layers { folders, on_host })
    }

    pub fn stage(&self) -> io::Result<Staged> {
        let (_lock, id) = (self.lock()?, Uuid::new_v4());
        let path = self.staged(id);
        fs::create_dir(&path)?;
        let lock = File::open(&path)?;
        lock.lock()?;
        Ok(Staged { id, path, lock })
    }

    /// Reads a staged image's `os-release`. Returns `None` if nothing is staged under `id`.
    pub fn system_of(&self, id: Uuid) -> Option<System> {
        let root = File::open(self.staged(id).join(FILES).join(ROOT)).ok()?;
        Some(system(&root))
    }

    /// Renames a staging folder to become the image `name`, which must not be in the store yet.
    pub fn admit(&self, id: Uuid, name: &str) -> io::Result<()> {
        tree::remove(&self.0.join(name))?;
        fs::rename(self.staged(id), self.0.join(name))?;
        File::open(&self.0)?.sync_all()
    }

    /// Moves an image into a staging folder, which is quick. Dropping the result deletes the files.
    pub fn retire(&self, name: &str) -> io::Result<Staged> {
        let staged = self.stage()?;
        match fs::rename(self.0.join(name), staged.path.join(name)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(staged),
        }
    }

    /// Removes the folders that an interrupted import, save or removal left behind.
    pub fn sweep(&self, is_recorded: impl Fn(&str) -> bool) -> io::Result<()> {
        let _lock = self.lock()?;
        for entry in fs::read_dir(&self.0)? {
            let entry = entry?;
            let is_idle = || File::open(entry.path()).is_ok_and(|it| it.try_lock().is_ok());
            if !is_recorded(&entry.file_name().to_string_lossy()) && is_idle() {
                tree::remove(&entry.path())?;
            }
        }
        Ok(())
    }

    fn staged(&self, id: Uuid) -> PathBuf {
        self.0.join(format!(".{id}"))
    }

    fn lock(&self) -> io::Result<File> {
        let mut builder = DirBuilder::new();
        builder.recursive(true).mode(0o700).create(&self.0)?;
        let folder = File::open(&self.0)?;
        folder.lock().map(|()| folder)
    }
}

impl Layers {
    /// Whether the top layer is a [`WHOLE_ARCHIVE`], which needs none of the layers beneath it.
    pub fn is_archive(&self) -> bool {
        (self.folders.first()).is_some_and(|top| top.join(WHOLE_ARCHIVE).exists())
    }
}

impl Staged {
    pub fn id(&self) -> Uuid {
        self.id
    }

    /// The path for the image's `files` folder, which the caller creates.
    pub fn files(&self) -> PathBuf {
        self.path.join(FILES)
    }

    /// Records the base image, if there is one, and syncs the file system.
    pub fn seal(&self, base: Option<&str>) -> io::Result<()> {
        base.map_or(Ok(()), |base| fs::write(self.path.join(BASE), base))?;
        Ok(rustix::fs::syncfs(&self.lock)?)
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        // If this fails, the server removes the folder when it next starts.
        tree::remove(&self.path).ok();
    }
}

/// The system of the built-in image.
pub fn host_system() -> System {
    File::open("/").map_or_else(|_| System::from_os_release(""), |root| system(&root))
}

/// Opens `path` as a process whose root is `root` would, so that no link leads out of it.
pub(super) fn open_in(root: &File, path: impl AsRef<Path>, flags: OFlags) -> io::Result<File> {
    let resolve = ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS;
    let (path, flags) = (Path::new("/").join(path), flags | OFlags::CLOEXEC);
    let attempts = std::iter::repeat_with(|| openat2(root, &path, flags, Mode::empty(), resolve));
    let mut attempts = attempts.take(LOOKUP_ATTEMPTS);
    let opened = attempts.find(|opened| !matches!(opened, Err(Errno::AGAIN)));
    Ok(opened.unwrap_or(Err(Errno::AGAIN))?.into())
}

/// Like [`open_in`], but opens for reading and refuses all but regular files, because a pipe or a
/// device could block.
pub(super) fn read_in(root: &File, path: impl AsRef<Path>) -> io::Result<File> {
    let pinned = open_in(root, path, OFlags::PATH)?;
    if pinned.metadata()?.is_file() {
        File::open(tree::path_of(&pinned))
    } else {
        Err(io::Error::other("it is not a plain file"))
    }
}

fn system(root: &File) -> System {
    let mut text = Vec::new();
    read_in(root, "etc/os-release")
        .or_else(|_| read_in(root, "usr/lib/os-release"))
        .and_then(|file| file.take(MAX_OS_RELEASE).read_to_end(&mut text))
        .ok();
    System::from_os_release(&String::from_utf8_lossy(&text))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The paths are those of released data folders, and the JSON is what helper processes read.
    #[test]
    fn layers_keep_their_released_paths_and_json() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().canonicalize().unwrap();
        for (name, base) in [("top", "lower"), ("lower", BUILT_IN_IMAGE)] {
            fs::create_dir_all(path.join(name).join("files/root")).unwrap();
            fs::write(path.join(name).join("base"), base).unwrap();
        }
        fs::write(path.join("top/files/whole.tar"), "").unwrap();
        let layers = Library::new(path.clone()).layers("top").unwrap();
        assert!(layers.is_archive());
        let folders = [path.join("top/files"), path.join("lower/files")];
        let expected = serde_json::json!({"folders": folders, "on_host": true});
        assert_eq!(serde_json::to_value(layers).unwrap(), expected);
    }
}
