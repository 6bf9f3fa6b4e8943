//! What the JSON APIs share: reading bodies as real clients send them, and error responses.

mod body;
mod errors;
mod ping;
mod problem;
pub(super) mod restify;
mod same_origin;

pub(super) use self::body::{Body, BodyError, parse, scalar};
pub(super) use self::errors::{error_response, status};
pub(super) use self::ping::ping;
pub(super) use self::problem::{Problem, with_problems};
pub(super) use self::same_origin::require_same_origin;
