//! How commands reach a Tessera: as its operator, or as one of its users.

mod daemon;
pub(super) mod folder;
mod http;
mod login_keys;
mod session;
mod unit;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tessera_api::wire;

pub(super) use self::daemon::operator;
pub(super) use self::http::Http;
pub(super) use self::login_keys::LoginKeys;
pub(super) use self::session::{Refused, Session, Who};
pub(super) use self::unit::Unit;

/// Reads a small file into the form that the JSON API takes.
pub(super) fn upload(file: &Path) -> Result<wire::File> {
    let bytes = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    Ok(wire::File {
        base64: STANDARD.encode(bytes),
    })
}
