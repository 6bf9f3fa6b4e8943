//! The operations, a file for each subject. Every rule lives here; the APIs only translate.
//!
//! An operation takes proof of who may do it (see [`access`]), changes the store in one
//! transaction, and returns once that is on disk. It leaves the machines to the reconciler.

pub mod access;
mod admission;
mod allocation;
mod audit;
mod backup;
mod batch;
mod capacity;
mod catalog;
mod describe;
mod draft;
mod error;
mod experiments;
mod expiry;
mod federation;
mod history;
mod images;
mod leases;
mod levels;
mod links;
mod machines;
mod members;
mod names;
mod operation;
mod packages;
mod placement;
pub mod pools;
mod power;
mod registry;
mod request;
mod services;
mod sessions;
mod sign_in;
mod slivers;
mod snapshots;
mod status;
mod status_cache;
mod tickets;
mod tokens;
mod users;
mod volumes;

#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use chrono::SubsecRound;
use parking_lot::{Mutex, RwLock};
use tessera_image::Library;
use tessera_model::cluster::Cluster;
use tessera_model::index::SliceName;
use tessera_model::time::{Clock, Timestamp};
use tessera_model::urn::Urn;
use tessera_store::{Store, Txn};
use tessera_support::blocking;
use tessera_support::config::{Live, Settings};
use tessera_trust::{Roots, Site, TrustFolder};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

pub use self::backup::Losses;
pub use self::batch::{Batch, Outcome};
pub use self::describe::AdvertisementOptions;
pub use self::draft::Effect;
pub use self::error::{
    BadTicket, Conflict, Denied, Error, Invalid, LeaseError, Missing, Result, Shortage,
};
pub use self::leases::Renewal;
pub use self::machines::Machine;
pub use self::operation::Phase;
pub use self::packages::Waivers;
pub use self::request::{ReadOptions, Request, preview_request};
pub use self::services::Findings;
pub use self::sign_in::Secret;
pub use self::snapshots::SnapshotFacts;
pub use self::status::SliceStatus;
pub use self::status_cache::StatusCache;
pub use self::tickets::Reserved;
pub use self::tokens::TokenFacts;
pub use self::users::{Enrolment, NewUser};
pub use self::volumes::{NewVolume, VolumeOutcome, VolumeRef};

pub struct Aggregate {
    store: Store,
    settings: Live,
    settings_changed: Notify,
    site: Site,
    address: Address,
    trust_folder: TrustFolder,
    library: Library,
    /// Replaced whole when trust changes, which also drops every cached verdict.
    roots: RwLock<Arc<Roots>>,
    reloading_roots: Mutex<()>,
    clock: Arc<dyn Clock>,
    services: services::Desk,
    status_cache: StatusCache,
    /// Has no member until a driver is followed.
    cluster: RwLock<watch::Receiver<Arc<Cluster>>>,
    guard: sign_in::Guard,
    sessions: sessions::Sessions,
    tokens: tokens::Tokens,
    shelf: Mutex<Arc<packages::Shelf>>,
    pool_troubles: pools::Troubles,
    opened: std::time::Instant,
    deadlines_changed: Notify,
    volumes_changed: Notify,
    port_is_free: PortProbe,
    notices: OnceLock<Vec<String>>,
    stopping: CancellationToken,
}

/// What an aggregate is made of.
pub struct Parts {
    pub store: Store,
    pub settings: Settings,
    pub site: Site,
    pub address: Address,
    pub trust_folder: TrustFolder,
    pub library: Library,
    pub clock: Arc<dyn Clock>,
    pub port_is_free: PortProbe,
}

/// How users reach this site.
#[derive(Clone, Debug)]
pub struct Address {
    pub hostname: String,
    pub listen: SocketAddr,
    /// The SSH gateway's public key, as OpenSSH writes it.
    pub host_key: String,
}

/// Says whether the gateway could listen on a port now, which another program may be using.
pub type PortProbe = Box<dyn Fn(u16) -> bool + Send + Sync>;

