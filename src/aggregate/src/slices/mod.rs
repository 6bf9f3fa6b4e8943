//! Slices and their slivers: admitting requests, and changing and describing what was granted.

mod admission;
mod allocation;
pub(crate) mod apply;
pub(crate) mod batch;
pub(crate) mod describe;
pub(crate) mod leases;
mod links;
mod nodes;
pub(crate) mod operation;
mod placement;
mod ports;
mod power;
pub(crate) mod request;
pub(crate) mod slivers;
pub(crate) mod snapshots;
pub(crate) mod status;
pub(crate) mod tickets;

use std::sync::Arc;

use crate::authority::Authority;
use crate::catalog::Catalog;
use crate::site::Site;

pub struct Slices {
    pub(crate) site: Arc<Site>,
    pub(crate) authority: Arc<Authority>,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) port_is_free: PortProbe,
}

/// Says whether the gateway could listen on a port now, which another program may be using.
pub type PortProbe = Box<dyn Fn(u16) -> bool + Send + Sync>;
