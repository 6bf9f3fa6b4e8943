//! Volumes and scratch disks, each a custom volume of the engine.
//!
//! A scratch disk is in the nodes' pool, on its node's member. A volume is in `lxd.shared_pool`.
//! Without one, all volumes are on one member, where the core then puts the nodes that mount them.
//!
//! In a remote pool, such as Ceph RBD, the engine records no member for a volume, but lets only one
//! member attach it at a time. So each volume also has its member in a setting.
//!
//! The engine is slow to list volumes, so the driver lists them once and keeps an index. It inserts
//! each volume before making it, and removes the entry after deleting it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;
use tessera_model::cluster::Health;
use tessera_model::ids::NodeRef;
use tessera_model::plan::NodePlan;
use tessera_model::volume::{Disk, Mount};
use tokio::sync::OnceCell;
use uuid::Uuid;

use super::engine::{Config, Devices, Route, config, route};
use super::instance;
use super::project::{Project, unreachable};
use super::short_digest;
use crate::error::{Context, Result};
use crate::{DriverError, VolumePlan};

/// The prefix of the names of a node's devices for its mounts.
pub const MOUNT: &str = "mount-";
const MEMBER: &str = "user.tessera.member";

pub struct Volumes {
    project: Arc<Project>,
    index: OnceCell<Mutex<VolumeIndex>>,
}

#[derive(Default)]
struct VolumeIndex {
    volumes: BTreeMap<Uuid, Location>,
    /// The scratch disks, by node and number.
    scratch: BTreeMap<(NodeRef, u64), Scratch>,
}

#[derive(Clone)]
struct Location {
    pool: String,
    /// `None` in a pool that the members share.
    member: Option<String>,
}

#[derive(Clone)]
struct Scratch {
    location: Location,
    /// The size that it is known to have.
    size_mib: Option<u64>,
}

#[derive(Deserialize)]
struct Listed {
    name: String,
    location: String,
    config: Config,
    #[serde(default)]
    used_by: Option<Vec<String>>,
}

impl Volumes {
    pub fn new(project: Arc<Project>) -> Self {
        Self {
            project,
            index: OnceCell::new(),
        }
    }

    pub async fn list(&self) -> Result<BTreeSet<Uuid>> {
        Ok(self.index().await?.lock().volumes.keys().copied().collect())
    }

    /// The nodes that have scratch disks, with their members where that is known.
    pub async fn take_inventory(&self) -> Result<Vec<(NodeRef, String)>> {
        let (index, own) = (self.index().await?.lock(), &self.project.server().name);
        let member = |it: &Scratch| it.location.member.as_ref().unwrap_or(own).clone();
        Ok(Vec::from_iter(
            index.scratch.iter().map(|(key, it)| (key.0, member(it))),
        ))
    }

    pub async fn make(&self, VolumePlan { uuid, size_mib }: VolumePlan) -> Result<()> {
        let index = self.index().await?;
        let location = self.location_for_volume(&index.lock());
        index.lock().volumes.insert(uuid, location.clone());
        self.publish(&index.lock());
        self.create_or_resize(&location, &volume_name(uuid), size_mib)
            .await
    }

    /// Fails while any node still mounts the volume.
    pub async fn remove(&self, uuid: Uuid) -> Result<()> {
        let index = self.index().await?;
        let Some(location) = index.lock().volumes.get(&uuid).cloned() else {
            return Ok(());
        };
        self.delete(&location, &volume_name(uuid)).await?;
        index.lock().volumes.remove(&uuid);
        self.publish(&index.lock());
        Ok(())
    }

    /// Makes or resizes a node's scratch disks.
    pub async fn prepare(&self, plan: &NodePlan) -> Result<()> {
        for (number, size_mib) in scratch_disks(&plan.mounts) {
            let (index, key) = (self.index().await?, (plan.at, number));
            let location = Location {
                pool: self.project.settings.pool.clone(),
                member: Some(plan.member.clone()),
            };
            let unknown = Scratch {
                location,
                size_mib: None,
            };
            let mut disk = index.lock().scratch.entry(key).or_insert(unknown).clone();
            if disk.size_mib.replace(size_mib) != Some(size_mib) {
                self.create_or_resize(&disk.location, &scratch_name(key), size_mib)
                    .await?;
                index.lock().scratch.insert(key, disk);
            }
        }
        Ok(())
    }

    /// The devices for a node's mounts.
    pub async fn devices(&self, plan: &NodePlan) -> Result<Devices> {
        let mut devices = Devices::new();
        for mount in &plan.mounts {
            let (pool, source, read_only) = match mount.disk {
                Disk::Scratch { number, .. } => {
                    let pool = self.project.settings.pool.clone();
                    (pool, scratch_name((plan.at, number)), false)
                }
                Disk::Volume { uuid, read_only } => {
                    let pool = self.pool_of(uuid, &plan.member, &mount.path).await?;
                    (pool, volume_name(uuid), read_only)
                }
            };
            let device = [
                ("type", "disk"),
                ("pool", &pool),
                ("source", &source),
                ("path", &mount.path),
                ("readonly", &read_only.to_string()),
            ];
            devices.insert(device_name(mount, &plan.mounts), config(device));
        }
        Ok(devices)
    }

