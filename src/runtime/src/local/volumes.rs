//! Volumes, each a store of the pool.
//!
//! ```text
//! volumes/UUID/files/   what nodes and NFS clients see; the store itself stays the server's
//! ```

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, chown};

use async_trait::async_trait;
use rustix::fs::{Mode, OFlags};
use tessera_node::{VolumeFolder, VolumeOpener};
use uuid::Uuid;

use super::ids::Ids;
use super::machine::Machine;
use super::pool::OpenPool;
use super::{LocalDriver, folder};
use crate::error::{Context, Result};
use crate::{VolumeDriver, VolumePlan};

const VOLUMES: &str = "volumes";

#[async_trait]
impl VolumeDriver for LocalDriver {
    async fn volumes(&self) -> Result<BTreeSet<Uuid>> {
        self.work(|machine| match machine.pool.existing()? {
            Some(pool) => folder::numbered(&pool.path(VOLUMES)),
            None => Ok(BTreeSet::new()),
        })
        .await
    }

    async fn make_volume(&self, volume: VolumePlan) -> Result<()> {
        self.work(move |machine| {
            let pool = machine.pool.open()?;
            folder::make(&pool.path(VOLUMES))?;
            make_shared(&pool, &store(volume.uuid), volume.size_mib, machine.ids)
        })
        .await
    }

    async fn remove_volume(&self, volume: Uuid) -> Result<()> {
        self.work(move |machine| match machine.pool.existing()? {
            Some(pool) => pool.remove_store(&pool.path(store(volume))),
            None => Ok(()),
        })
        .await
    }

    /// If no volume and no slice is left, this also removes the pool.
    async fn flush_volumes(&self) -> Result<()> {
        if self.work(flush).await? {
            return Ok(());
        }
        self.dismantle_if_idle().await
    }
}

impl VolumeOpener for LocalDriver {
    fn open_volume(&self, volume: Uuid) -> io::Result<VolumeFolder> {
        let pool = self.machine.pool.existing().map_err(io::Error::other)?;
        let pool = pool.ok_or(io::ErrorKind::NotFound)?;
        let ids = self.machine.ids;
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(VolumeFolder {
            folder: rustix::fs::open(pool.path(files(&store(volume))), flags, Mode::empty())?,
            mount_id: pool.mount_id,
            ids: (ids != Ids::Single).then(|| ids.root()..ids.root() + ids.count()),
        })
    }
}

/// A volume's store, from the top of the pool.
pub fn store(volume: Uuid) -> String {
    format!("{VOLUMES}/{volume}")
}

/// The part of a store that is shared.
pub fn files(store: &str) -> String {
    format!("{store}/{}", folder::FILES)
}

/// Makes or resizes a store whose [`files`] every account of a node can write to.
pub fn make_shared(pool: &OpenPool, store: &str, size_mib: u64, ids: Ids) -> Result<()> {
    let (files, store) = (pool.path(files(store)), pool.path(store));
    if !store.exists() {
        pool.make_store(&store)?;
    }
    pool.limit_store(&store, size_mib)?;
    if files.exists() {
        return Ok(());
    }
    // The folder is renamed into place last, so that a node's later change to its mode is never
    // undone.
    let draft = files.with_extension("new");
    folder::make(&draft)?;
    let share = || {
        if ids != Ids::Single {
            chown(&draft, Some(ids.root()), Some(ids.root()))?;
        }
        fs::set_permissions(&draft, Permissions::from_mode(0o777))?;
        fs::rename(&draft, &files)
    };
    share().doing("open a disk to a node's accounts")
}

/// Returns whether any volume is left.
fn flush(machine: &Machine) -> Result<bool> {
    let Some(pool) = machine.pool.existing()? else {
        return Ok(false);
    };
    let volumes = pool.path(VOLUMES);
    folder::make(&volumes)?;
    let flush = || {
        rustix::fs::syncfs(File::open(&volumes)?)?;
        // The directory entries of the pool and of the driver's folder may be as new as the volume.
        for folder in machine.folder.path().ancestors().take(2) {
            File::open(folder)?.sync_all()?;
        }
        io::Result::Ok(fs::read_dir(&volumes)?.next().is_some())
    };
    flush().doing("write volumes to disk")
}
