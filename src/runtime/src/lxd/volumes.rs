//! Volumes and scratch disks, each a custom volume of the engine.
//!
//! A scratch disk is in the nodes' pool, on its node's member. A volume is in `lxd.shared_pool`.
//! Without one, all volumes are on one member, where the core then puts the nodes that mount them.
//!
//! The engine is slow to list volumes, so the driver takes stock once. It enters each volume
//! before it makes it, and strikes it after it is deleted.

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
use super::project::{Project, unreachable};
use super::short_digest;
use crate::error::{Context, Result};
use crate::{DriverError, VolumePlan};

/// How the names of a node's devices for its mounts start.
pub const MOUNT: &str = "mount-";

pub struct Volumes {
    project: Arc<Project>,
    stock: OnceCell<Mutex<Stock>>,
}

#[derive(Default)]
struct Stock {
    volumes: BTreeMap<Uuid, Place>,
    /// By node and number.
    scratch: BTreeMap<(NodeRef, u64), Scratch>,
}

#[derive(Clone)]
struct Place {
    pool: String,
    /// `None` in a pool that the members share.
    member: Option<String>,
}

#[derive(Clone)]
struct Scratch {
    place: Place,
    /// The size that it is known to have.
    size_mib: Option<u64>,
}

#[derive(Deserialize)]
struct Listed {
    name: String,
    location: String,
    config: Config,
}

impl Volumes {
    pub fn new(project: Arc<Project>) -> Self {
        Self {
            project,
            stock: OnceCell::new(),
        }
    }

    pub async fn list(&self) -> Result<BTreeSet<Uuid>> {
        Ok(self.stock().await?.lock().volumes.keys().copied().collect())
    }

    /// The nodes that have scratch disks, with their members where that is known.
    pub async fn take_stock(&self) -> Result<Vec<(NodeRef, String)>> {
        let (stock, own) = (self.stock().await?.lock(), &self.project.server().name);
        let member = |it: &Scratch| it.place.member.as_ref().unwrap_or(own).clone();
        Ok(Vec::from_iter(
            stock.scratch.iter().map(|(key, it)| (key.0, member(it))),
        ))
    }

    pub async fn make(&self, VolumePlan { uuid, size_mib }: VolumePlan) -> Result<()> {
        let stock = self.stock().await?;
        let place = self.place_for_volume(&stock.lock());
        stock.lock().volumes.insert(uuid, place.clone());
        self.publish(&stock.lock());
        self.provide(&place, &volume_name(uuid), size_mib).await
    }

    /// Fails until every node that mounted it has let go.
    pub async fn remove(&self, uuid: Uuid) -> Result<()> {
        let stock = self.stock().await?;
        let Some(place) = stock.lock().volumes.get(&uuid).cloned() else {
            return Ok(());
        };
        self.delete(&place, &volume_name(uuid)).await?;
        stock.lock().volumes.remove(&uuid);
        self.publish(&stock.lock());
        Ok(())
    }

