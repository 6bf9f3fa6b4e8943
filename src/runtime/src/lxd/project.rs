//! The site's own project in the engine, which is all that the driver's parts share.
//!
//! The project and everything made for it carry the site's label, and nothing without that label is
//! changed. So two sites, or a site and an operator, can share an engine.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;
use tessera_image::Library;
use tessera_model::cluster::{Cluster, Feature, Health};
use tessera_model::ids::SliceId;
use tokio::sync::watch;

use super::engine::{Config, Engine, EngineError, Route, config, route};
use super::exec_mux::ExecMuxCache;
use super::images::Images;
use super::{Settings, snapshots};
use crate::DriverError;
use crate::error::{Context, Result};

/// How long the engine has to answer a query that needs only its database.
pub const QUERY_TIMEOUT: Duration = Duration::from_secs(10);

pub const NO_NFS: &str = "volumes are on the cluster's members, where only nodes can mount them: \
                          copy files through a node";
const NO_NETWORK: &str = "no network joins the cluster's members: name one in lxd.network";

const SITE: &str = "user.tessera.site";
const SLICE: &str = "user.tessera.slice";

/// The API extensions that the driver needs. LXD 5.0 and every Incus have them all.
const EXTENSIONS: [&str; 9] = [
    "clustering_evacuation",
    "container_cpu_time",
    "event_lifecycle",
    "event_project",
    "image_compression_algorithm",
    "instances",
    "projects",
    "resources_v2",
    "snapshot_expiry_creation",
];

pub struct Project {
    pub engine: Arc<Engine>,
    pub settings: Settings,
    pub images: Images,
    pub muxes: ExecMuxCache,
    pub cluster: watch::Sender<Arc<Cluster>>,
    server: Mutex<Arc<Server>>,
}

/// What the engine reported about itself when it was last reached.
#[derive(Debug, Default)]
pub struct Server {
    pub is_incus: bool,
    pub clustered: bool,
    /// The member that answered.
    pub name: String,
    /// The kind of `lxd.pool`, as in `btrfs`.
    pub pool_driver: String,
    /// Whether `limits.memory.swap` takes a size.
    pub has_swap_sizes: bool,
}

#[derive(Deserialize)]
struct ServerInfo {
    auth: String,
    api_extensions: Vec<String>,
    #[serde(default)]
    environment: Environment,
}

#[derive(Default, Deserialize)]
struct Environment {
    server: String,
    server_name: String,
    server_clustered: bool,
}

#[derive(Deserialize)]
struct Pool {
    driver: String,
}

#[derive(Deserialize)]
struct Resource {
    config: Config,
    #[serde(default)]
    used_by: Option<Vec<String>>,
}

impl Project {
    pub fn new(engine: Engine, library: Library, settings: Settings) -> Self {
        let engine = Arc::new(engine);
        let mut cluster = Cluster::default();
        cluster.unsupported.insert(Feature::Nfs, NO_NFS.to_owned());
        if settings.network.is_none() {
            (cluster.unsupported).insert(Feature::LinksBetweenMembers, NO_NETWORK.to_owned());
        }
        Self {
            images: Images::new(Arc::clone(&engine), library, &settings),
            muxes: ExecMuxCache::new(Arc::clone(&engine)),
            engine,
            settings,
            cluster: watch::Sender::new(Arc::new(cluster)),
            server: Mutex::default(),
        }
    }

    /// Checks that the engine is suitable, and makes the project. An error that only the operator
    /// can fix is [`DriverError::Unsupported`].
    pub async fn set_up(&self) -> Result<()> {
        let info = self
            .engine
            .get_within(route([]).global(), QUERY_TIMEOUT)
            .await;
        let info: ServerInfo = info.map_err(unreachable)?;
        let has_swap_sizes = info.has("instance_memory_swap_bytes");
        let environment = check(info)?;
        let name = &self.settings.pool;
        let pool = route(["storage-pools", name]).global();
        let pool: Option<Pool> = self.engine.find(pool).await.map_err(unreachable)?;
        let pool = pool.ok_or_else(|| {
            DriverError::Unsupported(format!(
                "the engine has no storage pool {name:?}: name one of its pools in lxd.pool"
            ))
        })?;
        self.check_shared(environment.server_clustered).await?;
        self.claim().await?;
        if let Some(why) = snapshots::revert_restriction(&pool.driver) {
            self.publish(|it| drop(it.unsupported.insert(Feature::RevertToOlderSnapshot, why)));
        }
        *self.server.lock() = Arc::new(Server {
            is_incus: environment.server == "incus",
            clustered: environment.server_clustered,
            name: environment.server_name,
            pool_driver: pool.driver,
            has_swap_sizes,
        });
        Ok(())
    }

    /// Deletes the project, unless someone else has put something in it.
    pub async fn delete_if_empty(&self) -> Result<()> {
        let action = "delete the engine's project";
        let found: Option<Resource> = self.engine.find(self.route()).await.doing(action)?;
        let is_empty = |found: Resource| {
            let mut users = found.used_by.iter().flatten();
            self.owns(&found.config) && users.all(|it| it.starts_with("/1.0/profiles/default?"))
        };
        if found.is_some_and(is_empty) {
            self.engine.delete(self.route()).await.doing(action)?;
        }
        Ok(())
    }

