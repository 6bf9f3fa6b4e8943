//! The limits on a service's definition and state.

pub const MAX_ROLES: usize = 100;
pub(super) const MAX_ROLE_NAME: usize = 48;
pub(super) const MAX_POLICIES: usize = 32;
pub(super) const MAX_NETWORKS: usize = 64;
pub(super) const MAX_BATCHES: usize = 256;
pub(super) const MAX_ATTRIBUTE_BYTES: usize = 32 << 10;
