//! The state that every subject shares: the store, the settings, the clock, the machines and the
//! ledger.

mod audit;
pub(crate) mod capacity;
pub(crate) mod draft;
pub(crate) mod history;
pub(crate) mod indexes;
pub(crate) mod machines;
pub(crate) mod names;
pub(crate) mod slices;
mod store;
mod usage;
pub(crate) mod vms;
pub(crate) mod volumes;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use chrono::SubsecRound;
use parking_lot::RwLock;
use tessera_model::cluster::Cluster;
use tessera_model::status::Notice;
use tessera_model::time::{Clock, Timestamp};
use tessera_model::urn::Urn;
use tessera_store::Store;
use tessera_support::config::{Live, Settings};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

pub use self::draft::Effect;
pub use self::machines::Machine;
use crate::access::Principal;
use crate::status_cache::StatusCache;

pub struct Site {
    pub(crate) store: Store,
    pub(crate) live_settings: Live,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) status_cache: StatusCache,
    /// The cluster is empty until the server passes in the driver's view of it.
    pub(crate) cluster: RwLock<watch::Receiver<Arc<Cluster>>>,
    pub(crate) deadlines_changed: Notify,
    /// Only a running server has one.
    pub(crate) host: OnceLock<Box<dyn Host>>,
    pub(crate) stopping: CancellationToken,
    pub(crate) urns: Urns,
    address: Address,
    opened: Instant,
}

/// The facts about the site's machines that can change while the server runs.
pub trait Host: Send + Sync {
    fn notices(&self) -> Vec<Notice>;

    /// How many IPv4 neighbours all nodes together can know, if that is known.
    fn neighbour_limit(&self) -> Option<u64>;
}

/// The names in the site's own certificates.
pub(crate) struct Urns {
    pub(crate) root: Urn,
    pub(crate) aggregate: Urn,
    pub(crate) slice_authority: Urn,
}

/// How users reach this site.
#[derive(Clone, Debug)]
pub struct Address {
    pub hostname: String,
    pub listen: SocketAddr,
    /// The SSH gateway's public keys, as OpenSSH writes them.
    pub host_keys: Vec<String>,
}

impl Site {
    pub(crate) fn new(
        store: Store,
        settings: Settings,
        clock: Arc<dyn Clock>,
        urns: Urns,
        address: Address,
    ) -> Self {
        Self {
            store,
            live_settings: Live::new(settings),
            clock,
            status_cache: StatusCache::default(),
            cluster: RwLock::new(watch::channel(Arc::default()).1),
            deadlines_changed: Notify::new(),
            host: OnceLock::new(),
            stopping: CancellationToken::new(),
            urns,
            address,
            opened: Instant::now(),
        }
    }

    pub(crate) fn operator(&self) -> Principal {
        Principal::operator(self.urns.root.clone())
    }

    /// The URN of the aggregate manager.
    pub fn urn(&self) -> &Urn {
        &self.urns.aggregate
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    /// The settings as they are now. A reload does not change the ones that were returned.
    pub fn settings(&self) -> Arc<Settings> {
        self.live_settings.get()
    }

    pub fn uptime(&self) -> Duration {
        self.opened.elapsed()
    }

    /// What is unavailable on the site's machines.
    pub fn notices(&self) -> Vec<Notice> {
        self.host.get().map_or_else(Vec::new, |host| host.notices())
    }

    /// Runs `work` to its end, unless the server is told to stop first.
    pub async fn until_stopping(&self, work: impl Future) {
        self.stopping.run_until_cancelled(work).await;
    }

    /// The current time in whole seconds, which is the precision of every time that the APIs send.
    pub fn now(&self) -> Timestamp {
        self.clock.now().trunc_subsecs(0)
    }

    /// The current time with fractions of a second, which services need.
    pub fn exact_now(&self) -> Timestamp {
        self.clock.now()
    }
}

impl Address {
    /// The host key that the site has had from its start.
    pub fn host_key(&self) -> String {
        self.host_keys.first().cloned().unwrap_or_default()
    }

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
