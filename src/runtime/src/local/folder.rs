//! The driver's folder, which is also its inventory.
//!
//! Whatever is made in the kernel is first given an entry here, and the entry is removed last. So a
//! server that is killed at any moment leaves nothing that a listing cannot find.
//!
//! ```text
//! keeper, cgroups                records of the namespace holder and the outer cgroups
//! owner                          which folder those belong to: see `owner`
//! relay                          the socket of the relay that delays frames
//! stage/                         a mount point, empty to the host
//! slices/S/links/L               a link's record
//! slices/S/nodes/N/record        what was applied to the running node
//!                  door          the socket of its agent
//! pool/, pool.btrfs              what nodes write: see `pool` and `disk`
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use tessera_model::ids::{NodeRef, SliceId, SliverId};

use crate::SliceInventory;
use crate::error::{Context, Result, if_present};

pub const STAGE: &str = "stage";
pub const AGENT_SOCKET: &str = "door";
pub const FILES: &str = "files";
pub const WORK: &str = "work";
const SLICES: &str = "slices";

pub struct Folder {
    path: PathBuf,
    handle: File,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        make(path)?;
        let open = || {
            io::Result::Ok(Self {
                path: path.canonicalize()?,
                handle: File::open(path)?,
            })
        };
        open().doing(format_args!("open {}", path.display()))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn slices(&self) -> PathBuf {
        self.path.join(SLICES)
    }

    pub fn slice(&self, slice: SliceId) -> PathBuf {
        self.slices().join(slice.to_string())
    }

    pub fn links(&self, slice: SliceId) -> PathBuf {
        self.slice(slice).join("links")
    }

    pub fn link(&self, slice: SliceId, link: SliverId) -> PathBuf {
        self.links(slice).join(link.to_string())
    }

    pub fn node(&self, at: NodeRef) -> PathBuf {
        self.path.join(relative(at))
    }

    /// A path to the node's socket that fits a socket address, however long the folder's is.
    pub fn agent_socket(&self, at: NodeRef) -> String {
        format!(
            "/proc/self/fd/{}/{}/{AGENT_SOCKET}",
            self.handle.as_raw_fd(),
            relative(at)
        )
    }

    pub fn inventory(&self) -> Result<BTreeMap<SliceId, SliceInventory>> {
        let slices = numbered(&self.slices())?.into_iter();
        slices
            .map(|slice| Ok((slice, self.found(slice)?)))
            .collect()
    }

    pub fn found(&self, slice: SliceId) -> Result<SliceInventory> {
        Ok(SliceInventory {
            nodes: numbered(&self.slice(slice).join("nodes"))?,
            links: numbered(&self.links(slice))?,
        })
    }

    pub fn has_slices(&self) -> Result<bool> {
        let entries = if_present(fs::read_dir(self.slices())).doing("list the slices")?;
        Ok(entries.is_some_and(|mut entries| entries.next().is_some()))
    }
}

/// A node's folder relative to the driver's. It is short, and has no character that mount options
/// forbid.
pub fn relative(at: NodeRef) -> String {
    format!("{SLICES}/{}/nodes/{}", at.slice, at.node)
}

pub fn make(path: &Path) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.doing(format_args!("make {}", path.display()))
}

/// The names in a folder that parse as ids.
pub fn numbered<T: FromStr + Ord>(dir: &Path) -> Result<BTreeSet<T>> {
    let list = || {
        let mut ids = BTreeSet::new();
        for entry in if_present(fs::read_dir(dir))?.into_iter().flatten() {
            ids.extend(
                entry?
                    .file_name()
                    .to_str()
                    .and_then(|name| name.parse().ok()),
            );
        }
        io::Result::Ok(ids)
    };
    list().doing(format_args!("list {}", dir.display()))
}
