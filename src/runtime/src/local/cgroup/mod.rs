//! Limits and freezing, with either version of cgroups or a mixture.
//!
//! The driver makes one outer cgroup in the nodes' [`scope`], and in that one for each node. Where
//! there can be no scope, it makes an outer cgroup beneath the server's own, in each hierarchy that
//! it may write to. The outer cgroups' paths are recorded, since the next server may be started in
//! another cgroup.

mod discover;
mod limits;
mod migrate;
mod orphaned;
mod scope;

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use rustix::process::geteuid;
use serde::{Deserialize, Serialize};
use tessera_model::ids::NodeRef;
use tessera_model::plan::Size;
use tessera_model::status::Notice;

use self::limits::Setting;
pub use self::orphaned::OrphanedCgroup;
use self::scope::Scopes;
use super::record;
use crate::error::{Context, Result, if_present};

/// How long a cgroup may stay busy after its processes were seen to end.
const EMPTY_TIMEOUT: Duration = Duration::from_secs(5);
const RECORD: &str = "cgroups";
const OUTER_PREFIX: &str = "tessera-";

pub struct Cgroups {
    record: PathBuf,
    scopes: Option<Scopes>,
    /// The cgroup of the nodes' scope, which may have ended.
    scope: Mutex<Option<Hierarchy>>,
    outer: RwLock<Outer>,
}

/// The outer cgroups.
struct Outer {
    /// Those in which nodes boot, with each controller in at most one.
    current: Vec<Hierarchy>,
    /// Those of earlier servers in which no more nodes boot. A running node stays where it is.
    retired: Vec<Hierarchy>,
    /// The controllers that the next node gets.
    controllers: BTreeSet<Controller>,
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
    /// Finds the cgroups of an earlier server, and what new ones would offer.
    pub fn open(folder: &Path) -> Result<Self> {
        let record = folder.join(RECORD);
        let earlier: Vec<Hierarchy> = record::read(&record)?.unwrap_or_default();
        let scopes = Scopes::find();
        let scope = (earlier.iter().filter_map(scope::around)).find(scope::is_alive);
        let outer = match &scopes {
            Some(scopes) => Outer {
                controllers: scopes.controllers(),
                current: Vec::new(),
                retired: earlier,
            },
            None => locate(earlier, discover::usable(), discover::is_within_reach),
        };
        Ok(Self {
            record,
            scope: Mutex::new(scope.filter(|_| scopes.is_some())),
            scopes,
            outer: RwLock::new(outer),
        })
    }

    /// Removes the record of the outer cgroups, and leaves the cgroups as they are.
    pub fn forget(folder: &Path) -> Result<()> {
        record::remove(&folder.join(RECORD))
    }

    /// Removes the recorded cgroups that have no process, unless one of `others` records them too.
    pub fn remove_unused(folder: &Path, others: impl Iterator<Item = PathBuf>) -> Result<()> {
        let recorded = |folder: &Path| record::read::<Vec<Hierarchy>>(&folder.join(RECORD));
        let Some(mut own) = recorded(folder)? else {
            return Ok(());
        };
        for theirs in others.filter_map(|it| recorded(&it).ok()?).flatten() {
            own.retain(|it| it.dir != theirs.dir);
        }
        for outer in own {
            // The kernel refuses to remove a cgroup that has a process.
            remove(&outer.dir).ok();
        }
        Ok(())
    }

    pub fn notices(&self) -> Vec<Notice> {
        let outer = self.outer.read();
        let lacks = |controller| !outer.controllers.contains(&controller);
        let limits = [
            (Controller::Memory, "memory"),
            (Controller::Cpu, "CPU"),
            (Controller::Pids, "process"),
        ];
        let lacking = limits.iter().filter(|(controller, _)| lacks(*controller));
        let lacking = Vec::from_iter(lacking.map(|(_, name)| *name)).join(" or ");
        let freezing = match lacks(Controller::Freezer) {
            true => " Nodes are frozen with signals, which a node's root can defy.",
            false => "",
        };
        let limits = match lacking.as_str() {
            "" => String::new(),
            _ => format!("Nodes have no {lacking} limits: {}.", self.remedy()),
        };
        let text = (limits + freezing).trim_start().to_owned();
        Vec::from_iter((!text.is_empty()).then(|| Notice {
            text,
            affects_labs: lacks(Controller::Memory),
        }))
    }

