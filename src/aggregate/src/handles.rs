//! The handles that the API adapters are given.

use std::sync::Arc;

use crate::authority::Authority;
use crate::catalog::Catalog;
use crate::pools::Pools;
use crate::services::Services;
use crate::site::Site;
use crate::slices::Slices;
use crate::volumes::Volumes;

/// A handle for each subject. Each public method demands a proof of permission, describes a record
/// that the caller obtained with one, or returns public information. None exposes a signing key,
/// the operator's identity or the store.
pub struct Aggregate {
    pub site: Arc<Site>,
    pub authority: Arc<Authority>,
    pub catalog: Arc<Catalog>,
    pub volumes: Volumes,
    pub slices: Arc<Slices>,
    pub pools: Pools,
    pub services: Services,
}
