//! From a handle back to its file.
//!
//! Opening by inode takes root, so the server remembers where it last saw each file and checks that
//! it is still there. If it is not, as after a restart or a rename, the volume is searched.

use std::collections::{HashMap, VecDeque};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{Dir, FileType, OFlags};
use rustix::io::{Errno, Result};

use super::files::{File, entry_name};
use super::handle::Handle;

/// Roughly how many bytes of paths are remembered. At that point all are forgotten.
const MAX_REMEMBERED: usize = 32 << 20;
const ENTRY_OVERHEAD: usize = 96;
/// A search gives up after this many names, or once its folders' paths take this many bytes.
const MAX_SEARCHED_NAMES: usize = 1_000_000;
const MAX_SEARCHED_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Whereabouts(Mutex<Remembered>);

#[derive(Default)]
struct Remembered {
    paths: HashMap<Handle, PathBuf>,
    bytes: usize,
}

impl Whereabouts {
    pub fn note(&self, file: Handle, path: &Path) {
        let mut remembered = self.0.lock();
        if remembered.bytes > MAX_REMEMBERED {
            *remembered = Remembered::default();
        }
        let earlier = remembered.paths.insert(file, path.to_owned());
        remembered.bytes += weight(path);
        remembered.bytes -= earlier.as_deref().map_or(0, weight);
    }

    pub fn find<'a>(&self, top: File<'a>, handle: Handle) -> Result<File<'a>> {
        if top.id() == handle {
            return Ok(top);
        }
        let last_seen = self.0.lock().paths.get(&handle).cloned();
        if let Some(file) = last_seen.and_then(|path| if_at(&top, path, handle)) {
            return Ok(file);
        }
        let file = search(&top, handle)?;
        self.note(handle, &file.path);
        Ok(file)
    }
}

fn search<'a>(top: &File<'a>, handle: Handle) -> Result<File<'a>> {
    let mut folders = VecDeque::from([PathBuf::new()]);
    let (mut names, mut bytes) = (0, 0);
    while let Some(path) = folders.pop_front() {
        let folder = File::at(&top.volume, path.clone());
        let listing = match folder.and_then(|it| it.open(OFlags::RDONLY | OFlags::DIRECTORY)) {
            Ok(opened) => Dir::new(opened)?,
            Err(short @ (Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => return Err(short),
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
                && let Some(file) = if_at(top, path.join(name), handle)
            {
                return Ok(file);
            }
            if matches!(entry.file_type(), FileType::Directory | FileType::Unknown) {
                let inner = path.join(name);
                bytes += weight(&inner);
                folders.push_back(inner);
            }
        }
    }
    Err(Errno::STALE)
}

fn if_at<'a>(top: &File<'a>, path: PathBuf, handle: Handle) -> Option<File<'a>> {
    let file = File::at(&top.volume, path).ok();
    file.filter(|file| file.id() == handle)
}

fn weight(path: &Path) -> usize {
    path.as_os_str().len() + ENTRY_OVERHEAD
}
