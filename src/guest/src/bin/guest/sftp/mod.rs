//! An SFTP server, version 3, on standard input and output.
//!
//! It runs as the user inside the node, so the kernel's own checks are its access control and no
//! path can lead out. Requests are answered in order.

mod attributes;

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, ReadDir};
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use tessera_guest::wire::{Blob, Wire, message};

use self::attributes::{Attributes, Owners};
use crate::channel::{read_frame, send};

const MAX_PACKET: usize = 260 << 10;
const MAX_READ: u32 = 255 << 10;
const MAX_HANDLES: usize = 512;
const NAMES_PER_REPLY: usize = 100;
const EXTENSIONS: [&str; 3] = [
    "posix-rename@openssh.com",
    "hardlink@openssh.com",
    "fsync@openssh.com",
];

message! {
    pub enum Request {
        3 => Open { id: u32, path: PathBuf, flags: u32, attributes: Attributes },
        4 => Close { id: u32, handle: String },
        5 => Read { id: u32, handle: String, offset: u64, length: u32 },
        6 => Write { id: u32, handle: String, offset: u64, data: Blob },
        7 => Lstat { id: u32, path: PathBuf },
        8 => Fstat { id: u32, handle: String },
        9 => Setstat { id: u32, path: PathBuf, attributes: Attributes },
        10 => Fsetstat { id: u32, handle: String, attributes: Attributes },
        11 => Opendir { id: u32, path: PathBuf },
        12 => Readdir { id: u32, handle: String },
        13 => Remove { id: u32, path: PathBuf },
        14 => Mkdir { id: u32, path: PathBuf, attributes: Attributes },
        15 => Rmdir { id: u32, path: PathBuf },
        16 => Realpath { id: u32, path: PathBuf },
        17 => Stat { id: u32, path: PathBuf },
        18 => Rename { id: u32, from: PathBuf, to: PathBuf },
        19 => Readlink { id: u32, path: PathBuf },
        /// In OpenSSH's order, which clients follow, and not the draft's.
        20 => Symlink { id: u32, target: PathBuf, link: PathBuf },
        200 => Extended { id: u32, name: String },
    }
}

message! {
    pub enum Response {
        101 => Status { id: u32, code: u32, text: String, language: String },
        102 => Handle { id: u32, handle: String },
        103 => Data { id: u32, data: Blob },
        104 => Names { id: u32, names: Vec<Name> },
        105 => Attributes { id: u32, attributes: Attributes },
    }
}

message! {
    pub struct Name {
        pub name: PathBuf,
        pub listing: String,
        pub attributes: Attributes,
    }
}

pub fn run() -> io::Result<ExitCode> {
    let mut input = io::stdin().lock();
    let mut output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    read_frame(&mut input, MAX_PACKET)?;
    let mut version = vec![2, 0, 0, 0, 3];
    for name in EXTENSIONS {
        (name.to_owned(), "1".to_owned()).put(&mut version);
    }
    output.write_all(&(version.len() as u32).to_be_bytes())?;
    output.write_all(&version)?;
    let mut server = Server::default();
    loop {
        match read_frame(&mut input, MAX_PACKET) {
            Ok(packet) => send(&output, &server.answer(&packet))?,
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(ExitCode::SUCCESS),
            Err(error) => return Err(error),
        }
    }
}

#[derive(Default)]
struct Server {
    handles: BTreeMap<String, Open>,
    opened: u64,
}

enum Open {
    File(File),
    Folder(ReadDir),
}

impl Server {
    fn answer(&mut self, packet: &[u8]) -> Response {
        let id = <(u8, u32)>::take(&mut &*packet).map_or(0, |(_, id)| id);
        let mut rest = packet;
        let result = match Request::take(&mut rest) {
            Some(request) => self.perform(request, rest),
            None => Err(ErrorKind::Unsupported.into()),
        };
        result.unwrap_or_else(|error| {
            let code = match error.kind() {
                ErrorKind::UnexpectedEof => 1,
                ErrorKind::NotFound | ErrorKind::NotADirectory => 2,
                ErrorKind::PermissionDenied => 3,
                ErrorKind::Unsupported => 8,
                _ => 4,
            };
            status(id, code, error.to_string())
        })
    }

