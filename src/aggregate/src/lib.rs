//! The aggregate's operations. All rules are enforced here, and the APIs only translate to and from
//! them.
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
//! and returns once that is on disk. The reconciler then changes the machines. The operations that
//! the server performs for itself need no proof, and are on [`Privileged`].

pub mod access;
mod authority;
mod catalog;
mod error;
mod handles;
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

pub use self::authority::{Authority, Certificates, Enrolment, NewUser, Secret, TokenInfo};
pub use self::catalog::{Catalog, SkippedChecks};
pub use self::error::{
    BadTicket, Conflict, Denied, Error, Invalid, LeaseError, Missing, Result, Shortage,
};
pub use self::handles::Aggregate;
pub use self::phase::Phase;
pub use self::pools::Pools;
pub use self::privileged::{MissingData, Parts, Privileged, VolumeOutcome};
pub use self::services::{Observations, Services};
pub use self::site::{Address, Effect, Host, Machine, Site};
pub use self::slices::{
    AdvertisementOptions, ApplyOptions, Batch, Outcome, ReadOptions, Renewal, Request, Reserved,
    SliceStatus, Slices, SnapshotInfo, preview_request, slice_name,
};
pub use self::status_cache::StatusCache;
pub use self::volumes::{NewVolume, VolumeRef, Volumes};