    /// The start of a command that runs a helper process in a new scope. It is `None` if nodes get
    /// no scope, or if they have one that the server can move a process into.
    pub fn new_scope_command(&self, folder: &Path) -> Option<Command> {
        let scopes = self.scopes.as_ref()?;
        (scopes.is_server_outside() || self.live_scope().is_none()).then(|| scopes.command(folder))
    }

    /// Makes the new scope of this process the nodes' scope, unless they have one.
    pub fn adopt_scope_of(&self, pid: i32) {
        if self.live_scope().is_none() {
            *self.scope.lock() = discover::usable_around(pid, scope::LEAF).pop();
        }
    }

    /// Moves a helper process into the nodes' scope, if they have one.
    pub fn move_to_scope(&self, pid: i32) -> io::Result<()> {
        let leaf = self.live_scope().map(|scope| scope.dir.join(scope::LEAF));
        leaf.map_or(Ok(()), |leaf| discover::move_process(pid, &leaf))
    }

    /// Whether the nodes' scope lasts only while the server's login session does.
    pub fn scope_depends_on_login(&self) -> bool {
        self.scopes.as_ref().is_some_and(Scopes::is_server_outside)
    }

    /// Makes the outer cgroups, or changes their limits.
    pub fn make_outer(&self, memory_mib: u64) -> Result<()> {
        let mut outer = self.outer.write();
        let earlier = Vec::from_iter(outer.all().cloned());
        *outer = match self.live_scope() {
            Some(scope) => locate(earlier, vec![scope.clone()], |it| {
                it.dir.starts_with(&scope.dir)
            }),
            None => locate(earlier, discover::usable(), discover::is_within_reach),
        };
        // The kernel refuses to remove a cgroup that still has a node's.
        outer.retired.retain(|it| fs::remove_dir(&it.dir).is_err());
        // The record is written only if it differs, so that nodes can be adopted and removed on a
        // full disk.
        let all = Vec::from_iter(outer.all().cloned());
        if record::read(&self.record)?.as_ref() != Some(&all) {
            record::write(&self.record, &all)?;
        }
        let processes = discover::host_process_limit().map(|all| all / 4 * 3);
        for outer in &outer.current {
            make(&outer.dir)?;
            set(&outer.dir, limits::outer(outer, memory_mib, processes))?;
        }
        Ok(())
    }

    pub fn remove_outer(&self) -> Result<()> {
        (self.outer.read().all()).try_for_each(|outer| remove(&outer.dir))?;
        record::remove(&self.record)
    }

    pub fn make(&self, node: NodeRef, size: Size) -> Result<CgroupHandles> {
        let mut handles = CgroupHandles::default();
        for outer in &self.outer.read().current {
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
        let outer = self.outer.read();
        outer.all().filter(|it| it.holds(node)).try_for_each(resize)
    }

    pub fn can_freeze(&self, node: NodeRef) -> bool {
        self.freezer_of(node).is_some()
    }

    /// Does nothing to a node that has no cgroup with a freezer.
    pub fn freeze(&self, node: NodeRef, frozen: bool) -> Result<()> {
        let Some(outer) = self.freezer_of(node) else {
            return Ok(());
        };
        set(&outer.of(node), [limits::freeze(outer.version, frozen)])
    }

    pub fn remove(&self, node: NodeRef) -> Result<()> {
        (self.outer.read().all()).try_for_each(|outer| remove(&outer.of(node)))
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
        self.outer.read().all().find_map(|outer| {
            let text = fs::read_to_string(outer.of(node).join(file)).ok()?;
            text.lines()
                .find_map(|line| line.strip_prefix(key)?.parse().ok())
        })
    }

    fn freezer_of(&self, node: NodeRef) -> Option<Hierarchy> {
        let freezes = |it: &&Hierarchy| it.controllers.contains(&Controller::Freezer);
        let outer = self.outer.read();
        outer
            .all()
            .filter(freezes)
            .find(|it| it.holds(node))
            .cloned()
    }

    fn live_scope(&self) -> Option<Hierarchy> {
        self.scope.lock().clone().filter(scope::is_alive)
    }

    /// How to get the controllers that nodes lack.
    fn remedy(&self) -> &'static str {
        match (&self.scopes, geteuid().is_root()) {
            (None, true) => {
                "give the server a cgroup to itself that it may write to, as a privileged \
                 container has"
            }
            (None, false) => {
                "run Tessera as root, or from your own login on a machine with systemd and \
                 cgroup v2"
            }
            (Some(_), true) => {
                "enable those controllers in the kernel, or see the server's log for why systemd \
                 made no scope"
            }
            (Some(_), false) => {
                "run Tessera as root, or set `Delegate=cpu memory pids` with `sudo systemctl edit \
                 user@.service`"
            }
        }
    }
}

