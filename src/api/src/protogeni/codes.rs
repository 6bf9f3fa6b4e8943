//! The mapping from errors to ProtoGENI's result codes.

use tessera_aggregate::{BadTicket, Conflict, Error, Missing, Shortage};
use tessera_model::ledger::Resource;
use tessera_trust::{Refusal, RefusalKind};

use crate::xmlrpc::{ArgError, Code};

pub(super) struct Failure {
    pub(super) code: Code,
    pub(super) output: String,
}

impl Failure {
    /// Maps an error for the calls that report a slice without slivers as BADARGS, not
    /// SEARCHFAILED.
    pub(super) fn missing_slice_as_bad_args(error: Error) -> Self {
        match error {
            Error::Missing(Missing::Slice(_) | Missing::Slivers(_)) => Self {
                code: Code::BadArgs,
                ..error.into()
            },
            _ => error.into(),
        }
    }

    /// Maps an error for the Slice Authority, which has no specific code for a refused expiry time.
    pub(super) fn for_slice_authority(error: Error) -> Self {
        match error {
            Error::Lease(_) => Self {
                code: Code::Error,
                ..error.into()
            },
            _ => error.into(),
        }
    }
}

impl From<ArgError> for Failure {
    fn from(error: ArgError) -> Self {
        Self {
            code: Code::BadArgs,
            output: error.to_string(),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self {
            code: code(&error),
            output: error.to_string(),
        }
    }
}

fn code(error: &Error) -> Code {
    match error {
        Error::Denied(_) => Code::Forbidden,
        Error::Missing(_) => Code::SearchFailed,
        Error::Invalid(_) => Code::BadArgs,
        Error::Conflict(Conflict::InTransition(_)) => Code::Busy,
        Error::Conflict(Conflict::SliceExists(_)) => Code::Error,
        Error::Conflict(_) | Error::Lease(_) | Error::Ticket(BadTicket::Dead) => Code::Refused,
        Error::Shortage(Shortage::Capacity { resource, .. }) => match resource {
            Resource::Nodes | Resource::Parked => Code::InsufficientNodes,
            Resource::Memory => Code::InsufficientMemory,
            Resource::Slices | Resource::Links | Resource::Storage => Code::TooBig,
        },
        Error::Shortage(Shortage::Outage(_)) => Code::Busy,
        Error::Shortage(_) => Code::InsufficientNodes,
        Error::Ticket(BadTicket::Expired(_)) => Code::Expired,
        Error::Ticket(BadTicket::Unverified(_) | BadTicket::OtherSlice) => Code::Error,
        Error::Credential(Refusal::Altered | Refusal::BadSignature) => Code::BadArgs,
        Error::Credential(refusal) => match refusal.kind() {
            RefusalKind::Malformed | RefusalKind::Expired => Code::BadArgs,
            RefusalKind::Forbidden => Code::Forbidden,
        },
        Error::Rspec(error) if error.is_unsupported() => Code::Unsupported,
        Error::Rspec(error) if error.is_malformed() => Code::Error,
        Error::Rspec(_) => Code::BadArgs,
        Error::Internal(_) => Code::ServerError,
    }
}
