//! Why the server could not start, or had to stop.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use tessera_aggregate as aggregate;
use tessera_control::TaskFailure;
use tessera_runtime::DriverError;
use tessera_store::StoreError;
use tessera_support::config::ConfigError;
use tessera_trust::SiteError;

use super::other_server::OtherServer;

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
        "this site's keys are gone from {0}: put them back, or make new ones with `tessera init` and then renew every user. If `tessera init` was cut short, run it again"
    )]
    KeysLost(PathBuf),
    #[error(
        "this data folder is a copy of {original}, and would take over that site's instances on the cluster: use the original. If the original will never run again, delete {claim}"
    )]
    CopyOnCluster { original: PathBuf, claim: PathBuf },
    #[error(
        "cannot listen on {address}: {source}. Choose another address with --listen, or server.listen in the settings"
    )]
    Listen {
        address: SocketAddr,
        source: io::Error,
    },
    #[error(
        "{0}. To serve a second site, choose another address with --listen, or server.listen in its settings"
    )]
    PortOfOtherServer(OtherServer),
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
    #[error(transparent)]
    Task(#[from] TaskFailure),
    #[error("{}", .0.detail())]
    Aggregate(#[from] aggregate::Error),
}

impl ServerError {
    /// Wraps an I/O error as "cannot `action`".
    pub(super) fn doing(action: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::System { action, source }
    }
}
