//! Plain types and state machines: no I/O, no async, no wire names.
//!
//! Types that derive `Serialize` are part of the store's format. A field added to one needs
//! `#[serde(default)]`; any other change needs a migration.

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
pub mod status;
pub mod time;
pub mod token;
pub mod topology;
pub mod urn;
pub mod user;
pub mod volume;
