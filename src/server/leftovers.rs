//! Finds what still runs after a data folder has been deleted, and its control socket with it.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::process::{Pid, PidfdFlags, geteuid, pidfd_open};
use tessera_runtime::local::{Orphans, deleted_name};
use tessera_support::config::DataFolder;

/// A file of the data folder that a server keeps open for as long as it runs.
const HELD_FILE: &str = "store/journal-a";

/// Only processes of the caller's own user are found.
pub struct Leftovers {
    pub servers: Vec<Server>,
    pub nodes: Orphans,
}

pub struct Server {
    pub pid: i32,
    pub pidfd: OwnedFd,
}

impl Leftovers {
    /// A new folder may have replaced the deleted one. What that runs is not included.
    pub fn of(data: &DataFolder) -> Self {
        let held = former_paths(data, &data.path().join(HELD_FILE));
        let held = Vec::from_iter(held.iter().map(|it| deleted_name(it)));
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
        let server = |entry: fs::DirEntry| {
            let pid = entry.file_name().to_str()?.parse().ok()?;
            // The pidfd is opened before the checks, so that it cannot be a successor's.
            let pidfd = pidfd_open(Pid::from_raw(pid)?, PidfdFlags::empty()).ok()?;
            let process = entry.path();
            (is_own_server(&process) && open_files(&process).any(|file| held.contains(&file)))
                .then_some(Server { pid, pidfd })
        };
        Self {
            servers: processes.filter_map(server).collect(),
            nodes: Orphans::find(&former_paths(data, &data.nodes())),
        }
    }

    /// A phrase for each thing that is left.
    pub fn describe(&self) -> Vec<String> {
        let server = |it: &Server| format!("the server, process {}", it.pid);
        let servers = self.servers.iter().map(server);
        servers.chain(self.nodes.describe()).collect()
    }

    /// A sentence for each process that cannot safely be removed, as its folder may have moved.
    pub fn doubts(&self) -> Vec<String> {
        let doubt = |pid| {
            format!(
                "an older Tessera started tessera-keeper, process {pid}, from a folder that has \
                 since been moved or deleted: if it was deleted, `kill -KILL {pid}` ends its nodes"
            )
        };
        self.nodes.uncertain_holders.iter().map(doubt).collect()
    }
}

/// The data folder of a server, given as its folder in `/proc`, if that has been deleted.
pub(super) fn deleted_folder_of(process: &Path) -> Option<PathBuf> {
    let held = deleted_name(Path::new(HELD_FILE));
    let file = open_files(process).find(|file| file.ends_with(&held))?;
    Some(file.parent()?.parent()?.to_owned())
}

fn is_own_server(process: &Path) -> bool {
    let line = fs::read(process.join("cmdline")).unwrap_or_default();
    line.split(|byte| *byte == 0).any(|word| word == b"serve")
        && (process.metadata()).is_ok_and(|it| it.uid() == geteuid().as_raw())
}

fn open_files(process: &Path) -> impl Iterator<Item = PathBuf> {
    let files = fs::read_dir(process.join("fd")).into_iter().flatten();
    files.filter_map(|file| fs::read_link(file.ok()?.path()).ok())
}

/// The real paths that something in the data folder may have had. A symbolic link may have taken
/// the folder's place since, as after a move to another disk.
fn former_paths(data: &DataFolder, path: &Path) -> BTreeSet<PathBuf> {
    let unresolved = || {
        let (parent, name) = data.path().parent().zip(data.path().file_name())?;
        let within = path.strip_prefix(data.path()).ok()?;
        Some(resolve(parent).join(name).join(within))
    };
    unresolved().into_iter().chain([resolve(path)]).collect()
}

/// Like `canonicalize`, for a path whose end may no longer exist.
fn resolve(path: &Path) -> PathBuf {
    match (path.canonicalize(), path.parent().zip(path.file_name())) {
        (Ok(real), _) => real,
        (Err(error), Some((parent, name))) if error.kind() == ErrorKind::NotFound => {
            match fs::read_link(parent.join(name)) {
                Ok(target) => resolve(&parent.join(target)),
                Err(_) => resolve(parent).join(name),
            }
        }
        _ => path.to_owned(),
    }
}