    /// Deletes a node's scratch disks, except those in `mounts`. The node must have unmounted them.
    pub async fn keep_only(&self, at: NodeRef, mounts: &[Mount]) -> Result<()> {
        let index = self.index().await?;
        let has = |index: &VolumeIndex| {
            let disks = index.scratch.range((at, 0)..=(at, u64::MAX));
            Vec::from_iter(disks.map(|(key, disk)| (*key, disk.location.clone())))
        };
        let had = has(&index.lock());
        for (key, location) in had {
            if !scratch_disks(mounts).any(|(number, _)| number == key.1) {
                self.delete(&location, &scratch_name(key)).await?;
                index.lock().scratch.remove(&key);
            }
        }
        Ok(())
    }

    async fn pool_of(&self, volume: Uuid, member: &str, path: &str) -> Result<String> {
        let location = self.index().await?.lock().volumes.get(&volume).cloned();
        let location = location.ok_or(std::io::ErrorKind::NotFound);
        let location = location.doing(format_args!("find the storage for {path:?}"))?;
        match location
            .member
            .filter(|volume_member| volume_member != member)
        {
            None => Ok(location.pool),
            Some(volume_member) => Err(DriverError::Unsupported(format!(
                "the volume for {path:?} is on {volume_member}, and the node on {member}: a volume that \
                 every member can mount takes a pool that they share, in lxd.shared_pool"
            ))),
        }
    }

    fn location_for_volume(&self, index: &VolumeIndex) -> Location {
        let settings = &self.project.settings;
        if let Some(pool) = settings.shared_pool.clone() {
            return Location { pool, member: None };
        }
        Location {
            pool: settings.pool.clone(),
            member: self.member_for_volume(index),
        }
    }

    /// A volume goes beside the other volumes, or else on the first member that accepts nodes.
    fn member_for_volume(&self, index: &VolumeIndex) -> Option<String> {
        let cluster = self.project.cluster.borrow();
        let mut open = (cluster.members.iter()).filter(|it| it.1.health == Health::Online);
        (index.volume_member()).or_else(|| Some(open.next()?.0.clone()))
    }

    fn publish(&self, index: &VolumeIndex) {
        let is_unshared = self.project.settings.shared_pool.is_none();
        let volume_member = index.volume_member().filter(|_| is_unshared);
        self.project
            .publish(|cluster| cluster.volumes_on = volume_member);
    }

    async fn create_or_resize(&self, location: &Location, name: &str, size_mib: u64) -> Result<()> {
        let (engine, size) = (&self.project.engine, format!("{size_mib}MiB"));
        let mut settings = self.project.site_label();
        settings.insert("size".to_owned(), size.clone());
        settings.extend((location.member.clone()).map(|member| (MEMBER.to_owned(), member)));
        let body = json!({"name": name, "content_type": "filesystem", "config": settings});
        let create_or_resize = async {
            let made = match engine.post(self.route(location, None), &body).await {
                Err(error) if error.is_conflict() => {
                    let resize = json!({"config": {"size": size}});
                    engine
                        .patch(self.route(location, Some(name)), &resize)
                        .await
                }
                made => made,
            };
            made.map(drop).doing("make a volume")
        };
        (self.project.while_online(
            location.member.as_deref().unwrap_or_default(),
            create_or_resize,
        ))
        .await
    }

    async fn delete(&self, location: &Location, name: &str) -> Result<()> {
        let delete = self.project.engine.delete(self.route(location, Some(name)));
        let delete = async { delete.await.doing("delete a volume") };
        (self
            .project
            .while_online(location.member.as_deref().unwrap_or_default(), delete))
        .await
    }

    fn route(&self, location: &Location, name: Option<&str>) -> Route {
        let pool = ["storage-pools", &location.pool, "volumes", "custom"];
        let route = route(pool.into_iter().chain(name));
        match &location.member {
            Some(member) => self.project.on(route, member),
            None => route,
        }
    }

    async fn index(&self) -> Result<&Mutex<VolumeIndex>> {
        let read = async || {
            let index = self.read_index().await?;
            self.publish(&index);
            Ok(Mutex::new(index))
        };
        self.index.get_or_try_init(read).await
    }

