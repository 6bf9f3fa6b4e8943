//! What a node can be made of: packages, which are sizes, and images.

pub(crate) mod images;
pub(crate) mod offer;
pub(crate) mod packages;

use std::sync::Arc;

use parking_lot::Mutex;
use tessera_image::Library;

use crate::Result;
use crate::site::Site;

pub struct Catalog {
    site: Arc<Site>,
    pub(crate) library: Library,
    shelf: Mutex<Arc<packages::Shelf>>,
}

impl Catalog {
    pub(crate) fn open(site: Arc<Site>, library: Library) -> Result<Self> {
        packages::stock(&site.store, site.clock.now())?;
        Ok(Self {
            site,
            library,
            shelf: Mutex::default(),
        })
    }
}
