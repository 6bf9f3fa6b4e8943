//! Tells the folder that started the running processes from a copy of it.
//!
//! A copy has the original's records, which name the original's processes and cgroups. It must
//! forget them before it does anything else, and its nodes then boot from their copied files. A
//! folder is known by its inode, which a rename keeps and a copy does not.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tessera_model::ids::NodeRef;
use tracing::warn;

use super::cgroup::Cgroups;
use super::folder::Folder;
use super::helper_processes::HelperProcesses;
use super::process::{self, Process};
use super::{helper, node, record};
use crate::error::{Context, Result};

#[derive(PartialEq, Serialize, Deserialize)]
struct Inode {
    device: u64,
    number: u64,
    /// A new folder can get the number of a deleted one.
    created: Option<SystemTime>,
}

impl Inode {
    fn of(path: &Path) -> io::Result<Self> {
        let found = fs::metadata(path)?;
        Ok(Self {
            device: found.dev(),
            number: found.ino(),
            created: found.created().ok(),
        })
    }
}

/// Records that the processes and cgroups that the folder names are its own.
pub fn claim(folder: &Folder) -> Result<()> {
    let inode = inode_of(folder)?;
    if record::read(&record_path(folder))?.as_ref() == Some(&inode) {
        return Ok(());
    }
    record::write(&record_path(folder), &inode)
}

pub fn release(folder: &Folder) -> Result<()> {
    record::remove(&record_path(folder))
}

/// Removes the records of whatever another folder has started. It ends no process.
pub fn forget_if_copied(folder: &Folder) -> Result<()> {
    let is_owner = match record::read::<Inode>(&record_path(folder))? {
        Some(owner) => owner == inode_of(folder)?,
        None => match HelperProcesses::live_holder(folder.path())? {
            Some(holder) => owns_unclaimed(folder, &holder)?,
            // Nothing shows whether this is a copy, so it takes new cgroups in either case.
            None => {
                Cgroups::remove_unused(folder.path(), folders_in_use())?;
                false
            }
        },
    };
    if is_owner {
        return Ok(());
    }
    if HelperProcesses::live_holder(folder.path())?.is_some() {
        warn!(
            "{} is a copy, so it leaves the original's nodes running and boots its own",
            folder.path().display()
        );
    }
    for at in nodes(folder)? {
        record::remove(&node::record_path(folder, at))?;
    }
    Cgroups::forget(folder.path())?;
    HelperProcesses::forget(folder.path())?;
    // This comes last, so that the next start repeats what a crash has cut short.
    release(folder)
}

/// The first release made no claim, so its processes are examined instead.
fn owns_unclaimed(folder: &Folder, holder: &Process) -> Result<bool> {
    // A running node listens on its socket, and nothing listens on a copy of that.
    let (mut is_any_running, mut is_any_refused) = (false, false);
    for at in nodes(folder)? {
        if node::is_running(folder, at)? {
            is_any_running = true;
            match UnixStream::connect(folder.agent_socket(at)) {
                Ok(_) => return Ok(true),
                Err(error) => {
                    let kinds = [ErrorKind::ConnectionRefused, ErrorKind::NotFound];
                    is_any_refused |= kinds.contains(&error.kind());
                }
            }
        }
    }
    // Nodes that this folder does not know were started from another.
    if !is_any_running && holder.children().any(|it| !helper::is_helper(it)) {
        return Ok(false);
    }
    // If no node runs, this folder has moved unless the original is still where it was.
    let own = inode_of(folder)?;
    let is_original = |path: PathBuf| {
        let named = HelperProcesses::live_holder(&path).ok().flatten();
        named.is_some_and(|it| it.identity() == holder.identity())
            && Inode::of(&path).is_ok_and(|it| it != own)
    };
    Ok(!is_any_refused && !helper::folder_of_holder(holder.pid()).is_some_and(is_original))
}

/// The folders of all running holders, both where each started and where it is now.
fn folders_in_use() -> impl Iterator<Item = PathBuf> {
    let folders = |pid| {
        Some([
            helper::folder_of_holder(pid)?,
            format!("/proc/{pid}/cwd").into(),
        ])
    };
    process::all().filter_map(folders).flatten()
}

fn nodes(folder: &Folder) -> Result<impl Iterator<Item = NodeRef>> {
    let slices = folder.inventory()?.into_iter();
    Ok(slices.flat_map(|(slice, found)| {
        (found.nodes.into_iter()).map(move |node| NodeRef { slice, node })
    }))
}

fn inode_of(folder: &Folder) -> Result<Inode> {
    Inode::of(folder.path()).doing(format_args!("look at {}", folder.path().display()))
}

fn record_path(folder: &Folder) -> PathBuf {
    folder.path().join("owner")
}
