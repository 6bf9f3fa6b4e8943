//! Plain types and state machines, with no I/O and no async.
//!
//! The types that derive `Serialize` are stored, and a test in the store pins their names. A new
//! field needs `#[serde(default)]`, a renamed one needs `#[serde(rename)]`, and any other change
//! needs a migration.
//!
//! Most words of a protocol stay in its adapter. The exceptions are OneFlow's actions, states and
//! error texts, which the API and `onegate` share, and PAPI's attributes, which are stored as
//! given.

pub mod account;
pub mod addressing;
pub mod audit;
pub mod cluster;
pub mod disk;
pub mod egress;
pub mod history;
pub mod ids;
pub mod image;
pub mod index;
pub mod ledger;
pub mod link;
pub mod metrics;
pub mod ownership;
pub mod package;
pub mod pattern;
pub mod plan;
pub mod pool;
pub mod registration;
pub mod routing;
pub mod service;
pub mod slice;
pub mod sliver;
pub mod ssh_key;
pub mod status;
pub mod time;
pub mod token;
pub mod topology;
pub mod urn;
pub mod user;
pub mod volume;