    pub fn server(&self) -> Arc<Server> {
        Arc::clone(&self.server.lock())
    }

    pub fn publish(&self, change: impl FnOnce(&mut Cluster)) {
        self.cluster.send_if_modified(|published| {
            let mut cluster = Cluster::clone(published);
            change(&mut cluster);
            let differs = cluster != **published;
            *published = Arc::new(cluster);
            differs
        });
    }

    /// Directs a request to one member.
    pub fn on(&self, route: Route, member: &str) -> Route {
        if self.server().clustered {
            route.query("target", member)
        } else {
            route
        }
    }

    pub fn require_reachable(&self) -> Result<()> {
        let outage = self.cluster.borrow().outage.clone();
        outage.map_or(Ok(()), |why| Err(DriverError::Unreachable(why)))
    }

    /// Abandons `work` as soon as the member is known to be lost, or the engine to be unreachable.
    pub async fn while_online<T>(
        &self,
        member: &str,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let mut cluster = self.cluster.subscribe();
        let offline = async {
            loop {
                if let Some(offline) = offline_error(&cluster.borrow_and_update(), member) {
                    return offline;
                }
                // This cannot fail, as the sender is a field of `self`.
                cluster.changed().await.ok();
            }
        };
        tokio::select! {
            biased;
            offline = offline => Err(offline),
            outcome = work => outcome,
        }
    }

    /// The label for something that belongs to the site as a whole.
    pub fn site_label(&self) -> Config {
        config([(SITE, &self.settings.site)])
    }

    pub fn slice_labels(&self, slice: SliceId) -> Config {
        let mut slice_labels = self.site_label();
        slice_labels.insert(SLICE.to_owned(), slice.to_string());
        slice_labels
    }

    pub fn owns(&self, config: &Config) -> bool {
        config.get(SITE) == Some(&self.settings.site)
    }

    /// Checks what the members share: the network, and the pool for volumes.
    async fn check_shared(&self, clustered: bool) -> Result<()> {
        if let Some(name) = &self.settings.network {
            let found = self
                .engine
                .find::<Resource>(route(["networks", name]).global());
            if found.await.map_err(unreachable)?.is_none() {
                return Err(DriverError::Unsupported(format!(
                    "the engine has no network {name:?}: name one that spans its members in \
                     lxd.network"
                )));
            }
        }
        if let Some(name) = &self.settings.shared_pool {
            let found = self
                .engine
                .find::<Pool>(route(["storage-pools", name]).global());
            let found = found.await.map_err(unreachable)?;
            if found.is_none_or(|pool| clustered && pool.driver != "cephfs") {
                return Err(DriverError::Unsupported(format!(
                    "the engine has no CephFS pool {name:?}, the only kind that several members \
                     can mount at once: name one in lxd.shared_pool, or leave that out"
                )));
            }
        }
        Ok(())
    }

    async fn claim(&self) -> Result<()> {
        let name = &self.settings.project;
        let found: Option<Resource> = self.engine.find(self.route()).await.map_err(unreachable)?;
        match found {
            Some(found) if self.owns(&found.config) => Ok(()),
            Some(_) => Err(DriverError::Unsupported(format!(
                "the engine's project {name:?} was not made by this site: set lxd.project to a \
                 name that is not in use"
            ))),
            None => {
                let own = ["images", "profiles", "storage.volumes"];
                let mut settings = config(own.map(|it| (format!("features.{it}"), true)));
                settings.extend(self.site_label());
                let project = json!({"name": name, "description": "Tessera", "config": settings});
                let made = self.engine.post(route(["projects"]).global(), &project);
                made.await.map(drop).doing("make the engine's project")
            }
        }
    }

    fn route(&self) -> Route {
        route(["projects", &self.settings.project]).global()
    }
}

impl ServerInfo {
    fn has(&self, extension: &str) -> bool {
        self.api_extensions.iter().any(|it| it == extension)
    }
}

pub fn unreachable(error: EngineError) -> DriverError {
    DriverError::Unreachable(error.to_string())
}

fn offline_error(cluster: &Cluster, member: &str) -> Option<DriverError> {
    if let Some(outage) = &cluster.outage {
        return Some(DriverError::Unreachable(outage.clone()));
    }
    match &cluster.members.get(member)?.health {
        Health::Lost(reason) => Some(DriverError::MemberLost {
            member: member.to_owned(),
            reason: reason.clone(),
        }),
        Health::Online | Health::Closed(_) => None,
    }
}

fn check(info: ServerInfo) -> Result<Environment> {
    if info.auth != "trusted" {
        return Err(DriverError::Unsupported(
            "the engine does not trust lxd.certificate: add it with `lxc config trust add` or \
             `incus config trust add-certificate`"
                .to_owned(),
        ));
    }
    let missing = Vec::from_iter(EXTENSIONS.into_iter().filter(|it| !info.has(it)));
    if missing.is_empty() {
        return Ok(info.environment);
    }
    Err(DriverError::Unsupported(format!(
        "the engine lacks the API extensions {}: use LXD 5.0 or later, or Incus",
        missing.join(", ")
    )))
}
