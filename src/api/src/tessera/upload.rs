//! Files that a request carries as base64.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Body, Problem, wire};

/// Decodes the file in a request's body.
pub(super) fn decode_file(body: &Body) -> Result<Vec<u8>, Problem> {
    from_base64(&body.json::<wire::File>()?.base64)
}

pub(super) fn from_base64(text: &str) -> Result<Vec<u8>, Problem> {
    let decoded = STANDARD.decode(text);
    decoded.map_err(|error| Problem::bad_request(format_args!("`base64` is not base64: {error}")))
}
