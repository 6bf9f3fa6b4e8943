//! Opens the driver that the settings ask for, and gives each part of the server only the trait
//! that it needs.

use std::path::PathBuf;
use std::sync::Arc;

use rustix::process::{Resource, getrlimit, setrlimit};
use tessera_aggregate::Privileged;
use tessera_image::Library;
use tessera_model::egress::Policy;
use tessera_node::{NetworkProbe, NodeConnector, PacketCapture, StatsSource, VolumeOpener};
use tessera_runtime::local::{self, LocalDriver};
use tessera_runtime::lxd::{self, Certificates, Endpoint, LxdDriver};
use tessera_runtime::{
    DiskDriver, Driver, DriverError, LinkDriver, NodeDriver, SiteDriver, VolumeDriver,
};
use tessera_support::config::{DataFolder, Lxd, Settings};

pub(super) struct Drivers {
    pub(super) driver: Driver,
    pub(super) connector: Arc<dyn NodeConnector>,
    pub(super) capture: Arc<dyn PacketCapture>,
    pub(super) probe: Arc<dyn NetworkProbe>,
    pub(super) stats: Arc<dyn StatsSource>,
    pub(super) storage: Arc<dyn VolumeDriver>,
    pub(super) volume_opener: Arc<dyn VolumeOpener>,
}

pub(super) async fn open(
    data: &DataFolder,
    aggregate: &Privileged,
) -> Result<Drivers, DriverError> {
    // Each running node takes descriptors, and the usual soft limit is 1,024.
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files).ok();
    let (library, settings) = (Library::new(data.images()), aggregate.site.settings());
    Ok(match &settings.lxd {
        Some(table) => {
            let settings = lxd_settings(data, table, aggregate)?;
            Drivers::of(LxdDriver::open(library, settings).await?)
        }
        None => {
            let settings = local_settings(&settings);
            Drivers::of(LocalDriver::open(&data.nodes(), library, settings).await?)
        }
    })
}

pub(super) fn local_settings(settings: &Settings) -> local::Settings {
    local::Settings {
        memory_mib: settings
            .capacity
            .real_memory_mib(local::this_machine().memory_mib),
        quotas: settings.storage.quotas,
        pool_mib: settings.storage.pool_mib,
        fsync: settings.storage.fsync,
        egress: egress_policy(settings),
        ..local::Settings::default()
    }
}

fn egress_policy(settings: &Settings) -> Policy {
    Policy {
        allow: settings.egress.allow.clone(),
        deny: settings.egress.deny.clone(),
    }
}

fn lxd_settings(
    data: &DataFolder,
    table: &Lxd,
    aggregate: &Privileged,
) -> Result<lxd::Settings, DriverError> {
    let path = |path: &Option<PathBuf>| data.path().join(path.clone().unwrap_or_default());
    let endpoint = match table.socket {
        Some(_) => Endpoint::Socket(path(&table.socket)),
        None => Endpoint::Https {
            addresses: table.addresses.clone(),
            certificates: Certificates {
                certificate: path(&table.certificate),
                key: path(&table.key),
                server_certificate: path(&table.server_certificate),
            },
        },
    };
    // The root certificate identifies the site: it is unique, never changes, and is restored from a
    // backup.
    let root = aggregate.keys().root().fingerprint().as_str();
    Ok(lxd::Settings {
        endpoint,
        project: table.project.clone(),
        pool: table.pool.clone(),
        network: table.network.clone(),
        shared_pool: table.shared_pool.clone(),
        egress: egress_policy(&aggregate.site.settings()),
        site: format!("{root:.12}"),
        scratch: data.path().to_owned(),
        id_shift: local::Settings::default().id_shift()?,
    })
}

impl Drivers {
    fn of<D>(driver: D) -> Self
    where
        D: SiteDriver + LinkDriver + NodeDriver + DiskDriver + VolumeDriver,
        D: NetworkProbe + NodeConnector + PacketCapture + StatsSource + VolumeOpener + 'static,
    {
        let driver = Arc::new(driver);
        Self {
            connector: driver.clone(),
            capture: driver.clone(),
            probe: driver.clone(),
            stats: driver.clone(),
            storage: driver.clone(),
            volume_opener: driver.clone(),
            driver: Driver::new(driver),
        }
    }
}