impl Aggregate {
    pub fn open(parts: Parts) -> Result<Self> {
        let Parts {
            store,
            settings,
            site,
            address,
            trust_folder,
            library,
            clock,
            port_is_free,
        } = parts;
        let roots = federation::load_roots(&store, &settings, &site, &trust_folder)?;
        packages::stock(&store, clock.now())?;
        draft::derive_missing(&store)?;
        store.sync()?;
        let tokens = tokens::Tokens::new(site.vault().map_err(Error::internal)?);
        Ok(Self {
            store,
            settings: Live::new(settings),
            settings_changed: Notify::new(),
            site,
            address,
            trust_folder,
            library,
            roots: RwLock::new(Arc::new(roots)),
            reloading_roots: Mutex::default(),
            clock,
            services: services::Desk::default(),
            status_cache: StatusCache::default(),
            cluster: RwLock::new(watch::channel(Arc::default()).1),
            guard: sign_in::Guard::default(),
            sessions: sessions::Sessions::default(),
            tokens,
            shelf: Mutex::default(),
            pool_troubles: pools::Troubles::default(),
            opened: std::time::Instant::now(),
            deadlines_changed: Notify::new(),
            volumes_changed: Notify::new(),
            port_is_free,
            notices: OnceLock::new(),
            stopping: CancellationToken::new(),
        })
    }

    /// Ends what ran out while no server ran, and puts the rest before the reconciler.
    pub async fn resume(&self) -> Result<()> {
        self.expire_due().await?;
        blocking(|| self.sweep_images())?;
        self.resume_services()?;
        for name in self.store.read(|view| view.scan::<SliceName>(""))? {
            self.status_cache.enqueue(name.slice);
        }
        Ok(())
    }

    pub fn urn(&self) -> &Urn {
        self.site.aggregate().urn()
    }

    pub fn site(&self) -> &Site {
        &self.site
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn uptime(&self) -> std::time::Duration {
        self.opened.elapsed()
    }

    /// What exists stays, even if it is over a limit that these lower.
    pub fn replace_settings(&self, settings: Settings) -> Result<()> {
        self.settings.replace(settings);
        self.settings_changed.notify_one();
        self.status_cache.notify();
        self.audit(["reloaded the settings".to_owned()])
    }

    pub fn status_cache(&self) -> &StatusCache {
        &self.status_cache
    }

    /// What the site cannot do on this machine, a sentence each.
    pub fn notices(&self) -> &[String] {
        self.notices.get().map_or(&[], Vec::as_slice)
    }

    pub fn set_notices(&self, notices: Vec<String>) {
        drop(self.notices.set(notices));
    }

    /// Makes every waiting call answer now, as the server is about to stop.
    pub fn end_waits(&self) {
        self.stopping.cancel();
    }

    /// Runs `work` to its end, unless the server is told to stop first.
    pub async fn until_stopping(&self, work: impl Future) {
        self.stopping.run_until_cancelled(work).await;
    }

    /// In whole seconds, as every time on the wire is.
    pub fn now(&self) -> Timestamp {
        self.clock.now().trunc_subsecs(0)
    }

    /// Fails while the store cannot be written to disk.
    pub async fn check_store(&self) -> Result<()> {
        Ok(self.store.check().await?)
    }

    /// Runs one transaction and waits until it is on disk.
    async fn commit<T>(&self, change: impl FnOnce(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        let value = blocking(|| self.write(change))?;
        self.store.durable().await?;
        Ok(value)
    }
}

impl Address {
    /// The URL of `path`, which starts with a slash.
    pub fn url(&self, path: &str) -> String {
        let (hostname, port) = (&self.hostname, self.listen.port());
        if hostname.contains(':') {
            format!("https://[{hostname}]:{port}{path}")
        } else {
            format!("https://{hostname}:{port}{path}")
        }
    }

    /// A URL that works on the server's own machine, even before its name resolves.
    pub fn local_url(&self) -> String {
        let ip = self.listen.ip();
        if ip.is_unspecified() || ip.is_loopback() && self.hostname.parse() != Ok(ip) {
            format!("https://localhost:{}", self.listen.port())
        } else {
            self.url("")
        }
    }
}