    fn perform(&mut self, request: Request, rest: &[u8]) -> io::Result<Response> {
        match request {
            Request::Open {
                id,
                path,
                flags,
                attributes,
            } => self.add_handle(id, Open::File(open(&path, flags, &attributes)?)),
            Request::Opendir { id, path } => self.add_handle(id, Open::Folder(fs::read_dir(path)?)),
            Request::Close { id, handle } => done(
                id,
                self.handles
                    .remove(&handle)
                    .map(drop)
                    .ok_or_else(invalid_handle),
            ),
            Request::Read {
                id,
                handle,
                offset,
                length,
            } => read(id, self.file(&handle)?, offset, length),
            Request::Write {
                id,
                handle,
                offset,
                data,
            } => done(id, self.file(&handle)?.write_all_at(&data.0, offset)),
            Request::Readdir { id, handle } => self.list(id, &handle),
            Request::Stat { id, path } => attributes_reply(id, fs::metadata(path)),
            Request::Lstat { id, path } => attributes_reply(id, fs::symlink_metadata(path)),
            Request::Fstat { id, handle } => attributes_reply(id, self.file(&handle)?.metadata()),
            Request::Setstat {
                id,
                path,
                attributes,
            } => done(id, attributes.apply(&path)),
            Request::Fsetstat {
                id,
                handle,
                attributes,
            } => {
                let path = format!("/proc/self/fd/{}", self.file(&handle)?.as_raw_fd());
                done(id, attributes.apply(Path::new(&path)))
            }
            Request::Remove { id, path } => done(id, fs::remove_file(path)),
            Request::Mkdir {
                id,
                path,
                attributes,
            } => {
                let mode = attributes.mode.unwrap_or(0o777);
                done(id, DirBuilder::new().mode(mode).create(path))
            }
            Request::Rmdir { id, path } => done(id, fs::remove_dir(path)),
            Request::Realpath { id, path } => Ok(name_reply(id, real_path(&path)?)),
            Request::Readlink { id, path } => Ok(name_reply(id, fs::read_link(path)?)),
            Request::Rename { to, .. } if to.symlink_metadata().is_ok() => {
                Err(ErrorKind::AlreadyExists.into())
            }
            Request::Rename { id, from, to } => done(id, fs::rename(from, to)),
            Request::Symlink { id, target, link } => done(id, symlink(target, link)),
            Request::Extended { id, name } => done(id, self.extension(&name, rest)),
        }
    }

    fn extension(&self, name: &str, mut rest: &[u8]) -> io::Result<()> {
        let paths = <(PathBuf, PathBuf)>::take(&mut &*rest);
        match (name.strip_suffix("@openssh.com"), paths) {
            (Some("posix-rename"), Some((from, to))) => fs::rename(from, to),
            (Some("hardlink"), Some((from, to))) => fs::hard_link(from, to),
            (Some("fsync"), _) => self
                .file(&String::take(&mut rest).unwrap_or_default())?
                .sync_all(),
            _ => Err(ErrorKind::Unsupported.into()),
        }
    }

    fn add_handle(&mut self, id: u32, open: Open) -> io::Result<Response> {
        if self.handles.len() >= MAX_HANDLES {
            return Err(io::Error::other("too many open files"));
        }
        self.opened += 1;
        let handle = self.opened.to_string();
        self.handles.insert(handle.clone(), open);
        Ok(Response::Handle { id, handle })
    }

    fn file(&self, handle: &str) -> io::Result<&File> {
        match self.handles.get(handle) {
            Some(Open::File(file)) => Ok(file),
            _ => Err(invalid_handle()),
        }
    }

    fn list(&mut self, id: u32, handle: &str) -> io::Result<Response> {
        let Some(Open::Folder(folder)) = self.handles.get_mut(handle) else {
            return Err(invalid_handle());
        };
        let owners = Owners::load();
        let present = folder.map_while(Result::ok).filter_map(|entry| {
            let (name, metadata) = (PathBuf::from(entry.file_name()), entry.metadata().ok()?);
            Some(Name {
                listing: owners.listing(&name, &metadata),
                attributes: Attributes::of(&metadata),
                name,
            })
        });
        let names = Vec::from_iter(present.take(NAMES_PER_REPLY));
        if names.is_empty() {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(Response::Names { id, names })
    }
}

fn open(path: &Path, flags: u32, attributes: &Attributes) -> io::Result<File> {
    // SFTP's append, create, truncate and exclusive, as open(2) numbers them.
    const FLAGS: [(u32, i32); 4] = [(4, 0o2000), (8, 0o100), (16, 0o1000), (32, 0o200)];
    let asked = FLAGS.iter().filter(|(bit, _)| flags & bit != 0);
    File::options()
        .read(flags & 1 != 0)
        .write(flags & 2 != 0)
        .custom_flags(asked.map(|(_, flag)| flag).sum())
        .mode(attributes.mode.unwrap_or(0o666))
        .open(path)
}

fn read(id: u32, file: &File, offset: u64, length: u32) -> io::Result<Response> {
    let mut data = vec![0; length.min(MAX_READ) as usize];
    let count = file.read_at(&mut data, offset)?;
    if count == 0 && length > 0 {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    data.truncate(count);
    let data = Blob(data);
    Ok(Response::Data { id, data })
}

/// The last part need not exist: clients ask about a folder that they are about to make.
fn real_path(path: &Path) -> io::Result<PathBuf> {
    let path = Path::new(".").join(path);
    fs::canonicalize(&path).or_else(|error| match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => Ok(fs::canonicalize(parent)?.join(name)),
        _ => Err(error),
    })
}

fn invalid_handle() -> io::Error {
    io::Error::other("not an open handle")
}

fn status(id: u32, code: u32, text: String) -> Response {
    let language = String::new();
    Response::Status {
        id,
        code,
        text,
        language,
    }
}

fn done(id: u32, result: io::Result<()>) -> io::Result<Response> {
    result.map(|()| status(id, 0, "Success".into()))
}

fn attributes_reply(id: u32, metadata: io::Result<fs::Metadata>) -> io::Result<Response> {
    let attributes = Attributes::of(&metadata?);
    Ok(Response::Attributes { id, attributes })
}

fn name_reply(id: u32, name: PathBuf) -> Response {
    let names = vec![Name {
        listing: name.display().to_string(),
        attributes: Attributes::default(),
        name,
    }];
    Response::Names { id, names }
}
