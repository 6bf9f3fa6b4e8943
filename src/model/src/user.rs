//! People enrolled at this site.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::ssh_key::SshKey;
use super::time::Timestamp;
use super::urn::Urn;

pub const MAX_USER_NAME: usize = 8;

/// One user, with each of the identifiers that the APIs use.
#[derive(Clone, Serialize, Deserialize)]
pub struct User {
    pub urn: Urn,
    pub uuid: Uuid,
    pub number: u64,
    pub admin: bool,
    /// The first is the primary group.
    pub groups: Vec<Group>,
    pub email: String,
    /// The newest certificate chain, as PEM.
    pub certificate: String,
    /// Fingerprints of every certificate issued to the user and not revoked.
    pub fingerprints: Vec<String>,
    pub keys: Vec<SshKey>,
    /// Argon2, in PHC form.
    pub password_hash: String,
    pub created: Timestamp,
    pub revoked: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    pub name: String,
    pub number: u64,
}

/// A revoked certificate of the built-in authority.
#[derive(Debug, Serialize, Deserialize)]
pub struct Revocation {
    pub fingerprint: String,
    pub at: Timestamp,
}

/// GENI's rule, which other aggregates enforce on this site's users.
pub fn is_user_name(name: &str) -> bool {
    name.len() <= MAX_USER_NAME
        && name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
}

pub fn is_group_name(name: &str) -> bool {
    (1..=32).contains(&name.len())
        && name
            .bytes()
            .all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b))
}
