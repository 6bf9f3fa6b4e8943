//! API tokens. The store identifies a token by its digest, and never holds the secret in the clear.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::time::Timestamp;
use super::urn::Urn;

pub const MAX_TOKEN_LABEL: usize = 64;

#[derive(Clone, Serialize, Deserialize)]
pub struct Token {
    pub id: TokenId,
    /// SHA-256 of the secret, in hex.
    pub digest: String,
    /// The secret, encrypted under a key that is kept outside the store.
    pub sealed: String,
    pub user: Urn,
    pub label: String,
    pub created: Timestamp,
    pub last_used: Option<Timestamp>,
}

/// The start of a token's digest, which identifies the token without revealing it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct TokenId(String);

impl TokenId {
    pub fn of_digest(digest: &str) -> Self {
        Self(digest.chars().take(16).collect())
    }
}

impl fmt::Display for TokenId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
