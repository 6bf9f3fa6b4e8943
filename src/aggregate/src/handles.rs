//! What the API adapters are given.

use std::sync::Arc;

use crate::authority::Authority;
use crate::catalog::Catalog;
use crate::pools::Pools;
use crate::services::Services;
use crate::site::Site;
use crate::slices::Slices;
use crate::volumes::Volumes;

/// A handle for each subject. Their public methods demand a proof of permission, or tell only what
/// anyone may know. None leads to a signing key, to the operator's identity or to the store.
pub struct Aggregate {
    pub site: Arc<Site>,
    pub authority: Arc<Authority>,
    pub catalog: Arc<Catalog>,
    pub volumes: Volumes,
    pub slices: Arc<Slices>,
    pub pools: Pools,
    pub services: Services,
}
