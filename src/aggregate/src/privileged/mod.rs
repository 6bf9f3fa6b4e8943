//! The operations that the server performs for itself, which need no proof.
//!
//! Only [`Privileged::open`] makes this handle. The server gives it to the control loops, and gives
//! the API adapters just its [`Aggregate`].

mod expiry;
mod restore;
mod services;
mod slices;
mod volumes;

use std::ops::Deref;
use std::sync::Arc;

use tessera_image::Library;
use tessera_model::cluster::Cluster;
use tessera_model::index::SliceName;
use tessera_model::time::Clock;
use tessera_store::Store;
use tessera_support::blocking;
use tessera_support::config::Settings;
use tessera_trust::{Site as SiteKeys, TrustFolder};
use tokio::sync::watch;

pub use self::restore::MissingData;
pub use self::volumes::VolumeOutcome;
use crate::access::Principal;
use crate::authority::Authority;
use crate::catalog::Catalog;
use crate::handles::Aggregate;
use crate::pools::Pools;
use crate::services::Services;
use crate::site::{Address, Site, Urns, indexes};
use crate::slices::{PortProbe, Slices};
use crate::status_cache::StatusCache;
use crate::volumes::Volumes;
use crate::{Host, Result};

pub struct Privileged(Arc<Aggregate>);

/// The inputs of [`Privileged::open`].
pub struct Parts {
    pub store: Store,
    pub settings: Settings,
    pub keys: SiteKeys,
    pub address: Address,
    pub trust_folder: TrustFolder,
    pub library: Library,
    pub clock: Arc<dyn Clock>,
    pub port_is_free: PortProbe,
}

impl Deref for Privileged {
    type Target = Aggregate;

    fn deref(&self) -> &Aggregate {
        &self.0
    }
}

impl Privileged {
    pub fn open(parts: Parts) -> Result<Self> {
        let keys = parts.keys;
        let urns = Urns {
            root: keys.root().urn().clone(),
            aggregate: keys.aggregate().urn().clone(),
            slice_authority: keys.slice_authority().urn().clone(),
        };
        let site = Arc::new(Site::new(
            parts.store,
            parts.settings,
            parts.clock,
            urns,
            parts.address,
        ));
        let authority = Arc::new(Authority::open(
            Arc::clone(&site),
            keys,
            parts.trust_folder,
        )?);
        let catalog = Arc::new(Catalog::open(Arc::clone(&site), parts.library)?);
        indexes::derive_missing(&site.store)?;
        site.store.sync()?;
        let slices = Arc::new(Slices {
            site: Arc::clone(&site),
            authority: Arc::clone(&authority),
            catalog: Arc::clone(&catalog),
            port_is_free: parts.port_is_free,
        });
        Ok(Self(Arc::new(Aggregate {
            volumes: Volumes::new(Arc::clone(&site)),
            pools: Pools::new(Arc::clone(&slices)),
            services: Services::new(Arc::clone(&slices)),
            site,
            authority,
            catalog,
            slices,
        })))
    }

    /// The handles that demand a proof, for the API adapters.
    pub fn handles(&self) -> Arc<Aggregate> {
        Arc::clone(&self.0)
    }

    /// The principal of a call that came by the control socket, or from this very process.
    pub fn operator(&self) -> Principal {
        self.site.operator()
    }

    pub fn keys(&self) -> &SiteKeys {
        &self.authority.keys
    }

    /// If any file of the trust folder cannot be read, the roots stay as they were.
    pub fn reload_roots(&self) -> Result<()> {
        self.authority.reload_roots()
    }

    /// Keeps the pools full and fills requests for VMs, until it is dropped.
    pub async fn run_pool_controller(&self) {
        self.pools.run_pool_controller().await;
    }

    /// Expires what ran out while the server was down, and enqueues every slice and service.
    pub async fn resume(&self) -> Result<()> {
        self.expire_due().await?;
        blocking(|| self.catalog.sweep_images())?;
        self.resume_services()?;
        for name in self.site.store.read(|view| view.scan::<SliceName>(""))? {
            self.site.status_cache.enqueue(name.slice);
        }
        Ok(())
    }

    /// Applies new settings. Existing resources stay, even if they exceed a lowered limit.
    pub fn replace_settings(&self, settings: Settings) -> Result<()> {
        self.site.live_settings.replace(settings);
        self.pools.settings_changed.notify_one();
        self.site.status_cache.notify();
        self.site.audit(["reloaded the settings".to_owned()])
    }

    pub fn status_cache(&self) -> &StatusCache {
        &self.site.status_cache
    }

    pub fn set_host(&self, host: Box<dyn Host>) {
        drop(self.site.host.set(host));
    }

    /// Makes every waiting call answer now, as the server is about to stop.
    pub fn end_waits(&self) {
        self.site.stopping.cancel();
    }

    /// Subscribes to the driver's view of the cluster's machines.
    pub fn follow_cluster(&self, cluster: watch::Receiver<Arc<Cluster>>) {
        *self.site.cluster.write() = cluster;
    }
}
