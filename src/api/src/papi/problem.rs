//! PAPI's error bodies, and the mapping from errors to its codes.

use std::fmt::Display;

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use tessera_aggregate::{Conflict, Error, Invalid};
use tessera_model::package::rules::Fault;

use super::ldap::FilterError;
use crate::json::{self, BodyError, restify};

const BAD_SEARCH: &str = "Provided search filter is not valid";

#[derive(Serialize)]
pub(super) struct Problem {
    #[serde(skip)]
    status: StatusCode,
    code: &'static str,
    message: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    errors: Vec<Entry>,
    #[serde(skip)]
    reason: Option<String>,
}

#[derive(Serialize)]
struct Entry {
    field: String,
    code: &'static str,
    message: String,
}

impl Problem {
    pub(super) fn new(status: StatusCode, code: &'static str, message: impl ToString) -> Self {
        Self {
            status,
            code,
            message: message.to_string(),
            errors: Vec::new(),
            reason: None,
        }
    }

    pub(super) fn search(parameter: &str, reason: impl Display) -> Self {
        Self::invalid(format!("{BAD_SEARCH}: {parameter} {reason}"), Vec::new())
    }

    /// Clients compare the whole body with Triton's for a syntax error, so the reason goes in a
    /// header.
    pub(super) fn filter(error: FilterError) -> Self {
        if error.is_limit() {
            return Self::search("filter", error);
        }
        Self {
            reason: Some(format!("filter {error}")),
            ..Self::invalid(BAD_SEARCH, Vec::new())
        }
    }

    fn invalid(message: impl ToString, faults: Vec<Fault>) -> Self {
        let entry = |Fault {
                         field,
                         is_missing,
                         message,
                     }| Entry {
            field,
            code: if is_missing { "Missing" } else { "Invalid" },
            message,
        };
        Self {
            errors: faults.into_iter().map(entry).collect(),
            ..Self::new(StatusCode::CONFLICT, "InvalidArgument", message)
        }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::Invalid(Invalid::Package(found)) => {
                return Self::invalid(found.stage, found.faults);
            }
            Error::Conflict(Conflict::PackageNotDeletable) => StatusCode::METHOD_NOT_ALLOWED,
            _ => json::status(&error),
        };
        let code = match status {
            StatusCode::NOT_FOUND => "ResourceNotFound",
            StatusCode::METHOD_NOT_ALLOWED => "BadMethod",
            StatusCode::CONFLICT => "ConflictError",
            _ => restify::general_code(status).unwrap_or("InternalError"),
        };
        Self::new(status, code, error)
    }
}

impl From<BodyError> for Problem {
    fn from(error: BodyError) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "InvalidContent", error)
    }
}

impl IntoResponse for Problem {
    fn into_response(mut self) -> Response {
        let reason = self.reason.take().map(|reason| [("x-reason", reason)]);
        (reason, json::error_response(self.status, self)).into_response()
    }
}
