//! What keeps a server right for years without a restart: SIGHUP, and fresh certificates.
//!
//! Settings, trust and each certificate are replaced on their own. One that cannot be read stays
//! as it was, and the log says why.

use std::fmt::Display;
use std::net::SocketAddr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{self, UnixDatagram};
use std::time::Duration;

use tessera_aggregate::Aggregate;
use tessera_support::config::{DataFolder, Settings};
use tessera_support::telemetry::call::Call;
use tokio::signal::unix::Signal;
use tokio::sync::watch;
use tokio::task::block_in_place;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tracing::{error, info, warn};

use super::{ServerError, tls, web};

const CERTIFICATE_INTERVAL: Duration = Duration::from_secs(3600);

/// What the command line says, which wins over the settings file.
#[derive(Clone, Copy)]
pub struct Flags {
    pub listen: Option<SocketAddr>,
    pub egress: bool,
}

pub(super) struct Upkeep<'a> {
    pub(super) data: &'a DataFolder,
    pub(super) aggregate: &'a Aggregate,
    pub(super) flags: Flags,
    pub(super) tls: watch::Sender<TlsAcceptor>,
    pub(super) web_tls: Option<watch::Sender<TlsAcceptor>>,
}

impl Flags {
    pub(super) fn apply(self, settings: &mut Settings) {
        settings.server.listen = self.listen.unwrap_or(settings.server.listen);
        settings.egress.enabled |= self.egress;
    }
}

impl Upkeep<'_> {
    /// Works until it is dropped.
    pub(super) async fn run(self, mut hangups: Signal) {
        loop {
            let is_asked = timeout(CERTIFICATE_INTERVAL, hangups.recv()).await.is_ok();
            block_in_place(|| self.refresh_certificates());
            if is_asked {
                let reload = async { block_in_place(|| self.reload()) };
                Call::background("reload").run(reload).await;
            }
        }
    }

    fn reload(&self) {
        kept_on_failure("settings", self.reload_settings());
        let trust = self.aggregate.reload_roots();
        kept_on_failure("trusted roots", trust.map_err(ServerError::from));
        info!("the reload is over");
    }

    fn reload_settings(&self) -> Result<(), ServerError> {
        let mut settings = Settings::load(self.data)?;
        self.flags.apply(&mut settings);
        for setting in settings.keep_fixed(self.aggregate.settings()) {
            warn!(setting, "a changed setting takes a restart");
        }
        Ok(self.aggregate.replace_settings(settings)?)
    }

    /// Connections that are open keep the certificate that they were shown.
    fn refresh_certificates(&self) {
        let own = tls::of_site(self.aggregate).map(|fresh| drop(self.tls.send_replace(fresh)));
        kept_on_failure("server certificate", own);
        let Some(listener) = &self.web_tls else {
            return;
        };
        let fresh = web::tls(self.data, &self.aggregate.settings().web);
        let web = fresh.map(|fresh| drop(fresh.map(|fresh| listener.send_replace(fresh))));
        kept_on_failure("web certificate", web);
    }
}

/// Tells systemd, if that started the server, that calls are now answered.
pub(super) fn announce_ready() {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => net::SocketAddr::from_abstract_name(name),
        None => net::SocketAddr::from_pathname(&socket),
    };
    let sent = address.and_then(|to| UnixDatagram::unbound()?.send_to_addr(b"READY=1", &to));
    if let Err(error) = sent {
        warn!(%error, "cannot tell the service manager that the server is ready");
    }
}

fn kept_on_failure(what: &str, outcome: Result<(), impl Display>) {
    if let Err(error) = outcome {
        error!(reason = error.to_string(), "keeping the old {what}");
    }
}