    /// Makes or resizes a node's scratch disks.
    pub async fn prepare(&self, plan: &NodePlan) -> Result<()> {
        for (number, size_mib) in scratch_disks(&plan.mounts) {
            let (stock, key) = (self.stock().await?, (plan.at, number));
            let place = Place {
                pool: self.project.settings.pool.clone(),
                member: Some(plan.member.clone()),
            };
            let unknown = Scratch {
                place,
                size_mib: None,
            };
            let mut disk = stock.lock().scratch.entry(key).or_insert(unknown).clone();
            if disk.size_mib.replace(size_mib) != Some(size_mib) {
                self.provide(&disk.place, &scratch_name(key), size_mib)
                    .await?;
                stock.lock().scratch.insert(key, disk);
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

    /// Deletes a node's scratch disks, but for those in `mounts`. It must have let go of them.
    pub async fn keep_only(&self, at: NodeRef, mounts: &[Mount]) -> Result<()> {
        let stock = self.stock().await?;
        let has = |stock: &Stock| {
            let disks = stock.scratch.range((at, 0)..=(at, u64::MAX));
            Vec::from_iter(disks.map(|(key, disk)| (*key, disk.place.clone())))
        };
        let had = has(&stock.lock());
        for (key, place) in had {
            if !scratch_disks(mounts).any(|(number, _)| number == key.1) {
                self.delete(&place, &scratch_name(key)).await?;
                stock.lock().scratch.remove(&key);
            }
        }
        Ok(())
    }

    async fn pool_of(&self, volume: Uuid, member: &str, path: &str) -> Result<String> {
        let place = self.stock().await?.lock().volumes.get(&volume).cloned();
        let place = place.ok_or(std::io::ErrorKind::NotFound);
        let place = place.doing(format_args!("find the storage for {path:?}"))?;
        match place.member.filter(|home| home != member) {
            None => Ok(place.pool),
            Some(home) => Err(DriverError::Unsupported(format!(
                "the volume for {path:?} is on {home}, and the node on {member}: a volume that \
                 every member can mount takes a pool that they share, in lxd.shared_pool"
            ))),
        }
    }

    /// Beside the other volumes, or else on the first member that takes nodes.
    fn place_for_volume(&self, stock: &Stock) -> Place {
        let (settings, cluster) = (&self.project.settings, self.project.cluster.borrow());
        if let Some(pool) = settings.shared_pool.clone() {
            return Place { pool, member: None };
        }
        let mut open = cluster
            .members
            .iter()
            .filter(|it| it.1.health == Health::Online);
        Place {
            pool: settings.pool.clone(),
            member: stock.home().or_else(|| Some(open.next()?.0.clone())),
        }
    }

    fn publish(&self, stock: &Stock) {
        let is_unshared = self.project.settings.shared_pool.is_none();
        let home = stock.home().filter(|_| is_unshared);
        self.project.publish(|cluster| cluster.volumes_on = home);
    }

    async fn provide(&self, place: &Place, name: &str, size_mib: u64) -> Result<()> {
        let (engine, size) = (&self.project.engine, format!("{size_mib}MiB"));
        let mut settings = self.project.mark();
        settings.insert("size".to_owned(), size.clone());
        let order = json!({"name": name, "content_type": "filesystem", "config": settings});
        let provide = async {
            let made = match engine.post(self.route(place, None), &order).await {
                Err(error) if error.is_conflict() => {
                    let resize = json!({"config": {"size": size}});
                    engine.patch(self.route(place, Some(name)), &resize).await
                }
                made => made,
            };
            made.map(drop).doing("make a volume")
        };
        (self
            .project
            .needing(place.member.as_deref().unwrap_or_default(), provide))
        .await
    }

    async fn delete(&self, place: &Place, name: &str) -> Result<()> {
        let delete = self.project.engine.delete(self.route(place, Some(name)));
        let delete = async { delete.await.doing("delete a volume") };
        (self
            .project
            .needing(place.member.as_deref().unwrap_or_default(), delete))
        .await
    }

    fn route(&self, place: &Place, name: Option<&str>) -> Route {
        let pool = ["storage-pools", &place.pool, "volumes", "custom"];
        let route = route(pool.into_iter().chain(name));
        match &place.member {
            Some(member) => self.project.on(route, member),
            None => route,
        }
    }

    async fn stock(&self) -> Result<&Mutex<Stock>> {
        let take = async || {
            let (settings, mut stock) = (&self.project.settings, Stock::default());
            for pool in [&settings.pool].into_iter().chain(&settings.shared_pool) {
                let volumes = route(["storage-pools", pool, "volumes", "custom"]).recursive();
                let listed: Vec<Listed> = self
                    .project
                    .engine
                    .get(volumes)
                    .await
                    .map_err(unreachable)?;
                for volume in listed
                    .into_iter()
                    .filter(|it| self.project.owns(&it.config))
                {
                    stock.enter(pool, volume);
                }
            }
            self.publish(&stock);
            Ok(Mutex::new(stock))
        };
        self.stock.get_or_try_init(take).await
    }
}

impl Stock {
    fn enter(&mut self, pool: &str, Listed { name, location, .. }: Listed) {
        let place = Place {
            pool: pool.to_owned(),
            // An engine that is no cluster says "none".
            member: Some(location).filter(|it| !["", "none"].contains(&it.as_str())),
        };
        if let Some(uuid) = name.strip_prefix("volume-").and_then(|it| it.parse().ok()) {
            self.volumes.insert(uuid, place);
        } else if let Some(key) = scratch_named(&name) {
            self.scratch.insert(
                key,
                Scratch {
                    place,
                    size_mib: None,
                },
            );
        }
    }

    fn home(&self) -> Option<String> {
        self.volumes.values().find_map(|place| place.member.clone())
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

/// It changes with the mounts that this one is inside, so that none of those comes to hide it.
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
