//! Fixed limits that several modules need. The limits that an operator can change are settings.

/// The number of accounts in one slice.
pub(crate) const MAX_LOGINS: usize = 256;
/// The number of SSH keys of one account or user.
pub(crate) const MAX_KEYS: usize = 64;
/// The length of a snapshot's name, in bytes.
pub(crate) const MAX_SNAPSHOT_NAME: usize = 128;
