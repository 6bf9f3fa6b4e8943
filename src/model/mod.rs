//! Plain types and state machines: no I/O, no async, no wire names.
//!
//! Types that derive `Serialize` are part of the store's format. A field added to one needs
//! `#[serde(default)]`; any other change needs a migration.

pub mod account;
pub mod addressing;
pub mod ids;
pub mod plan;
pub mod routing;
pub mod time;
pub mod topology;
pub mod urn;
