//! Opening a data folder as an aggregate, for the server or for a command when none runs.

use std::fs;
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

use super::control;
use super::error::ServerError;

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
pub fn init(data: &DataFolder, authority: &str, hostname: &str) -> Result<Site, ServerError> {
    data.create()?;
    let site = Site::create(&data.keys(), authority, hostname, SystemClock.now())?;
    if let Err(error) = files::write(&data.hostname(), &format!("{hostname}\n")) {
        // Nothing has been signed yet, and keys without their host name would block a retry.
        drop(fs::remove_file(data.hostname()));
        drop(fs::remove_dir_all(data.keys()));
        return Err(ServerError::doing("save the host name")(error));
    }
    Ok(site)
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
                host_key: host_key.public().to_owned(),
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
            Err(SiteError::Missing(_)) => init(&self.data, DEFAULT_NAME, DEFAULT_NAME)?,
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
