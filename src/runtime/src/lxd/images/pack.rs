//! Packs an image in the engine's format: one archive of `metadata.yaml` and `rootfs/`.
//!
//! Each image gets the in-node program. The built-in image is only a skeleton, as a node's `/usr`
//! is its member's. Everything here blocks.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io::{self, BufWriter, Read};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use tar::{Builder, EntryType, Header};
use tessera_node as guest;

use crate::skeleton::{self, HOST_FOLDERS, OWNED_IN_USR, Tree};

const NOBODY: u32 = 65_534;
const CAPABILITY: &str = "security.capability";
/// These folders are packed empty: the mount points, and the folder whose contents must be
/// Tessera's.
const OWN_FOLDERS: [&str; 5] = [".tessera", "dev", "proc", "run", "sys"];

/// The time of the loader's cache, which changes when the files that the built-in image copies do.
pub fn built_in_version() -> io::Result<i64> {
    match fs::metadata("/etc/ld.so.cache") {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
        found => Ok(found?.mtime()),
    }
}

pub fn built_in(label: &str, scratch: &Path) -> io::Result<File> {
    let top = tempfile::tempdir_in(scratch)?;
    let root = Tree::new(top.path(), 0)?;
    skeleton::fill(&root, false)?;
    let usr = Path::new("usr");
    root.folder(usr)?;
    for path in OWNED_IN_USR.iter().map(|folder| usr.join(folder)) {
        if !Path::new("/").join(&path).is_symlink() {
            root.folder(path)?;
        }
    }
    for name in HOST_FOLDERS.iter().filter(|name| **name != "usr") {
        root.link(name, usr.join(name))?;
    }
    folder(label, top.path(), None, scratch)
}

/// `id_shift` is the owner of root's files in `root`. Without one, all are root's.
pub fn folder(label: &str, root: &Path, id_shift: Option<u32>, scratch: &Path) -> io::Result<File> {
    let mut packer = Packer {
        tar: Builder::new(BufWriter::new(tempfile::tempfile_in(scratch)?)),
        root,
        id_shift,
        linked: HashMap::new(),
    };
    packer.begin(label)?;
    let mut left = vec![PathBuf::new()];
    while let Some(folder) = left.pop() {
        for entry in fs::read_dir(root.join(&folder))? {
            let entry = entry?;
            let (path, found) = (folder.join(entry.file_name()), entry.metadata()?);
            if !OWN_FOLDERS.iter().any(|own| path == Path::new(own)) {
                packer.copy(&path, &found)?;
                left.extend(found.is_dir().then_some(path));
            }
        }
    }
    Ok(packer.tar.into_inner()?.into_inner()?)
}

struct Packer<'a> {
    tar: Builder<BufWriter<File>>,
    root: &'a Path,
    id_shift: Option<u32>,
    /// The first name of each file that has several, by inode.
    linked: HashMap<u64, PathBuf>,
}

impl Packer<'_> {
    /// The label keeps two images of the same files from having one fingerprint.
    fn begin(&mut self, label: &str) -> io::Result<()> {
        let metadata = serde_json::json!({
            "architecture": rustix::system::uname().machine().to_string_lossy(),
            "creation_date": chrono::Utc::now().timestamp(),
            "properties": {"description": label},
        });
        let yaml = metadata.to_string();
        let mut head = header(EntryType::Regular, 0o644, yaml.len() as u64);
        (self.tar).append_data(&mut head, "metadata.yaml", yaml.as_bytes())?;

        for folder in [""].iter().chain(&OWN_FOLDERS).chain(&[".tessera/bin"]) {
            let head = header(EntryType::Directory, 0o755, 0);
            self.add(head, Path::new(folder), io::empty())?;
        }
        let program = Path::new(guest::PATH.trim_start_matches('/'));
        let head = header(EntryType::Regular, 0o755, guest::BINARY.len() as u64);
        self.add(head, program, guest::BINARY)?;
        guest::COMMANDS.iter().try_for_each(|command| {
            let head = header(EntryType::Symlink, 0o777, 0);
            self.add_link(head, &program.with_file_name(command), Path::new("guest"))
        })
    }

    fn copy(&mut self, path: &Path, found: &Metadata) -> io::Result<()> {
        let (source, id_shift) = (self.root.join(path), self.id_shift);
        let id = |id: u32| id_shift.map_or(0, |root| id.wrapping_sub(root).min(NOBODY));
        let head = |kind, size| {
            let mut head = header(kind, found.mode() & 0o7777, size);
            head.set_uid(id(found.uid()).into());
            head.set_gid(id(found.gid()).into());
            head.set_mtime(found.mtime().try_into().unwrap_or(0));
            head
        };
        if let Some(first) = self.linked.get(&found.ino()).map(|first| inside(first)) {
            self.add_link(head(EntryType::Link, 0), path, &first)
        } else if found.is_dir() {
            self.add(head(EntryType::Directory, 0), path, io::empty())
        } else if found.is_symlink() {
            self.add_link(head(EntryType::Symlink, 0), path, &fs::read_link(source)?)
        } else if found.file_type().is_fifo() {
            self.add(head(EntryType::Fifo, 0), path, io::empty())
        } else if found.is_file() {
            if found.nlink() > 1 {
                self.linked.insert(found.ino(), path.to_owned());
            }
            let file = File::open(source)?;
            self.note_capabilities(&file)?;
            self.add(head(EntryType::Regular, found.len()), path, file)
        } else {
            Ok(())
        }
    }

    fn add(&mut self, mut head: Header, path: &Path, contents: impl Read) -> io::Result<()> {
        self.tar.append_data(&mut head, inside(path), contents)
    }

    fn add_link(&mut self, mut head: Header, path: &Path, target: &Path) -> io::Result<()> {
        self.tar.append_link(&mut head, inside(path), target)
    }

    /// Adds a file's capabilities as revision 2, which has no root id. The engine confines them
    /// itself.
    fn note_capabilities(&mut self, file: &File) -> io::Result<()> {
        let mut value = [0u8; 24];
        if rustix::fs::fgetxattr(file, CAPABILITY, &mut value[..]).is_err() {
            return Ok(());
        }
        value[3] = 2;
        let key = format!("SCHILY.xattr.{CAPABILITY}");
        self.tar
            .append_pax_extensions([(key.as_str(), &value[..20])])
    }
}

fn inside(path: &Path) -> PathBuf {
    Path::new("rootfs").join(path)
}

fn header(kind: EntryType, mode: u32, size: u64) -> Header {
    let mut header = Header::new_gnu();
    header.set_entry_type(kind);
    header.set_mode(mode);
    header.set_size(size);
    header.set_uid(0);
    header.set_gid(0);
    header.set_mtime(chrono::Utc::now().timestamp().try_into().unwrap_or(0));
    header
}
