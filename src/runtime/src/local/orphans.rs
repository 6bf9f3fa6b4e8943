//! Finds and removes the processes, cgroups and loop devices of a folder that has been deleted.
//!
//! The records went with the folder, so everything here comes from `/proc` and `/sys`. A folder that
//! was only moved must keep its nodes. The namespace holder's working directory tells the two apart.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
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
const DELETED: &str = " (deleted)";

/// What the caller's own user has left running from a deleted folder.
#[derive(Default)]
pub struct Orphans {
    /// The paths that the holders' folders had when they were deleted.
    folders: BTreeSet<PathBuf>,
    holders: Vec<Process>,
    nodes: usize,
    cgroups: BTreeSet<OrphanedCgroup>,
    loop_devices: Vec<String>,
    /// Holders of the first release, whose folder has been either deleted or moved.
    pub uncertain_holders: Vec<i32>,
}

/// A namespace holder of the caller's own user.
struct Holder {
    process: Process,
    started_in: PathBuf,
    working_directory: PathBuf,
}

impl Orphans {
    /// `folders` are the paths that the driver's folder may have had, with no symbolic link in them
    /// at that time. A new folder may have replaced it.
    pub fn find(folders: &BTreeSet<PathBuf>) -> Self {
        let mut found = Self::default();
        let holders = process::all().filter_map(Holder::with_pid);
        let holders = holders.filter(|it| folders.iter().any(|folder| it.was_in(folder)));
        let holders = Vec::from_iter(holders);
        let is_alone = |folder: &Path| holders.iter().filter(|it| it.was_in(folder)).count() == 1;
        // A deleted pool does not show whose it was, so it is evidence only against a sole holder.
        let with_deleted_pool = folders.iter().filter(|it| !loop_devices(it).is_empty());
        let with_deleted_pool = Vec::from_iter(with_deleted_pool.filter(|it| is_alone(it)));
        for holder in holders {
            if let Some(folder) = holder.deleted_folder() {
                found.add(holder.process, folder);
            } else if holder.is_of_first_release() {
                let has_lost_pool = with_deleted_pool.contains(&&holder.started_in);
                match (has_lost_pool, holder.is_recorded()) {
                    (true, false) => found.add(holder.process, holder.started_in),
                    (false, true) => {}
                    _ => found.uncertain_holders.push(holder.process.pid()),
                }
            }
        }
        // A device is detached when its holder ends, and an uncertain holder is not ended.
        if found.uncertain_holders.is_empty() {
            found.loop_devices = found.attached_devices().collect();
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
        while let Some(name) = self.attached_devices().find(is_awaited) {
            if Instant::now() >= deadline {
                return Err(ErrorKind::ResourceBusy).doing(format_args!("detach /dev/{name}"));
            }
            sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    fn attached_devices(&self) -> impl Iterator<Item = String> {
        self.folders.iter().flat_map(|it| loop_devices(it))
    }

    fn add(&mut self, holder: Process, folder: PathBuf) {
        self.folders.insert(folder);
        for init in holder.children().filter(|it| !helper::is_helper(*it)) {
            self.nodes += 1;
            self.cgroups.extend(OrphanedCgroup::around_node(init));
        }
        self.holders.push(holder);
    }
}

impl Holder {
    /// Any process can take a holder's name, so only those of the caller's own user are trusted.
    /// Under another root, as in a container, the same path names another folder.
    fn with_pid(pid: i32) -> Option<Self> {
        let process = Process::with_pid(pid).ok()?;
        let started_in = helper::folder_of_holder(pid)?;
        let user = fs::metadata(format!("/proc/{pid}")).ok()?.uid();
        let inode = |path: &str| fs::metadata(path).ok().map(|it| (it.dev(), it.ino()));
        let has_same_root = inode(&format!("/proc/{pid}/root"))? == inode("/")?;
        (user == geteuid().as_raw() && has_same_root).then_some(Self {
            process,
            started_in,
            working_directory: fs::read_link(format!("/proc/{pid}/cwd")).ok()?,
        })
    }

    fn was_in(&self, folder: &Path) -> bool {
        self.started_in == folder || self.working_directory == deleted_name(folder)
    }

    /// The last path of its folder, if that has been deleted.
    fn deleted_folder(&self) -> Option<PathBuf> {
        let name = self.working_directory.as_os_str().as_bytes();
        Some(OsStr::from_bytes(name.strip_suffix(DELETED.as_bytes())?).into())
    }

    /// Such a holder left its folder, so `/proc` does not show what became of that.
    fn is_of_first_release(&self) -> bool {
        self.working_directory == Path::new("/")
    }

    /// Whether the folder that is now where it started names it.
    fn is_recorded(&self) -> bool {
        let recorded = HelperProcesses::live_holder(&self.started_in)
            .ok()
            .flatten();
        recorded.is_some_and(|it| it.identity() == self.process.identity())
    }
}

/// What the kernel shows in place of a path once the file has been deleted.
pub fn deleted_name(path: &Path) -> PathBuf {
    let mut name = OsString::from(path);
    name.push(DELETED);
    name.into()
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
