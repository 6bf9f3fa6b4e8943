//! Moves running nodes out of a service's cgroup, where the first release kept them.
//!
//! While they are there, that cgroup hands out controllers and so can take no process. systemd then
//! cannot start the service again, unless it is version 254 or later and the unit has
//! `DelegateSubgroup`. The move must therefore happen outside the service.

use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::io::Errno;

use super::{Cgroups, Hierarchy, Version, children, discover, make, remove, scope, write};
use crate::error::{Context, Result, if_present};

/// The files that hold a cgroup's limits and state.
const SETTINGS: [&str; 5] = [
    "memory.max",
    "memory.swap.max",
    "cpu.max",
    "pids.max",
    "cgroup.freeze",
];
/// A pass misses the processes that are forked during it.
const MAX_PASSES: usize = 64;

impl Cgroups {
    /// An outer cgroup that is in a service's, if its nodes could have a scope instead.
    pub fn outer_in_service(&self) -> Option<PathBuf> {
        let is_in_service = |outer: &&Hierarchy| {
            let unit = outer.dir.parent().and_then(Path::extension);
            outer.version == Version::V2 && unit.is_some_and(|it| it == "service")
        };
        let outer = self.outer.read();
        let mut found = outer.all().filter(is_in_service).map(|it| it.dir.clone());
        found.find(|dir| self.scopes.is_some() && dir.exists())
    }

    /// Moves the nodes in `old`, and their helper processes, to the nodes' scope, which must exist.
    /// They keep their limits. After a crash, a second call finishes the move.
    pub fn move_to_scope_from(&self, old: &Path, memory_mib: u64) -> Result<()> {
        let scope = self.live_scope().ok_or(io::ErrorKind::NotFound);
        let scope = scope.doing("find the scope that systemd-run was to make")?;
        self.make_outer(memory_mib)?;
        let action = format!("move the nodes out of {}", old.display());
        for new in &self.outer.read().current {
            for node in children(old).doing(&action)? {
                let to = new.dir.join(node.file_name().unwrap_or_default());
                make(&to)?;
                (copy_settings(&node, &to).and_then(|()| drain(&node, &to))).doing(&action)?;
                remove(&node)?;
            }
        }
        let helpers = old.with_file_name(discover::LEAF);
        if_present(drain(&helpers, &scope.dir.join(scope::LEAF))).doing(&action)?;
        remove(old)
    }
}

fn copy_settings(from: &Path, to: &Path) -> io::Result<()> {
    SETTINGS.iter().try_for_each(|name| {
        let value = fs::read_to_string(from.join(name));
        if_present(value.and_then(|value| write(&to.join(name), &value))).map(drop)
    })
}

/// Moves every process of a cgroup, and of those beneath it, into another.
fn drain(from: &Path, to: &Path) -> io::Result<()> {
    (children(from)?.iter()).try_for_each(|inner| drain(inner, to))?;
    for _ in 0..MAX_PASSES {
        let processes = fs::read_to_string(from.join("cgroup.procs"))?;
        if processes.is_empty() {
            return Ok(());
        }
        for pid in processes.lines().flat_map(str::parse) {
            match discover::move_process(pid, to) {
                Err(error) if Errno::from_io_error(&error) == Some(Errno::SRCH) => {}
                moved => moved?,
            }
        }
    }
    Err(io::ErrorKind::ResourceBusy.into())
}
