//! VOLAPI's error bodies, and the mapping from errors to its codes.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;
use tessera_aggregate::{Conflict, Error, Invalid, Missing};

use crate::json::{self, BodyError, restify};

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("Validation error, causes: {}", .0.join(", "))]
    Validation(Vec<String>),
    #[error(transparent)]
    Body(#[from] BodyError),
    #[error(transparent)]
    Refused(Error),
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(Invalid::VolumeName) => Self::Validation(vec![error.to_string()]),
            _ => Self::Refused(error),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let (status, code) = match &self {
            Self::Validation(_) => (StatusCode::CONFLICT, "ValidationError"),
            Self::Body(_) => (StatusCode::BAD_REQUEST, "InvalidContent"),
            Self::Refused(error) => classify(error),
        };
        let mut body = json!({"code": code, "message": self.to_string()});
        match self {
            Self::Refused(Error::Invalid(Invalid::VolumeSize { offered })) => {
                body["availableSizes"] = json!(offered);
            }
            Self::Refused(Error::Conflict(Conflict::VolumeInUse { users, .. })) => {
                body["refs"] = json!(users);
            }
            _ => {}
        }
        json::error_response(status, body)
    }
}

fn classify(error: &Error) -> (StatusCode, &'static str) {
    let status = match error {
        Error::Invalid(_) => StatusCode::CONFLICT,
        _ => json::status(error),
    };
    let code = match error {
        Error::Missing(Missing::VolumeReservation(_)) => "VolumeReservationNotFound",
        Error::Missing(_) => "VolumeNotFound",
        Error::Invalid(Invalid::VolumeSize { .. }) => "VolumeSizeNotAvailable",
        Error::Conflict(Conflict::VolumeExists(_)) => "VolumeAlreadyExists",
        Error::Conflict(Conflict::VolumeInUse { .. }) => "VolumeInUse",
        Error::Shortage(_) => "QuotaExceeded",
        _ => restify::general_code(status).unwrap_or("ValidationError"),
    };
    (status, code)
}