impl Outer {
    fn all(&self) -> impl Iterator<Item = &Hierarchy> {
        self.current.iter().chain(&self.retired)
    }
}

impl Hierarchy {
    fn holds(&self, node: NodeRef) -> bool {
        self.of(node).exists()
    }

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

/// Chooses the outer cgroups. An earlier one stays in use if it is reusable, and has every
/// controller that its hierarchy offers in `parents`. New ones are named there for the rest.
fn locate(
    earlier: Vec<Hierarchy>,
    parents: Vec<Hierarchy>,
    is_reusable: impl Fn(&Hierarchy) -> bool,
) -> Outer {
    let overlap = |a: &Hierarchy, b: &Hierarchy| !a.controllers.is_disjoint(&b.controllers);
    let (mut current, mut retired) = (Vec::new(), Vec::new());
    // An earlier server's cgroup is removed by its manager once it is empty.
    for outer in earlier.into_iter().filter(|it| it.dir.exists()) {
        let mut rivals = parents.iter().filter(|it| overlap(it, &outer));
        let is_kept = rivals.all(|it| it.controllers.is_subset(&outer.controllers))
            && !current.iter().any(|it| overlap(it, &outer))
            && is_reusable(&outer);
        if is_kept { &mut current } else { &mut retired }.push(outer);
    }
    let name = format!("{OUTER_PREFIX}{}", random_suffix());
    for mut parent in parents {
        if !current.iter().any(|it| overlap(it, &parent)) {
            parent.dir.push(&name);
            current.push(parent);
        }
    }
    Outer {
        controllers: (current.iter().flat_map(|it| it.controllers.clone())).collect(),
        current,
        retired,
    }
}

fn random_suffix() -> String {
    format!("{:08x}", uuid::Uuid::new_v4().as_fields().0)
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
                (children(dir).iter().flatten()).try_for_each(|inner| remove(inner))?;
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

fn children(cgroup: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = fs::read_dir(cgroup)?.flatten().map(|entry| entry.path());
    Ok(entries.filter(|path| path.is_dir()).collect())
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
            |_| true,
        )
        .current;
        assert_eq!((found.len(), &found[0]), (2, &kept));
        assert_eq!(found[1].dir.parent().unwrap(), dir.path().join("memory"));
    }

    #[test]
    fn a_cgroup_that_is_out_of_reach_or_lacks_controllers_gets_no_new_node() {
        let dir = tempfile::tempdir().unwrap();
        let with = |dir: PathBuf, controllers: &[Controller]| Hierarchy {
            version: Version::V2,
            dir,
            controllers: controllers.iter().copied().collect(),
        };
        let service = with("/a.service".into(), &Controller::ALL);
        let complete = with(dir.path().to_owned(), &Controller::ALL);
        let freezer_only = with(dir.path().to_owned(), &[Controller::Freezer]);

        for (earlier, is_reachable) in [(freezer_only, true), (complete.clone(), false)] {
            let found = locate(vec![earlier.clone()], vec![service.clone()], |_| {
                is_reachable
            });
            assert_eq!(found.retired, [earlier]);
            assert_eq!(found.current[0].dir.parent().unwrap(), service.dir);
            assert_eq!(found.controllers, Controller::ALL.into());
        }
        let found = locate(vec![complete.clone()], vec![service], |_| true);
        assert_eq!((found.current, found.retired), (vec![complete], vec![]));
    }
}