    async fn read_index(&self) -> Result<VolumeIndex> {
        // The members may not be known yet.
        self.project.require_reachable()?;
        let (settings, mut index) = (&self.project.settings, VolumeIndex::default());
        if let Some(pool) = &settings.shared_pool {
            for volume in self.list_pool(pool).await? {
                index.insert(&volume.name, pool, None);
            }
        }
        let (instances, mut unplaced) = (OnceCell::new(), Vec::new());
        for volume in self.list_pool(&settings.pool).await? {
            match self.member_of(&volume, &instances).await? {
                None => unplaced.push(volume),
                member => index.insert(&volume.name, &settings.pool, member),
            }
        }
        for volume in unplaced {
            let member = self.member_for_volume(&index);
            index.insert(&volume.name, &settings.pool, member);
        }
        Ok(index)
    }

    /// The site's own volumes in a pool.
    async fn list_pool(&self, pool: &str) -> Result<Vec<Listed>> {
        let volumes = route(["storage-pools", pool, "volumes", "custom"]).recursive();
        let listed = self.project.engine.get(volumes).await;
        let mut listed: Vec<Listed> = listed.map_err(unreachable)?;
        listed.retain(|it| self.project.owns(&it.config));
        Ok(listed)
    }

    /// The member that a volume in the nodes' pool is bound to, or `None` if any would do.
    /// `instances` caches the list of instances, which is seldom needed.
    async fn member_of(
        &self,
        volume: &Listed,
        instances: &OnceCell<Vec<instance::Listed>>,
    ) -> Result<Option<String>> {
        if !self.project.server().clustered {
            return Ok(None);
        } else if !volume.location.is_empty() {
            return Ok(Some(volume.location.clone()));
        }
        let is_member = |name: &&String| self.project.cluster.borrow().members.contains_key(*name);
        if let Some(member) = volume.config.get(MEMBER).filter(is_member) {
            return Ok(Some(member.clone()));
        }
        // The first release made this volume without the setting, or its member has been removed.
        let Some(user) = volume.attached_to() else {
            return Ok(None);
        };
        let list = || instance::list(&self.project);
        let instances = instances.get_or_try_init(list).await?;
        let user = instances.iter().find(|it| it.name == user);
        Ok(user.map(|it| it.location.clone()))
    }
}

impl Listed {
    /// The name of an instance that has the volume as a device.
    fn attached_to(&self) -> Option<&str> {
        let paths = self.used_by.iter().flatten();
        let mut names =
            paths.filter_map(|it| it.strip_prefix("/1.0/instances/")?.split('?').next());
        // An instance's snapshot has a longer path.
        names.find(|name| !name.contains('/'))
    }
}

impl VolumeIndex {
    fn insert(&mut self, name: &str, pool: &str, member: Option<String>) {
        let pool = pool.to_owned();
        let location = Location { pool, member };
        if let Some(uuid) = name.strip_prefix("volume-").and_then(|it| it.parse().ok()) {
            self.volumes.insert(uuid, location);
        } else if let Some(key) = scratch_named(name) {
            self.scratch.insert(
                key,
                Scratch {
                    location,
                    size_mib: None,
                },
            );
        }
    }

    fn volume_member(&self) -> Option<String> {
        self.volumes
            .values()
            .find_map(|location| location.member.clone())
    }
}

pub fn device_names(mounts: &[Mount]) -> BTreeSet<String> {
    mounts.iter().map(|it| device_name(it, mounts)).collect()
}

fn scratch_disks(mounts: &[Mount]) -> impl Iterator<Item = (u64, u64)> + Send {
    mounts.iter().filter_map(|mount| match mount.disk {
        Disk::Scratch { number, size_mib } => Some((number, size_mib)),
        Disk::Volume { .. } => None,
    })
}

/// The name depends on the mounts that contain this one. If those change, this one is mounted
/// again, and so is never hidden.
fn device_name(mount: &Mount, all: &[Mount]) -> String {
    let holds = |outer: &&Mount| std::path::Path::new(&mount.path).starts_with(&outer.path);
    let identity = |outer: &Mount| match outer.disk {
        Disk::Scratch { number, .. } => format!("{:?} {number}", outer.path),
        Disk::Volume { uuid, read_only } => format!("{:?} {uuid} {read_only}", outer.path),
    };
    let chain = BTreeSet::from_iter(all.iter().filter(holds).map(identity));
    format!("{MOUNT}{}", short_digest(&String::from_iter(chain)))
}

fn volume_name(uuid: Uuid) -> String {
    format!("volume-{uuid}")
}

fn scratch_name((at, number): (NodeRef, u64)) -> String {
    format!("scratch-{}-{}-{number}", at.slice, at.node)
}

fn scratch_named(name: &str) -> Option<(NodeRef, u64)> {
    let mut parts = name.strip_prefix("scratch-")?.split('-');
    let at = NodeRef {
        slice: parts.next()?.parse().ok()?,
        node: parts.next()?.parse().ok()?,
    };
    Some((at, parts.next()?.parse().ok()?))
}
