//! The catalog of packages, which are node sizes, and of images.

pub(crate) mod images;
pub(crate) mod offer;
mod packages;
pub(crate) mod substitutions;

use std::sync::Arc;

use parking_lot::Mutex;
use tessera_image::Library;

pub use self::packages::SkippedChecks;
use crate::Result;
use crate::site::Site;

pub struct Catalog {
    site: Arc<Site>,
    pub(crate) library: Library,
    package_cache: Mutex<Arc<packages::PackageCache>>,
}

impl Catalog {
    pub(crate) fn open(site: Arc<Site>, library: Library) -> Result<Self> {
        packages::add_starters(&site.store, site.clock.now())?;
        Ok(Self {
            site,
            library,
            package_cache: Mutex::default(),
        })
    }
}
