//! The server: it assembles the other crates, runs their loops and listeners under one supervisor,
//! and stops on a signal.

mod activity;
mod assembly;
pub mod cluster_claim;
pub mod control;
mod drivers;
mod error;
mod escape;
mod heap;
mod host_check;
mod http;
pub mod leftovers;
mod listeners;
pub mod other_server;
mod plain_http;
mod reload;
pub mod site;
mod systemd;
mod tcp;
mod tls;
mod trial;
mod upload;
mod web;

use std::sync::Arc;

use tessera_control::Supervisor;
use tessera_runtime::local;
use tessera_support::config::DataFolder;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{error, info};

use self::drivers::Drivers;
pub use self::error::ServerError;
use self::listeners::Sockets;
pub use self::reload::Flags;
use self::reload::Reloader;
use self::site::OpenFolder;
pub use self::trial::try_node;

/// Serves until SIGTERM or SIGINT, or until a supervised task ends, which is an error. In each case
/// the calls under way finish first, and nodes keep running.
pub async fn serve(data: &DataFolder, flags: Flags) -> Result<(), ServerError> {
    let mut terminate = watch_signal(SignalKind::terminate())?;
    let mut interrupt = watch_signal(SignalKind::interrupt())?;
    let hangups = watch_signal(SignalKind::hangup())?;

    let mut folder = OpenFolder::open(data).await?;
    folder.claim_cluster()?;
    flags.apply(&mut folder.settings);
    let sockets = Sockets::bind(&mut folder)?;

    let (aggregate, host_key) = folder.assemble()?;
    let certificates = sockets.certificates(&aggregate)?;
    let drivers = drivers::open(data, &aggregate).await?;

    let mut tasks = Supervisor::default();
    let apis = assembly::start(&mut tasks, &aggregate, drivers, host_key).await?;
    let http = sockets.serve(&mut tasks, data, &aggregate, apis, &certificates)?;
    let reloader = Reloader {
        data: data.clone(),
        aggregate: Arc::clone(&aggregate),
        flags,
        certificates,
    };
    tasks.spawn("reload", reloader.run(hangups));
    tasks.spawn("heap trimming", heap::trim_periodically());
    let url = aggregate.site.address().url("");
    info!("{} is serving at {url}", aggregate.site.urn());
    systemd::notify_ready();

    let outcome = tokio::select! {
        failure = tasks.next_failure() => {
            error!("{failure}");
            Err(failure.into())
        }
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    info!("stopping; nodes keep running");
    control::remove(data);
    http.stop_accepting();
    aggregate.end_waits();
    // The loops keep running until this returns, because a call under way may be waiting for one.
    http.drain().await;
    outcome
}

/// Deletes every slice of a server that is not running, and everything that was made for them.
pub async fn destroy(data: &DataFolder) -> Result<(), ServerError> {
    let folder = OpenFolder::open(data).await?;
    folder.claim_cluster()?;
    let aggregate = folder.into_aggregate()?;
    aggregate
        .delete_everything(&aggregate.operator().admin()?)
        .await?;
    let Drivers { driver, .. } = drivers::open(data, &aggregate).await?;
    Ok(tessera_control::clear(&driver).await?)
}

/// Moves the nodes of a server that is not running out of its unit's cgroup, if the first release
/// has left them there. Returns whether any were moved.
pub async fn move_nodes_out_of_unit(data: &DataFolder) -> Result<bool, ServerError> {
    if !local::has_nodes_in_service(&data.nodes()) {
        return Ok(false);
    }
    let locked = OpenFolder::open(data).await?;
    let settings = drivers::local_settings(&locked.settings);
    Ok(local::move_nodes_out_of_service(&data.nodes(), &settings)?)
}

fn watch_signal(kind: SignalKind) -> Result<Signal, ServerError> {
    signal(kind).map_err(ServerError::doing("watch for signals"))
}
