//! Finds and removes the processes, cgroups and loop devices of a folder that has been deleted.
//!
//! The records went with the folder, so everything here comes from `/proc` and `/sys`. A folder that
//! was only moved must keep its nodes. The namespace holder's working directory tells the two apart.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::geteuid;

use super::cgroup::OrphanedCgroup;
use super::helper_processes::HelperProcesses;
use super::process::{self, Process};
use super::{helper, pool};
use crate::error::{Context, Result};

/// How long the kernel may take to detach a loop device that is no longer used.
const DETACH_TIMEOUT: Duration = Duration::from_secs(60);

/// What the caller's own user has left running from a deleted folder.
#[derive(Default)]
pub struct Orphans {
    folder: PathBuf,
    holders: Vec<Process>,
    nodes: usize,
    cgroups: BTreeSet<OrphanedCgroup>,
    loop_devices: Vec<String>,
    /// Holders of the first release, whose folder has been either deleted or moved.
    pub uncertain_holders: Vec<i32>,
}

impl Orphans {
    /// `folder` is the driver's, with no symbolic link in its path. A new one may have replaced it.
    pub fn find(folder: &Path) -> Self {
        let mut found = Self {
            folder: folder.to_owned(),
            ..Self::default()
        };
        let loop_devices = loop_devices(folder);
        let current = HelperProcesses::live_holder(folder).ok().flatten();
        let current = current.map(|it| it.pid());
        for pid in process::all().filter(|pid| Some(*pid) != current) {
            let Some((holder, started_in)) = own_holder(pid) else {
                continue;
            };
            let directory = fs::read_link(format!("/proc/{pid}/cwd")).unwrap_or_default();
            // A holder of the first release left its folder, and only a deleted pool is evidence.
            let is_legacy = directory == Path::new("/") && started_in == folder;
            if directory == deleted_name(folder) || is_legacy && !loop_devices.is_empty() {
                found.add(holder);
            } else if is_legacy {
                found.uncertain_holders.push(pid);
            }
        }
        // With no holder, a device belongs to a server, or is about to be detached.
        if !found.holders.is_empty() {
            found.loop_devices = loop_devices;
        }
        found
    }

    /// A phrase for each thing that [`Self::remove`] removes.
    pub fn describe(&self) -> Vec<String> {
        let nodes = match self.nodes {
            0 => None,
            1 => Some("1 running node".to_owned()),
            count => Some(format!("{count} running nodes")),
        };
        let holder = |it: &Process| format!("tessera-keeper, process {}", it.pid());
        let cgroup = |it: &OrphanedCgroup| format!("the cgroup {}", it.path().display());
        let device = |name| format!("the loop device /dev/{name}");
        (nodes.into_iter())
            .chain(self.holders.iter().map(holder))
            .chain(self.cgroups.iter().map(cgroup))
            .chain(self.loop_devices.iter().map(device))
            .collect()
    }

    /// The folder's server must have ended. This blocks.
    pub fn remove(self) -> Result<()> {
        (self.holders.iter().try_for_each(Process::kill)).doing("end the keeper")?;
        self.cgroups.iter().try_for_each(OrphanedCgroup::thaw)?;
        (self.holders.iter().try_for_each(Process::wait)).doing("end the keeper")?;
        self.cgroups.iter().try_for_each(OrphanedCgroup::remove)?;
        let deadline = Instant::now() + DETACH_TIMEOUT;
        let is_awaited = |name: &String| self.loop_devices.contains(name);
        while let Some(name) = loop_devices(&self.folder).into_iter().find(is_awaited) {
            if Instant::now() >= deadline {
                return Err(ErrorKind::ResourceBusy).doing(format_args!("detach /dev/{name}"));
            }
            sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    fn add(&mut self, holder: Process) {
        for init in holder.children().filter(|it| !helper::is_helper(*it)) {
            self.nodes += 1;
            self.cgroups.extend(OrphanedCgroup::around_node(init));
        }
        self.holders.push(holder);
    }
}

/// What the kernel shows in place of a path once the file has been deleted.
pub fn deleted_name(path: &Path) -> PathBuf {
    let mut name = OsString::from(path);
    name.push(" (deleted)");
    name.into()
}

/// Any process can take a holder's name, so only those of the caller's own user are trusted.
fn own_holder(pid: i32) -> Option<(Process, PathBuf)> {
    let process = Process::with_pid(pid).ok()?;
    let folder = helper::folder_of_holder(pid)?;
    let user = fs::metadata(format!("/proc/{pid}")).ok()?.uid();
    (user == geteuid().as_raw()).then_some((process, folder))
}

/// The names of the loop devices on a deleted pool of this folder.
fn loop_devices(folder: &Path) -> Vec<String> {
    let mut line = deleted_name(&folder.join(pool::FILE)).into_os_string();
    line.push("\n");
    let is_on_pool = |device: &fs::DirEntry| {
        let file = fs::read(device.path().join("loop/backing_file"));
        file.is_ok_and(|file| file == line.as_encoded_bytes())
    };
    let devices = fs::read_dir("/sys/block").into_iter().flatten().flatten();
    let names = devices.filter(is_on_pool).map(|it| it.file_name());
    names.filter_map(|name| name.into_string().ok()).collect()
}
