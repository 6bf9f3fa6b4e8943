//! Finds a process's cgroups, and those of them in which the server may create others.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::fs::{Access, access};
use tessera_support::kernel;

use super::{Controller, Hierarchy, Version, limits, write};

/// A version 2 cgroup that has processes cannot delegate controllers, so the server moves into a
/// child of this name.
pub const LEAF: &str = "tessera-server";

/// The server's own cgroups that it may make others in, each controller in at most one.
pub fn usable() -> Vec<Hierarchy> {
    usable_around(std::process::id().cast_signed(), LEAF)
}

/// Like [`usable`], for the cgroups of a process of the server's. That process moves into the child
/// `leaf` of its version 2 cgroup, if it is alone there.
pub fn usable_around(pid: i32, leaf: &str) -> Vec<Hierarchy> {
    let mut found = of_process(pid);
    found.retain(|own| access(&own.dir, Access::WRITE_OK).is_ok());
    for own in found.iter_mut().filter(|own| own.version == Version::V2) {
        own.controllers = &own.controllers & &offered(&own.dir);
        let delegate = |own: &Hierarchy| delegate_controllers(own, pid, leaf).is_ok();
        // The kernel enables all of the controllers or none, and refuses `cpu` while real-time
        // processes exist.
        let is_delegated =
            delegate(own) || own.controllers.remove(&Controller::Cpu) && delegate(own);
        if !is_delegated {
            own.controllers.retain(|it| *it == Controller::Freezer);
        }
    }
    found.retain(|own| !own.controllers.is_empty());
    found
}

/// The controllers that a version 2 cgroup has. Every one can be frozen.
pub fn offered(dir: &Path) -> BTreeSet<Controller> {
    let names = fs::read_to_string(dir.join("cgroup.controllers")).unwrap_or_default();
    named(names.split_whitespace().chain([Controller::Freezer.name()]))
}

/// Whether the server could start a node in an earlier server's cgroup, with all its controllers.
pub fn is_within_reach(earlier: &Hierarchy) -> bool {
    let is_writable = |path: &Path| access(path, Access::WRITE_OK).is_ok();
    if earlier.version == Version::V1 {
        return is_writable(&earlier.dir);
    }
    // Version 2 moves a process only for a user who may write to the cgroups' common ancestor.
    let own = of_process(std::process::id().cast_signed());
    let own = own.iter().find(|own| own.version == Version::V2);
    let common = own.and_then(|own| own.dir.ancestors().find(|it| earlier.dir.starts_with(it)));
    common.is_some_and(|common| is_writable(&common.join("cgroup.procs")))
        && is_writable(&earlier.dir)
        && earlier.controllers.is_subset(&offered(&earlier.dir))
}

/// How many processes the whole host can have.
pub fn host_process_limit() -> Option<u64> {
    let limits = ["kernel.pid_max", "kernel.threads-max"];
    limits.into_iter().flat_map(kernel::numbers).min()
}

pub fn of_process(pid: i32) -> Vec<Hierarchy> {
    let read =
        |path: &str| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned();
    own(
        &read(&format!("/proc/{pid}/cgroup")),
        &read("/proc/self/mountinfo"),
    )
}

/// Enables a version 2 cgroup's controllers for its children. No process but `pid` is ever
/// moved.
fn delegate_controllers(own: &Hierarchy, pid: i32, leaf: &str) -> io::Result<()> {
    let Some(list) = limits::subtree_control(own) else {
        return Ok(());
    };
    let subtree_control = || write(&own.dir.join("cgroup.subtree_control"), &list);
    let processes = fs::read_to_string(own.dir.join("cgroup.procs"))?;
    if processes.trim() == pid.to_string() {
        move_process(pid, &own.dir.join(leaf))?;
    } else if !processes.is_empty() && own.dir.join("cgroup.type").exists() {
        // Only the root cgroup, which has no type, is exempt from the rule.
        return Err(io::ErrorKind::ResourceBusy.into());
    }
    subtree_control()
}

/// Moves a process into a version 2 cgroup, which is made if it is missing.
pub fn move_process(pid: i32, dir: &Path) -> io::Result<()> {
    fs::create_dir_all(dir)?;
    write(&dir.join("cgroup.procs"), &pid.to_string())
}

