//! Opening a data folder as an aggregate, for the server or for a command when none runs.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use tessera_aggregate::{Address, Parts, Privileged};
use tessera_gateway::HostKey;
use tessera_image::Library;
use tessera_model::time::{Clock, SystemClock};
use tessera_store::{Store, StoreError};
use tessera_support::blocking;
use tessera_support::config::{DataFolder, Settings};
use tessera_trust::{Site, SiteError, TrustFolder, files};
use tokio::time::{Instant, sleep};

use super::error::ServerError;
use super::{cluster_claim, control};

pub const DEFAULT_NAME: &str = "localhost";
/// How long to wait for a command, or a server that is ending, to release the store's lock.
const LOCK_TIMEOUT: Duration = Duration::from_secs(10);

/// A data folder whose store this process holds.
pub struct OpenFolder {
    pub(super) data: DataFolder,
    pub(super) settings: Settings,
    pub(super) host_key: HostKey,
    store: Store,
}

/// Makes a site's keys, and remembers its host name.
///
/// The name is saved first. A crash can then leave a name without keys, which no command takes for
/// a site, but never keys without their name, which would be served as `localhost`.
pub fn init(data: &DataFolder, authority: &str, hostname: &str) -> Result<Site, ServerError> {
    data.create()?;
    // Without the lock, one of two concurrent calls could put its name beside the other's keys.
    let lock = File::open(data.path()).and_then(|folder| folder.lock().map(|()| folder));
    let _lock = lock.map_err(ServerError::doing("lock the data folder"))?;
    if !matches!(Site::open(&data.keys()), Err(SiteError::Missing(_))) {
        return Err(SiteError::Exists(data.keys()).into());
    }
    let earlier = fs::read_to_string(data.hostname()).ok();
    let created =
        save_hostname(data, hostname).and_then(|()| create_keys(data, authority, hostname));
    if created.is_err() && Site::open(&data.keys()).is_err() {
        drop(match earlier {
            Some(earlier) => files::write(&data.hostname(), &earlier),
            None => fs::remove_file(data.hostname()),
        });
    }
    created
}

/// Makes the site of a folder that is used without `init`. Its name is the default, so the keys can
/// come first, and a crash needs no repair.
fn init_unnamed(data: &DataFolder) -> Result<Site, ServerError> {
    let site = create_keys(data, DEFAULT_NAME, DEFAULT_NAME)?;
    save_hostname(data, DEFAULT_NAME).map(|()| site)
}

fn create_keys(data: &DataFolder, authority: &str, hostname: &str) -> Result<Site, ServerError> {
    Ok(Site::create(
        &data.keys(),
        authority,
        hostname,
        SystemClock.now(),
    )?)
}

fn save_hostname(data: &DataFolder, hostname: &str) -> Result<(), ServerError> {
    files::write(&data.hostname(), &format!("{hostname}\n"))
        .map_err(ServerError::doing("save the host name"))
}

impl OpenFolder {
    /// Opens the folder, making it if need be. Fails at once if a server is running on it.
    pub async fn open(data: &DataFolder) -> Result<Self, ServerError> {
        if data.restoring().path().exists() {
            return Err(ServerError::HalfRestored(data.path().to_owned()));
        }
        data.create()?;
        require_store_of_used_folder(data)?;
        let settings = Settings::load(data)?;
        let deadline = Instant::now() + LOCK_TIMEOUT;
        let store = loop {
            match Store::open(&data.store()) {
                Err(StoreError::Locked(_))
                    if matches!(control::connect(data).await, Ok(Some(_))) =>
                {
                    return Err(ServerError::AlreadyRunning(data.path().to_owned()));
                }
                Err(StoreError::Locked(_)) if Instant::now() < deadline => {
                    sleep(Duration::from_millis(20)).await
                }
                opened => break opened?,
            }
        };
        let host_key = HostKey::load_or_create(&data.host_key())
            .map_err(ServerError::doing("use the SSH host key"))?;
        Ok(Self {
            data: data.clone(),
            settings,
            host_key,
            store,
        })
    }

    /// The aggregate of a server that is not running, at the address that its settings give.
    pub fn into_aggregate(self) -> Result<Arc<Privileged>, ServerError> {
        Ok(self.assemble()?.0)
    }

    /// If nodes run on a cluster, refuses a folder that is a copy.
    pub(super) fn claim_cluster(&self) -> Result<(), ServerError> {
        match self.settings.lxd {
            Some(_) => cluster_claim::check(&self.data),
            None => Ok(()),
        }
    }

    pub(super) fn assemble(self) -> Result<(Arc<Privileged>, HostKey), ServerError> {
        let site = blocking(|| self.site())?;
        let (hostname, gateway) = (self.hostname()?, self.settings.gateway_address());
        let Self {
            data,
            settings,
            host_key,
            store,
        } = self;
        let aggregate = Privileged::open(Parts {
            address: Address {
                hostname,
                listen: settings.server.listen,
                host_keys: host_key.public(),
            },
            store,
            settings,
            keys: site,
            trust_folder: TrustFolder::new(data.trusted()),
            library: Library::new(data.images()),
            clock: Arc::new(SystemClock),
            port_is_free: Box::new(move |port| TcpListener::bind((gateway, port)).is_ok()),
        })?;
        Ok((Arc::new(aggregate), host_key))
    }

    fn site(&self) -> Result<Site, ServerError> {
        let site = match Site::open(&self.data.keys()) {
            Err(SiteError::Missing(keys)) if self.data.hostname().exists() => {
                return Err(ServerError::KeysLost(keys));
            }
            Err(SiteError::Missing(_)) => init_unnamed(&self.data)?,
            opened => opened?,
        };
        match (
            &self.settings.trust.aggregate_certificate,
            &self.settings.trust.aggregate_key,
        ) {
            (Some(chain), Some(key)) => {
                Ok(site
                    .with_aggregate(&self.data.path().join(chain), &self.data.path().join(key))?)
            }
            _ => Ok(site),
        }
    }

    fn hostname(&self) -> Result<String, ServerError> {
        if let Some(name) = &self.settings.server.hostname {
            return Ok(name.clone());
        }
        match fs::read_to_string(self.data.hostname()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(DEFAULT_NAME.to_owned()),
            read => Ok(read
                .map_err(ServerError::doing("read the host name"))?
                .trim()
                .to_owned()),
        }
    }
}

/// Refuses a folder that has lost its store, because an empty store would make the reconciler remove
/// every node. The host key is made after the store, so its presence shows that there was one.
fn require_store_of_used_folder(data: &DataFolder) -> Result<(), ServerError> {
    let host_key = data.host_key();
    if host_key.exists() && !Store::exists(&data.store())? {
        let store = data.store();
        return Err(ServerError::StoreLost { store, host_key });
    }
    Ok(())
}
