//! How commands reach a Tessera: as its operator, or as one of its users.

mod daemon;
mod http;
mod session;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tessera_api::{Apis, wire};
use tessera_http::Connection;
use tessera_support::config::DataFolder;

pub(super) use self::http::Http;
pub(super) use self::session::{Refused, Session, Who};
use crate::server::site::Opened;
use crate::server::{ServerError, control};

/// The site's operator: through the running server, or else with the data folder opened here.
pub(super) async fn operator(data: &DataFolder) -> Result<Http> {
    if let Some(server) = running(data).await? {
        return Ok(server);
    }
    match Opened::open(data).await {
        Err(ServerError::AlreadyRunning(_)) => running(data)
            .await?
            .context("the server has just stopped: try again"),
        opened => Ok(Http::InProcess(Apis::new(opened?.into_aggregate()?))),
    }
}

/// A small file, as the JSON API takes one.
pub(super) fn upload(file: &Path) -> Result<wire::File> {
    let bytes = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    Ok(wire::File {
        base64: STANDARD.encode(bytes),
    })
}

async fn running(data: &DataFolder) -> Result<Option<Http>> {
    match control::connect(data)
        .await
        .with_context(|| format!("cannot reach the server of {}", data.path().display()))?
    {
        Some(stream) => {
            let connection = Connection::over(stream).await?;
            Ok(Some(Http::Remote(connection, "localhost".to_owned())))
        }
        None => Ok(None),
    }
}
