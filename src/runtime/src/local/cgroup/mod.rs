//! Limits and freezing, with either version of cgroups or a mixture.
//!
//! In each hierarchy that it may write to, the driver makes one outer cgroup beneath the server's
//! own, and in that one for each node. The outer cgroups' paths are recorded, since the next server
//! may be started in another cgroup.

mod discover;
mod limits;

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tessera_model::ids::NodeRef;
use tessera_model::plan::Size;

use self::limits::Setting;
use super::record;
use crate::error::{Context, Result, if_present};

/// How long a cgroup may stay busy after its processes were seen to end.
const EMPTY_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Cgroups {
    record: PathBuf,
    hierarchies: RwLock<Vec<Hierarchy>>,
}

/// What a new process needs in order to be in a node's cgroups.
#[derive(Default)]
pub struct CgroupHandles {
    /// The `tasks` file of each version 1 cgroup.
    pub tasks: Vec<OwnedFd>,
    pub unified: Option<OwnedFd>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Hierarchy {
    version: Version,
    dir: PathBuf,
    controllers: BTreeSet<Controller>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Version {
    V1,
    V2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Controller {
    Memory,
    Cpu,
    Pids,
    Freezer,
}

impl Cgroups {
    /// Finds the cgroups of an earlier server, or else the place for new ones.
    pub fn open(folder: &Path) -> Result<Self> {
        let record = folder.join("cgroups");
        let earlier = record::read(&record)?.unwrap_or_default();
        let hierarchies = RwLock::new(locate(earlier, discover::usable()));
        Ok(Self {
            record,
            hierarchies,
        })
    }

    pub fn notices(&self) -> Vec<String> {
        let limits = [
            (Controller::Memory, "memory"),
            (Controller::Cpu, "CPU"),
            (Controller::Pids, "process"),
        ];
        let lacking = limits
            .iter()
            .filter(|(controller, _)| self.with(*controller).is_none());
        let lacking: Vec<_> = lacking.map(|(_, name)| *name).collect();
        let mut notices = Vec::new();
        if !lacking.is_empty() {
            notices.push(format!(
                "Nodes have no {} limits, as the server has no cgroup to itself: run it as root \
                 or, with cgroup v2, under `systemd-run --scope -p Delegate=yes`.",
                lacking.join(" or ")
            ));
        }
        if !self.can_freeze() {
            notices.push("There is no freezer cgroup, so nodes are frozen with signals, which a node's root can defy.".into());
        }
        notices
    }

    /// Makes the outer cgroups, or changes their limits.
    pub fn make_outer(&self, memory_mib: u64) -> Result<()> {
        // An earlier server's cgroup is removed by its manager once it is empty.
        let mut hierarchies = self.hierarchies.write();
        *hierarchies = locate(hierarchies.clone(), discover::usable());
        // The record is written only if it differs, so that nodes can be adopted and removed on a
        // full disk.
        if record::read(&self.record)?.as_ref() != Some(&*hierarchies) {
            record::write(&self.record, &*hierarchies)?;
        }
        let processes = discover::host_process_limit().map(|all| all / 4 * 3);
        for outer in hierarchies.iter() {
            make(&outer.dir)?;
            set(&outer.dir, limits::outer(outer, memory_mib, processes))?;
        }
        Ok(())
    }

    pub fn remove_outer(&self) -> Result<()> {
        self.hierarchies
            .read()
            .iter()
            .try_for_each(|outer| remove(&outer.dir))?;
        record::remove(&self.record)
    }

    pub fn make(&self, node: NodeRef, size: Size) -> Result<CgroupHandles> {
        let mut handles = CgroupHandles::default();
        for outer in self.hierarchies.read().iter() {
            let dir = outer.of(node);
            make(&dir)?;
            set(&dir, limits::node(outer, size))?;
            let opened = match outer.version {
                Version::V1 => open(&dir.join("tasks")).map(|file| handles.tasks.push(file.into())),
                Version::V2 => File::open(&dir).map(|dir| handles.unified = Some(dir.into())),
            };
            opened.doing(format_args!("open {}", dir.display()))?;
        }
        Ok(handles)
    }

    pub fn resize(&self, node: NodeRef, size: Size) -> Result<()> {
        let resize = |outer: &Hierarchy| set(&outer.of(node), limits::resized(outer, size));
        self.hierarchies.read().iter().try_for_each(resize)
    }

    pub fn can_freeze(&self) -> bool {
        self.with(Controller::Freezer).is_some()
    }

    /// Does nothing where there is no freezer, and thaws nothing where the node has no cgroup.
    pub fn freeze(&self, node: NodeRef, frozen: bool) -> Result<()> {
        let Some(outer) = self.with(Controller::Freezer) else {
            return Ok(());
        };
        set(&outer.of(node), [limits::freeze(outer.version, frozen)])
    }

    pub fn remove(&self, node: NodeRef) -> Result<()> {
        self.hierarchies
            .read()
            .iter()
            .try_for_each(|outer| remove(&outer.of(node)))
    }

    /// Returns `None` if no hierarchy in use accounts for CPU time.
    pub fn cpu_time(&self, node: NodeRef) -> Option<Duration> {
        let unified = self
            .read_counter(node, "cpu.stat", "usage_usec ")
            .map(Duration::from_micros);
        unified.or_else(|| {
            self.read_counter(node, "cpuacct.usage", "")
                .map(Duration::from_nanos)
        })
    }

    /// The memory charged to the node, without the inactive file cache, which the kernel reclaims
    /// first.
    pub fn memory_bytes(&self, node: NodeRef) -> Option<u64> {
        let charged = self.read_counter(node, "memory.current", "");
        let charged = charged.or_else(|| self.read_counter(node, "memory.usage_in_bytes", ""))?;
        Some(charged.saturating_sub(self.read_counter(node, "memory.stat", "inactive_file ")?))
    }

    /// The number that follows `key` in a file of one of the node's cgroups.
    fn read_counter(&self, node: NodeRef, file: &str, key: &str) -> Option<u64> {
        self.hierarchies.read().iter().find_map(|outer| {
            let text = fs::read_to_string(outer.of(node).join(file)).ok()?;
            text.lines()
                .find_map(|line| line.strip_prefix(key)?.parse().ok())
        })
    }

    fn with(&self, controller: Controller) -> Option<Hierarchy> {
        self.hierarchies
            .read()
            .iter()
            .find(|outer| outer.controllers.contains(&controller))
            .cloned()
    }
}

impl Hierarchy {
    fn of(&self, node: NodeRef) -> PathBuf {
        self.dir.join(format!("{}-{}", node.slice, node.node))
    }
}

impl Controller {
    const ALL: [Self; 4] = [Self::Memory, Self::Cpu, Self::Pids, Self::Freezer];

    fn name(self) -> &'static str {
        match self {
            Self::Memory => "memory",
            Self::Cpu => "cpu",
            Self::Pids => "pids",
            Self::Freezer => "freezer",
        }
    }
}

/// Chooses the outer cgroups: the earlier ones that still exist, and new ones in `own` for the
/// other controllers.
fn locate(mut outer: Vec<Hierarchy>, own: Vec<Hierarchy>) -> Vec<Hierarchy> {
    outer.retain(|earlier| earlier.dir.exists());
    let name = format!("tessera-{:08x}", uuid::Uuid::new_v4().as_fields().0);
    for mut own in own {
        if outer
            .iter()
            .all(|it| it.controllers.is_disjoint(&own.controllers))
        {
            own.dir.push(&name);
            outer.push(own);
        }
    }
    outer
}

fn make(dir: &Path) -> Result<()> {
    match fs::create_dir(dir) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        other => other.doing(format_args!("make the cgroup {}", dir.display())),
    }
}

fn remove(dir: &Path) -> Result<()> {
    let deadline = Instant::now() + EMPTY_TIMEOUT;
    loop {
        match if_present(fs::remove_dir(dir)) {
            Err(error)
                if error.kind() == io::ErrorKind::ResourceBusy && Instant::now() < deadline =>
            {
                // Without root, a node owns its cgroup and may have made others in it.
                let inner = fs::read_dir(dir)
                    .into_iter()
                    .flatten()
                    .flatten()
                    .map(|entry| entry.path());
                inner
                    .filter(|path| path.is_dir())
                    .try_for_each(|inner| remove(&inner))?;
                sleep(Duration::from_millis(1));
            }
            other => {
                return other
                    .map(drop)
                    .doing(format_args!("remove the cgroup {}", dir.display()));
            }
        }
    }
}

fn set(dir: &Path, settings: impl IntoIterator<Item = Setting>) -> Result<()> {
    settings.into_iter().try_for_each(
        |Setting {
             file,
             value,
             tolerated,
         }| {
            let path = dir.join(file);
            match write(&path, &value) {
                Err(error) if tolerated.contains(&error.kind()) => {
                    if error.kind() == io::ErrorKind::ResourceBusy {
                        let path = path.display();
                        tracing::warn!("{path} stays as it was, since over {value} is in use");
                    }
                    Ok(())
                }
                other => other.doing(format_args!("write {value} to {}", path.display())),
            }
        },
    )
}

fn write(path: &Path, value: &str) -> io::Result<()> {
    open(path)?.write_all(value.as_bytes())
}

fn open(path: &Path) -> io::Result<File> {
    File::options().write(true).open(path)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::golden::assert_format;

    #[test]
    fn the_record_has_its_released_names() {
        assert_format::<Vec<Hierarchy>>(json!([
            {"version": "V1", "dir": "/a", "controllers": ["Memory", "Cpu"]},
            {"version": "V2", "dir": "/b", "controllers": ["Pids", "Freezer"]},
        ]));
    }

    #[test]
    fn an_earlier_servers_cgroups_are_kept_only_while_they_exist() {
        let dir = tempfile::tempdir().unwrap();
        let at = |path: &str, controller| Hierarchy {
            version: Version::V1,
            dir: dir.path().join(path),
            controllers: [controller].into(),
        };
        let kept = at("", Controller::Cpu);
        let earlier = vec![kept.clone(), at("gone", Controller::Memory)];
        let found = locate(
            earlier,
            vec![at("cpu", Controller::Cpu), at("memory", Controller::Memory)],
        );
        assert_eq!((found.len(), &found[0]), (2, &kept));
        assert_eq!(found[1].dir.parent().unwrap(), dir.path().join("memory"));
    }
}
