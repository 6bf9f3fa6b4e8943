//! The Common Federation API's result codes, and the mapping from errors to them.

use tessera_aggregate::{Conflict, Denied, Error};

use crate::xmlrpc::ArgError;

#[derive(Clone, Copy)]
pub(super) enum Code {
    Authentication = 1,
    Authorization = 2,
    Argument = 3,
    Duplicate = 5,
    NotImplemented = 100,
    Server = 101,
}

pub(super) struct Failure {
    pub(super) code: Code,
    pub(super) output: String,
}

impl Failure {
    pub(super) fn not_implemented(output: impl Into<String>) -> Self {
        Self {
            code: Code::NotImplemented,
            output: output.into(),
        }
    }
}

impl From<ArgError> for Failure {
    fn from(error: ArgError) -> Self {
        Self {
            code: Code::Argument,
            output: error.to_string(),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Denied(Denied::Anonymous | Denied::Certificate(_)) => Code::Authentication,
            Error::Denied(_) | Error::Credential(_) => Code::Authorization,
            Error::Conflict(Conflict::SliceExists(_) | Conflict::KeyExists) => Code::Duplicate,
            Error::Internal(_) => Code::Server,
            _ => Code::Argument,
        };
        Self {
            code,
            output: error.to_string(),
        }
    }
}
