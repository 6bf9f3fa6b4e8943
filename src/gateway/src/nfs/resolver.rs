//! Resolves a handle to its file.
//!
//! Opening by inode needs root, so the server remembers where it last saw each file and checks that
//! it is still there. If it is not, as after a restart or a rename, the volume is searched.

use std::collections::{HashMap, VecDeque};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{Dir, FileType, OFlags};
use rustix::io::{Errno, Result};

use super::files::{File, entry_name};
use super::handle::Handle;

/// Roughly how many bytes of paths are cached. At that size the cache is cleared.
const MAX_CACHE_BYTES: usize = 32 << 20;
const ENTRY_OVERHEAD: usize = 96;
/// A search gives up after this many names, or once its folders' paths take this many bytes.
const MAX_SEARCHED_NAMES: usize = 1_000_000;
const MAX_SEARCHED_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct HandleResolver(Mutex<PathCache>);

#[derive(Default)]
struct PathCache {
    paths: HashMap<Handle, PathBuf>,
    bytes: usize,
}

impl HandleResolver {
    pub fn remember(&self, file: Handle, path: &Path) {
        let mut cache = self.0.lock();
        if cache.bytes > MAX_CACHE_BYTES {
            *cache = PathCache::default();
        }
        let earlier = cache.paths.insert(file, path.to_owned());
        cache.bytes += entry_size(path);
        cache.bytes -= earlier.as_deref().map_or(0, entry_size);
    }

    pub fn find<'a>(&self, root: File<'a>, handle: Handle) -> Result<File<'a>> {
        if root.id() == handle {
            return Ok(root);
        }
        let cached = self.0.lock().paths.get(&handle).cloned();
        if let Some(file) = cached.and_then(|path| open_if_same(&root, path, handle)) {
            return Ok(file);
        }
        let file = search(&root, handle)?;
        self.remember(handle, &file.path);
        Ok(file)
    }
}

fn search<'a>(root: &File<'a>, handle: Handle) -> Result<File<'a>> {
    let mut folders = VecDeque::from([PathBuf::new()]);
    let (mut names, mut bytes) = (0, 0);
    while let Some(path) = folders.pop_front() {
        let folder = File::at(&root.volume, path.clone());
        let listing = match folder.and_then(|it| it.open(OFlags::RDONLY | OFlags::DIRECTORY)) {
            Ok(opened) => Dir::new(opened)?,
            Err(exhausted @ (Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => return Err(exhausted),
            Err(_) => continue,
        };
        for entry in listing.map_while(Result::ok) {
            names += 1;
            if names > MAX_SEARCHED_NAMES || bytes > MAX_SEARCHED_BYTES {
                return Err(Errno::STALE);
            }
            let Ok(name) = entry_name(entry.file_name().to_bytes()) else {
                continue;
            };
            if entry.ino() == handle.inode
                && let Some(file) = open_if_same(root, path.join(name), handle)
            {
                return Ok(file);
            }
            if matches!(entry.file_type(), FileType::Directory | FileType::Unknown) {
                let inner = path.join(name);
                bytes += entry_size(&inner);
                folders.push_back(inner);
            }
        }
    }
    Err(Errno::STALE)
}

fn open_if_same<'a>(root: &File<'a>, path: PathBuf, handle: Handle) -> Option<File<'a>> {
    let file = File::at(&root.volume, path).ok();
    file.filter(|file| file.id() == handle)
}

fn entry_size(path: &Path) -> usize {
    path.as_os_str().len() + ENTRY_OVERHEAD
}
