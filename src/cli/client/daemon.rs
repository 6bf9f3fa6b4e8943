//! Reaching a data folder's own server, and starting it in the background.

use std::fs::{self, File};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tessera_api::{Apis, Origin};
use tessera_http::Connection;
use tessera_support::config::DataFolder;
use tokio::time::{Instant, sleep};

use super::http::Http;
use super::unit::Unit;
use crate::cli::output::note;
use crate::server::site::OpenFolder;
use crate::server::{ServerError, control};

const START_TIMEOUT: Duration = Duration::from_secs(120);

/// Connects as the site's operator: to the running server, or else in process, by opening the data
/// folder.
pub async fn operator(data: &DataFolder) -> Result<Http> {
    if let Some(server) = running(data).await? {
        return Ok(server);
    }
    match OpenFolder::open(data).await {
        Err(ServerError::AlreadyRunning(_)) => running(data)
            .await?
            .context("the server has just stopped: try again"),
        opened => {
            let aggregate = opened?.into_aggregate()?;
            Ok(Http::InProcess(
                Apis::new(aggregate.handles()),
                Origin::Operator(aggregate.operator()),
            ))
        }
    }
}

/// Connects to the data folder's server, first starting it if it is not running and has no unit.
pub(super) async fn connect_or_start(data: &DataFolder) -> Result<Http> {
    if let Some(server) = running(data).await? {
        return Ok(server);
    }
    match Unit::of(data.path()) {
        Some(unit) => await_unit(data, unit).await,
        None => start(data).await,
    }
}

/// Waits while systemd starts the server. A server that a command started in its place would keep
/// the unit from starting, and would not return after a reboot.
async fn await_unit(data: &DataFolder, mut unit: Unit) -> Result<Http> {
    let deadline = Instant::now() + START_TIMEOUT;
    loop {
        if let Some(server) = running(data).await? {
            return Ok(server);
        }
        ensure!(
            unit.is_starting && Instant::now() < deadline,
            "this site's server is a service, and is not running: start it with `{}`",
            unit.command("start")
        );
        sleep(Duration::from_millis(100)).await;
        unit = Unit::of(data.path()).context("the site's unit has just been removed: try again")?;
    }
}

async fn start(data: &DataFolder) -> Result<Http> {
    data.create()?;
    let log = File::options()
        .create(true)
        .append(true)
        .open(data.log())
        .context("cannot open the server's log")?;
    let logged_before = log.metadata()?.len() as usize;
    let mut child = Command::new(std::env::current_exe()?)
        .args(["serve", "--detach", "--data"])
        .arg(data.path())
        .current_dir("/")
        .stdin(Stdio::null())
        .stdout(log.try_clone()?)
        .stderr(log)
        .spawn()
        .context("cannot start the server")?;

    let deadline = Instant::now() + START_TIMEOUT;
    while Instant::now() < deadline {
        // The exit status is read before connecting, because the child may have exited when another
        // command's server locked the folder first.
        let has_exited = child.try_wait()?.is_some();
        if let Some(server) = running(data).await? {
            note(format_args!(
                "Started the server; it logs to {} and ends with `tessera stop`.",
                data.log().display()
            ));
            return Ok(server);
        }
        if has_exited {
            let log = fs::read(data.log()).unwrap_or_default();
            let output = String::from_utf8_lossy(log.get(logged_before..).unwrap_or_default());
            bail!(
                "the server did not start: {}",
                output
                    .split_once("error: ")
                    .map_or(&*output, |(_, why)| why)
            );
        }
        sleep(Duration::from_millis(5)).await;
    }
    bail!(
        "the server has not started in {} seconds: see {}",
        START_TIMEOUT.as_secs(),
        data.log().display()
    )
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
