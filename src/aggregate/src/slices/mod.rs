//! Slices and their slivers: admitting requests, and changing and describing what was granted.

mod admission;
mod allocation;
mod apply;
mod batch;
mod describe;
mod interfaces;
mod leases;
mod links;
mod nodes;
mod operation;
mod placement;
mod ports;
mod power;
mod request;
mod slivers;
pub(crate) mod snapshots;
mod status;
mod tickets;

use std::sync::Arc;

pub use self::apply::{ApplyOptions, slice_name};
pub use self::batch::{Batch, Outcome};
pub use self::describe::AdvertisementOptions;
pub use self::leases::Renewal;
pub use self::request::{ReadOptions, Request, preview_request};
pub use self::snapshots::SnapshotInfo;
pub use self::status::SliceStatus;
pub use self::tickets::Reserved;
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