/// Where a process's cgroups are mounted. Version 2 gets the controllers that version 1 lacks.
fn own(memberships: &str, mountinfo: &str) -> Vec<Hierarchy> {
    let mounts: Vec<_> = mountinfo.lines().filter_map(Mount::parse).collect();
    let (mut found, mut unified) = (Vec::new(), None);
    let mut left = BTreeSet::from(Controller::ALL);
    for line in memberships.lines() {
        let [_, names, path] = line.splitn(3, ':').collect::<Vec<_>>()[..] else {
            continue;
        };
        let version = if names.is_empty() {
            Version::V2
        } else {
            Version::V1
        };
        let controllers = named(names.split(','));
        let mut same = mounts
            .iter()
            .filter(|it| it.version == version && it.controllers == controllers);
        let dir = same.find_map(|mount| {
            Some(
                mount
                    .point
                    .join(Path::new(path).strip_prefix(&mount.root).ok()?),
            )
        });
        // Version 2 can freeze even if the freezer belongs to a version 1 hierarchy that is not
        // mounted.
        let spare = |it| it == Controller::Freezer && dir.is_none();
        left.retain(|it| !controllers.contains(it) || spare(*it));
        match dir {
            Some(dir) if version == Version::V2 => unified = Some(dir),
            Some(dir) if !controllers.is_empty() => found.push(Hierarchy {
                version,
                dir,
                controllers,
            }),
            _ => {}
        }
    }
    if let Some(mut dir) = unified.filter(|_| !left.is_empty()) {
        if dir.ends_with(LEAF) {
            dir.pop();
        }
        found.push(Hierarchy {
            version: Version::V2,
            dir,
            controllers: left,
        });
    }
    found
}

fn named<'a>(names: impl Iterator<Item = &'a str>) -> BTreeSet<Controller> {
    names
        .filter_map(|name| Controller::ALL.into_iter().find(|it| it.name() == name))
        .collect()
}

struct Mount {
    version: Version,
    controllers: BTreeSet<Controller>,
    /// The cgroup that is at the mount point.
    root: PathBuf,
    point: PathBuf,
}

impl Mount {
    fn parse(line: &str) -> Option<Self> {
        let (mount, file_system) = line.split_once(" - ")?;
        let mut paths = mount
            .split(' ')
            .skip(3)
            .map(|path| path.replace("\\040", " ").replace("\\134", "\\").into());
        let (version, controllers) = match file_system.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup", _, options] => (Version::V1, named(options.split(','))),
            ["cgroup2", ..] => (Version::V2, BTreeSet::new()),
            _ => return None,
        };
        Some(Self {
            version,
            controllers,
            root: paths.next()?,
            point: paths.next()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNIFIED: &str = "35 24 0:30 / /sys/fs/cgroup rw shared:9 - cgroup2 cgroup2 rw,nsdelegate";

    fn hierarchy(
        version: Version,
        dir: impl Into<PathBuf>,
        controllers: &[Controller],
    ) -> Hierarchy {
        Hierarchy {
            version,
            dir: dir.into(),
            controllers: controllers.iter().copied().collect(),
        }
    }

    #[test]
    fn a_server_already_in_its_leaf_builds_beside_it() {
        let service = [hierarchy(
            Version::V2,
            "/sys/fs/cgroup/a.service",
            &Controller::ALL,
        )];
        assert_eq!(own("0::/a.service\n", UNIFIED), service);
        assert_eq!(own("0::/a.service/tessera-server\n", UNIFIED), service);
    }

    #[test]
    fn a_container_with_both_versions_uses_each_controller_once() {
        let mounts = "1 0 0:1 /box /cg/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n\
                      2 0 0:2 /box /cg/memory rw - cgroup cgroup rw,memory\n\
                      3 0 0:3 / /cg/systemd rw - cgroup cgroup rw,name=systemd\n\
                      4 0 0:4 / /cg/unified rw - cgroup2 cgroup2 rw";
        let memberships = "4:pids:/\n3:name=systemd:/\n2:cpu,cpuacct:/box\n1:memory:/box/a:b\n0::/";
        assert_eq!(
            own(memberships, mounts),
            [
                hierarchy(Version::V1, "/cg/cpu,cpuacct", &[Controller::Cpu]),
                hierarchy(Version::V1, "/cg/memory/a:b", &[Controller::Memory]),
                hierarchy(Version::V2, "/cg/unified", &[Controller::Freezer]),
            ]
        );
    }

    #[test]
    fn the_server_moves_to_a_leaf_only_if_it_is_alone_in_its_cgroup() {
        let dir = tempfile::tempdir().unwrap();
        let file = |name: &str| dir.path().join(name);
        fs::create_dir(file(LEAF)).unwrap();
        for name in [
            "cgroup.type",
            "cgroup.subtree_control",
            "tessera-server/cgroup.procs",
        ] {
            fs::write(file(name), "").unwrap();
        }
        let own = hierarchy(
            Version::V2,
            dir.path(),
            &[Controller::Memory, Controller::Freezer],
        );
        let me = 7;

        fs::write(file("cgroup.procs"), format!("1\n{me}\n")).unwrap();
        assert_eq!(
            delegate_controllers(&own, me, LEAF).unwrap_err().kind(),
            io::ErrorKind::ResourceBusy
        );
        assert_eq!(fs::read(file("tessera-server/cgroup.procs")).unwrap(), b"");

        fs::write(file("cgroup.procs"), format!("{me}\n")).unwrap();
        delegate_controllers(&own, me, LEAF).unwrap();
        assert_eq!(fs::read(file("tessera-server/cgroup.procs")).unwrap(), b"7");
        assert_eq!(
            fs::read(file("cgroup.subtree_control")).unwrap(),
            b"+memory"
        );
    }
}
