//! Every reason for which an operation refuses. The reasons are grouped by what the caller can do
//! about them, so each API maps a few groups and exceptions to its own codes in one place.

mod conflict;
mod denied;
mod invalid;
mod missing;
mod pool;
mod shortage;

use tessera_model::package::rules::Faults;
use tessera_model::time::{Timestamp, format};
use tessera_rspec::RspecError;
use tessera_store::StoreError;
use tessera_support::telemetry::metrics::MetricsError;
use tessera_trust::{Refusal, SignError, TicketError};

pub use self::conflict::Conflict;
pub use self::denied::Denied;
pub use self::invalid::Invalid;
pub use self::missing::Missing;
pub use self::pool::PoolInput;
pub use self::shortage::{Obstacle, Shortage};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error(transparent)]
    Missing(#[from] Missing),
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error(transparent)]
    Conflict(#[from] Conflict),
    #[error(transparent)]
    Shortage(#[from] Shortage),
    #[error(transparent)]
    Lease(#[from] LeaseError),
    #[error(transparent)]
    Ticket(#[from] BadTicket),
    #[error(transparent)]
    Credential(#[from] Refusal),
    #[error(transparent)]
    Rspec(#[from] RspecError),
    /// The server failed. The caller is not told the cause.
    #[error("the server failed to carry out the call: its log says why")]
    Internal(#[source] Box<dyn std::error::Error + Send + Sync>),
}

#[derive(Debug, thiserror::Error)]
pub enum LeaseError {
    #[error("that time is too soon: ask for {} or later", format(*.earliest))]
    TooSoon { earliest: Timestamp },
    #[error("that time is past this site's limit: ask for {} or earlier", format(*.latest))]
    PastLimit { latest: Timestamp },
    #[error("that time is past the credential's end, {}: renew the slice at its authority first", format(*.latest))]
    PastCredential { latest: Timestamp },
    #[error("a reservation can be kept until {} at most: provision it first", format(*.latest))]
    PastReservation { latest: Timestamp },
    #[error("a slice cannot be shortened: ask for {} or later", format(*.current))]
    Shortening { current: Timestamp },
}

#[derive(Debug, thiserror::Error)]
pub enum BadTicket {
    #[error(transparent)]
    Unverified(#[from] TicketError),
    #[error("the ticket is for another slice")]
    OtherSlice,
    #[error("the ticket ran out at {}: get a new one", format(*.0))]
    Expired(Timestamp),
    #[error("the ticket has been redeemed, released or replaced: get a new one")]
    Dead,
}

impl Error {
    /// Logs a failure of the server, and wraps it in an error that hides the cause from callers.
    pub fn internal(fault: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        let fault = fault.into();
        tracing::error!(error = %fault, "a call failed");
        Self::Internal(fault)
    }

    /// The message for the operator, which includes the cause of an internal error.
    pub fn detail(&self) -> String {
        match self {
            Self::Internal(fault) => fault.to_string(),
            refusal => refusal.to_string(),
        }
    }
}

impl From<StoreError> for Error {
    fn from(fault: StoreError) -> Self {
        Self::internal(fault)
    }
}

impl From<SignError> for Error {
    fn from(fault: SignError) -> Self {
        Self::internal(fault)
    }
}

impl From<MetricsError> for Error {
    fn from(fault: MetricsError) -> Self {
        Self::internal(fault)
    }
}

impl From<Faults> for Error {
    fn from(faults: Faults) -> Self {
        Invalid::Package(faults).into()
    }
}
