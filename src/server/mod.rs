//! The server: puts the parts together, listens, and stops when it is told to.

pub mod control;
mod drivers;
mod heap;
mod lenient;
mod listener;
mod pace;
mod plain;
pub mod site;
mod tls;
mod trial;
mod upkeep;
mod upload;
mod volumes;
mod web;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tessera_aggregate as aggregate;
use tessera_aggregate::Aggregate;
use tessera_api as api;
use tessera_control::{self as reconcile, Controller, LoginGuard, Reconciler};
use tessera_gateway::Gateway;
use tessera_node::NodeConnector;
use tessera_runtime::DriverError;
use tessera_store::StoreError;
use tessera_support::config::{ConfigError, DataFolder};
use tessera_support::telemetry::call::Call;
use tessera_trust::SiteError;
use tokio::net::TcpSocket;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use self::drivers::Drivers;
use self::listener::Listeners;
use self::site::Opened;
pub use self::tls::crypto_provider;
pub use self::trial::try_node;
pub use self::upkeep::Flags;
use self::upkeep::Upkeep;

const BACKLOG: u32 = 4096;
const JUMP_PORT_RETRY: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error(
        "a server is already running on {0}: stop it with `tessera stop`, or name another folder with --data"
    )]
    AlreadyRunning(PathBuf),
    #[error(
        "a restore into {0} has not finished: if it was cut short, empty the folder and restore again"
    )]
    HalfRestored(PathBuf),
    #[error(
        "this site's store, {store}, is gone or has lost files: put it back, or `tessera restore` a backup into an empty folder. To give up every user, slice and volume instead, delete {host_key}"
    )]
    StoreLost { store: PathBuf, host_key: PathBuf },
    #[error(
        "this site's keys are gone from {0}: put them back, or make new ones with `tessera init` and then renew every user"
    )]
    KeysLost(PathBuf),
    #[error(
        "cannot listen on {address}: {source}. Choose another address with --listen, or server.listen in the settings"
    )]
    Listen {
        address: SocketAddr,
        source: io::Error,
    },
    #[error("cannot listen on {address}: {source}. Choose another web.listen in the settings")]
    WebListen {
        address: SocketAddr,
        source: io::Error,
    },
    #[error(
        "cannot read {path} ({source}): web.certificate and web.key must name PEM files, the key with no passphrase"
    )]
    WebFile {
        path: PathBuf,
        source: rustls::pki_types::pem::Error,
    },
    #[error(
        "web.certificate and web.key cannot be used together ({0}): give a chain, and the key of its first certificate"
    )]
    WebCertificate(rustls::Error),
    #[error(
        "without root, a node's root is the user who owns the site's keys, so the server listens on loopback only: run it as root to listen on {0}"
    )]
    NotLoopback(std::net::IpAddr),
    #[error("cannot {action}: {source}")]
    System {
        action: &'static str,
        source: io::Error,
    },
    #[error("the server's TLS certificate is unusable: {0}")]
    Tls(#[from] rustls::Error),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Site(#[from] SiteError),
    #[error(transparent)]
    Driver(#[from] DriverError),
    #[error("{}", .0.detail())]
    Aggregate(#[from] aggregate::Error),
}

/// Serves until SIGTERM or SIGINT, and then lets the calls under way finish. Nodes keep running.
pub async fn serve(data: &DataFolder, flags: Flags) -> Result<(), ServerError> {
    let mut terminate =
        signal(SignalKind::terminate()).map_err(ServerError::doing("watch for signals"))?;
    let mut interrupt =
        signal(SignalKind::interrupt()).map_err(ServerError::doing("watch for signals"))?;
    let hangups = signal(SignalKind::hangup()).map_err(ServerError::doing("watch for signals"))?;

    let mut opened = Opened::open(data).await?;
    flags.apply(&mut opened.settings);
    let address = opened.settings.server.listen;
    let gateway_address = opened.gateway_address();
    let exposed = [
        address.ip(),
        gateway_address,
        opened.settings.volumes.nfs_listen,
    ]
    .into_iter()
    .chain(opened.settings.web.listen.map(|web| web.ip()))
    .find(|ip| !ip.is_loopback());
    if let Some(ip) = exposed.filter(|_| !rustix::process::geteuid().is_root()) {
        return Err(ServerError::NotLoopback(ip));
    }
    let https = bind(address).map_err(|source| ServerError::Listen { address, source })?;
    opened.settings.server.listen = https.local_addr().unwrap_or(address);
    let web = web::Web::open(data, &opened.settings.web)?;

    let (aggregate, host_key) = opened.assemble()?;
    let upkeep = Upkeep {
        data,
        aggregate: &aggregate,
        flags,
        tls: watch::Sender::new(tls::of_site(&aggregate)?),
        web_tls: (web.as_ref()).and_then(|web| web.tls.clone().map(watch::Sender::new)),
    };
    let Drivers {
        driver,
        connector: inside,
        capture,
        stats,
        storage,
        volume_opener,
    } = drivers::open(data, &aggregate).await?;
    aggregate.follow_cluster(driver.cluster());
    let doors = Arc::new(LoginGuard {
        aggregate: Arc::clone(&aggregate),
        connector: Arc::clone(&inside),
    });
    let connector: Arc<dyn NodeConnector> = doors.clone();
    let gateway = Arc::new(Gateway::new(
        host_key,
        gateway_address,
        doors.clone(),
        doors,
    ));
    let (mut volumes, nfs_notice) = volumes::assemble(&aggregate, storage, volume_opener);
    aggregate.set_notices(
        driver
            .notices()
            .into_iter()
            .chain(open_jump_port(&aggregate, &gateway))
            .chain(nfs_notice)
            .collect(),
    );
    aggregate
        .notices()
        .iter()
        .for_each(|notice| warn!("{notice}"));
    let controller = Controller {
        aggregate: Arc::clone(&aggregate),
        connector: Arc::clone(&inside),
        stats: Arc::clone(&stats),
    };
    aggregate.resume().await?;
    volumes.start().await?;
    let volumes = tokio::spawn(Call::background("volumes").run(volumes.run()));
    let reconciler = tokio::spawn(
        Reconciler::start(Arc::clone(&aggregate), driver, inside, gateway)
            .await?
            .run(),
    );

    let controller = tokio::spawn(Call::background("services").run(controller.run()));

    let stopping = CancellationToken::new();
    let (plain, awaited) = plain::Plain::new();
    let listeners = Listeners::new(
        api::Apis::new(Arc::clone(&aggregate))
            .with(capture)
            .with(connector)
            .with(stats)
            .with(Arc::clone(&plain) as Arc<dyn api::Loopback>),
        &aggregate.settings().server,
        stopping.clone(),
    );
    let control = control::bind(data).map_err(ServerError::doing("make the control socket"))?;
    tokio::spawn(Arc::clone(&listeners).serve_control(control));
    tokio::spawn(Arc::clone(&listeners).serve_tcp(https, Some(upkeep.tls.subscribe())));
    tokio::spawn(awaited.serve(Arc::clone(&listeners), aggregate.address().hostname.clone()));
    match web {
        Some(web) if web.tls.is_some() => {
            let tls = upkeep.web_tls.as_ref().map(watch::Sender::subscribe);
            tokio::spawn(Arc::clone(&listeners).serve_tcp(web.listener, tls));
        }
        Some(web) => {
            let taken = plain.take(web.listener);
            taken.map_err(ServerError::doing("serve plain HTTP"))?;
        }
        None => {}
    }
    info!(
        "{} is serving at {}",
        aggregate.urn(),
        aggregate.address().url("")
    );
    upkeep::announce_ready();

    tokio::select! {
        () = aggregate.run_expiry() => {}
        _ = Call::background("pools").run(aggregate.run_pool_controller()) => {}
        () = upkeep.run(hangups) => {}
        () = heap::keep_trimmed() => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    info!("stopping; nodes keep running");
    control::remove(data);
    stopping.cancel();
    aggregate.end_waits();
    listeners.connections.close();
    listeners.connections.wait().await;
    controller.abort();
    reconciler.abort();
    volumes.abort();
    Ok(())
}

/// Deletes every slice of a server that is not running, and all that was made for them.
pub async fn destroy(data: &DataFolder) -> Result<(), ServerError> {
    let aggregate = Opened::open(data).await?.into_aggregate()?;
    aggregate
        .delete_everything(&aggregate.operator().admin()?)
        .await?;
    let Drivers { driver, .. } = drivers::open(data, &aggregate).await?;
    Ok(reconcile::clear(&*driver).await?)
}

impl ServerError {
    fn doing(action: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::System { action, source }
    }
}

fn bind(address: SocketAddr) -> io::Result<tokio::net::TcpListener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Every node has a port of its own, so a site can do without this one; the result is a notice.
fn open_jump_port(aggregate: &Aggregate, gateway: &Arc<Gateway>) -> Option<String> {
    let port = Some(aggregate.settings().gateway.jump_port).filter(|port| *port != 0)?;
    let error = gateway.open_jump(port).err()?;
    let gateway = Arc::clone(gateway);
    tokio::spawn(async move {
        while gateway.open_jump(port).is_err() {
            tokio::time::sleep(JUMP_PORT_RETRY).await;
        }
        info!("port {port} is free now, and takes `ssh -J`");
    });
    Some(format!(
        "`ssh -J` will not work while port {port} cannot be used ({error}): free it, or set gateway.jump_port"
    ))
}
