//! Wire types for users and their tokens.

use serde::{Deserialize, Serialize};
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;
use uuid::Uuid;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewUser {
    pub name: String,
    #[serde(default)]
    pub admin: bool,
    #[serde(default)]
    pub groups: Vec<String>,
    #[serde(default)]
    pub keys: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UserRenewal {
    #[serde(default)]
    pub keys: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct User {
    pub name: String,
    pub urn: Urn,
    pub uuid: Uuid,
    pub number: u64,
    pub admin: bool,
    pub groups: Vec<String>,
    pub certificate_expires: Timestamp,
    pub revoked: Option<Timestamp>,
}

#[derive(Serialize, Deserialize)]
pub struct Enrolment {
    pub user: User,
    pub identity: Identity,
    pub password: String,
}

/// A certificate chain and its private key, as PEM.
#[derive(Serialize, Deserialize)]
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    #[serde(default)]
    pub label: String,
}

#[derive(Serialize, Deserialize)]
pub struct Token {
    pub id: String,
    /// The secret, which is present only in the reply that creates the token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
    pub user: String,
    pub label: String,
    pub created: Timestamp,
    pub last_used: Option<Timestamp>,
}
