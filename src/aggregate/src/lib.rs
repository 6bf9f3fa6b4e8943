//! The operations, which hold every rule. The APIs only translate.
//!
//! Each subject is a struct with its own state, and depends only on those above it in this table.
//!
//! | Subject | Holds |
//! |---|---|
//! | [`Site`] | The store and its transactions, the settings, the clock, the ledger and the audit trail |
//! | [`Authority`] | The signing keys, the trusted roots, users, tokens and registered slice names |
//! | [`Catalog`] | Packages and images |
//! | [`Volumes`] | Volumes and their reservations |
//! | [`Slices`] | Admission, tickets, slivers, links and snapshots |
//! | [`Pools`], [`Services`] | The slices that the aggregate runs for its users |
//!
//! An operation takes a proof of permission (see [`access`]), changes the store in one transaction,
//! and returns once that is on disk. The reconciler then changes the machines. What needs no proof
//! because the server itself does it is on [`Privileged`].

pub mod access;
mod authority;
mod catalog;
mod error;
pub mod handles;
mod limits;
mod phase;
pub mod pools;
mod privileged;
mod services;
mod site;
mod slices;
mod status_cache;
mod volumes;
mod work_queue;

#[cfg(test)]
mod tests;

pub use self::authority::sign_in::Secret;
pub use self::authority::tokens::TokenFacts;
pub use self::authority::users::{Enrolment, NewUser};
pub use self::authority::{Authority, Certificates};
pub use self::catalog::Catalog;
pub use self::catalog::packages::Waivers;
pub use self::error::{
    BadTicket, Conflict, Denied, Error, Invalid, LeaseError, Missing, Result, Shortage,
};
pub use self::phase::Phase;
pub use self::pools::Pools;
// SHIM
pub use self::privileged::Privileged as Aggregate;
pub use self::privileged::restore::Losses;
pub use self::privileged::volumes::VolumeOutcome;
pub use self::privileged::{Parts, Privileged};
pub use self::services::{Findings, Services};
pub use self::site::draft::Effect;
pub use self::site::machines::Machine;
pub use self::site::{Address, Site};
pub use self::slices::Slices;
pub use self::slices::apply::{ApplyOptions, slice_name};
pub use self::slices::batch::{Batch, Outcome};
pub use self::slices::describe::AdvertisementOptions;
pub use self::slices::leases::Renewal;
pub use self::slices::request::{ReadOptions, Request, preview_request};
pub use self::slices::snapshots::SnapshotFacts;
pub use self::slices::status::SliceStatus;
pub use self::slices::tickets::Reserved;
pub use self::status_cache::StatusCache;
pub use self::volumes::{NewVolume, VolumeRef, Volumes};
