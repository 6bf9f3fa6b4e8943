//! Picks the driver that the settings ask for, and hands each part only its own side of it.

use std::sync::Arc;

use crate::config::{DataFolder, Settings};
use crate::driver::local::{self, LocalDriver};
use crate::driver::{Doorway, Driver, DriverError, Meter, Storage, VolumeDoorway, Wiretap};
use crate::image::Library;
use crate::model::egress::Policy;

pub(super) struct Drivers {
    pub(super) driver: Arc<dyn Driver>,
    pub(super) doorway: Arc<dyn Doorway>,
    pub(super) wiretap: Arc<dyn Wiretap>,
    pub(super) meter: Arc<dyn Meter>,
    pub(super) storage: Arc<dyn Storage>,
    pub(super) volume_doorway: Arc<dyn VolumeDoorway>,
}

pub(super) async fn open(data: &DataFolder, settings: &Settings) -> Result<Drivers, DriverError> {
    let library = Library::new(data.images());
    let driver = LocalDriver::open(&data.nodes(), library, local_settings(settings)).await?;
    Ok(Drivers::of(driver))
}

pub(super) fn local_settings(settings: &Settings) -> local::Settings {
    local::Settings {
        memory_mib: settings
            .capacity
            .real_memory_mib(local::this_machine().memory_mib),
        quotas: settings.storage.quotas,
        pool_mib: settings.storage.pool_mib,
        egress: Policy {
            allow: settings.egress.allow.clone(),
            deny: settings.egress.deny.clone(),
        },
        ..local::Settings::default()
    }
}

impl Drivers {
    fn of<D>(driver: D) -> Self
    where
        D: Driver + Doorway + Wiretap + Meter + Storage + VolumeDoorway + 'static,
    {
        let driver = Arc::new(driver);
        Self {
            doorway: driver.clone(),
            wiretap: driver.clone(),
            meter: driver.clone(),
            storage: driver.clone(),
            volume_doorway: driver.clone(),
            driver,
        }
    }
}
