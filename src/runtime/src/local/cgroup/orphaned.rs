//! An outer cgroup whose record is gone, and which is found through a node that runs in it.

use std::path::{Path, PathBuf};

use super::{
    Controller, Hierarchy, OUTER_PREFIX, Version, children, discover, limits, remove, set,
};
use crate::error::Result;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct OrphanedCgroup {
    dir: PathBuf,
    /// A process in a frozen version 1 cgroup cannot exit until it is thawed.
    blocks_exits: bool,
}

impl OrphanedCgroup {
    /// The outer cgroups of a node's init, one in each hierarchy.
    pub fn around_node(pid: i32) -> impl Iterator<Item = Self> {
        let outer = |own: Hierarchy| {
            Some(Self {
                dir: own.dir.ancestors().find(|it| is_outer(it))?.to_owned(),
                blocks_exits: own.version == Version::V1
                    && own.controllers.contains(&Controller::Freezer),
            })
        };
        discover::of_process(pid).into_iter().filter_map(outer)
    }

    pub fn path(&self) -> &Path {
        &self.dir
    }

    pub fn thaw(&self) -> Result<()> {
        (children(&self.dir).into_iter().flatten())
            .filter(|_| self.blocks_exits)
            .try_for_each(|node| set(&node, [limits::freeze(Version::V1, false)]))
    }

    pub fn remove(&self) -> Result<()> {
        remove(&self.dir)
    }
}

fn is_outer(dir: &Path) -> bool {
    let name = dir.file_name().and_then(|name| name.to_str());
    let suffix = name.and_then(|name| name.strip_prefix(OUTER_PREFIX));
    suffix.is_some_and(|it| it.len() == 8 && it.bytes().all(|byte| byte.is_ascii_hexdigit()))
}
