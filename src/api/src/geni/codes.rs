//! The mapping from errors to GENI's result codes.

use tessera_aggregate::{Conflict, Error, Invalid, LeaseError, Shortage};
use tessera_model::time;

use crate::xmlrpc::{ArgError, Code};

pub(super) struct Failure {
    pub(super) code: Code,
    pub(super) output: String,
    /// The reply's `value`: the latest time that would have been granted, or nothing.
    pub(super) hint: String,
}

impl Failure {
    pub(super) fn new(code: Code, output: impl Into<String>) -> Self {
        Self {
            code,
            output: output.into(),
            hint: String::new(),
        }
    }
}

impl From<ArgError> for Failure {
    fn from(error: ArgError) -> Self {
        Self::new(Code::BadArgs, error.to_string())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let hint = match error {
            Error::Lease(
                LeaseError::PastLimit { latest }
                | LeaseError::PastCredential { latest }
                | LeaseError::PastReservation { latest },
            ) => time::format(latest),
            _ => String::new(),
        };
        Self {
            hint,
            ..Self::new(code(&error), error.to_string())
        }
    }
}

/// No error maps to BUSY, because omni then sleeps for 20 seconds, and transitions here take less
/// than one.
fn code(error: &Error) -> Code {
    match error {
        Error::Denied(_) | Error::Credential(_) | Error::Invalid(Invalid::SliceReused(_)) => {
            Code::Forbidden
        }
        Error::Missing(_) => Code::SearchFailed,
        Error::Lease(_) | Error::Invalid(Invalid::Expiry(_)) => Code::OutOfRange,
        Error::Invalid(Invalid::LoginsOfSomeNodes) => Code::Unsupported,
        Error::Rspec(error) if error.is_unsupported() => Code::Unsupported,
        Error::Invalid(_) | Error::Rspec(_) => Code::BadArgs,
        Error::Conflict(
            Conflict::SliverExists | Conflict::TicketOutstanding | Conflict::NameTaken(_),
        ) => Code::AlreadyExists,
        Error::Conflict(
            Conflict::InTransition(_)
            | Conflict::NotProvisioned(_)
            | Conflict::ChangePending(_)
            | Conflict::WrongPhase { .. },
        ) => Code::Unsupported,
        Error::Conflict(_) | Error::Ticket(_) => Code::Refused,
        Error::Shortage(Shortage::Outage(_)) => Code::Refused,
        Error::Shortage(_) => Code::TooBig,
        Error::Internal(_) => Code::ServerError,
    }
}
