//! Reloads the settings and trusted roots on SIGHUP, and keeps the TLS certificates fresh.
//!
//! The settings, the roots and each certificate are replaced independently. One that cannot be read
//! stays as it was, and the log says why.

use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tessera_aggregate::Privileged;
use tessera_support::blocking;
use tessera_support::config::{DataFolder, Settings};
use tessera_support::telemetry::call::Call;
use tokio::signal::unix::Signal;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tracing::{error, info, warn};

use super::error::ServerError;
use super::{tls, web};

const CERTIFICATE_INTERVAL: Duration = Duration::from_secs(3600);

/// Command-line options that override the settings file.
#[derive(Clone, Copy)]
pub struct Flags {
    pub listen: Option<SocketAddr>,
    pub egress: bool,
}

/// The TLS configuration that each listener uses for new connections.
pub(super) struct Certificates {
    pub(super) site: watch::Sender<TlsAcceptor>,
    pub(super) web: Option<watch::Sender<TlsAcceptor>>,
}

pub(super) struct Reloader {
    pub(super) data: DataFolder,
    pub(super) aggregate: Arc<Privileged>,
    pub(super) flags: Flags,
    pub(super) certificates: Certificates,
}

impl Flags {
    pub(super) fn apply(self, settings: &mut Settings) {
        settings.server.listen = self.listen.unwrap_or(settings.server.listen);
        settings.egress.enabled |= self.egress;
    }
}

impl Reloader {
    /// Runs until it is dropped.
    pub(super) async fn run(self, mut hangups: Signal) {
        loop {
            let got_sighup = timeout(CERTIFICATE_INTERVAL, hangups.recv()).await.is_ok();
            blocking(|| self.refresh_certificates());
            if got_sighup {
                let reload = async { blocking(|| self.reload()) };
                Call::background("reload").run(reload).await;
            }
        }
    }

    fn reload(&self) {
        log_failure("settings", self.reload_settings());
        let trust = self.aggregate.reload_roots();
        log_failure("trusted roots", trust.map_err(ServerError::from));
        info!("the reload is over");
    }

    fn reload_settings(&self) -> Result<(), ServerError> {
        let mut settings = Settings::load(&self.data)?;
        self.flags.apply(&mut settings);
        for setting in settings.keep_fixed(&self.aggregate.site.settings()) {
            warn!(setting, "a changed setting takes a restart");
        }
        Ok(self.aggregate.replace_settings(settings)?)
    }

    /// Connections that are open keep the certificate that they were shown.
    fn refresh_certificates(&self) {
        let fresh = tls::site_acceptor(&self.aggregate);
        let site = fresh.map(|fresh| drop(self.certificates.site.send_replace(fresh)));
        log_failure("server certificate", site);
        let Some(listener) = &self.certificates.web else {
            return;
        };
        let fresh = web::tls(&self.data, &self.aggregate.site.settings().web);
        let web = fresh.map(|fresh| drop(fresh.map(|fresh| listener.send_replace(fresh))));
        log_failure("web certificate", web);
    }
}

fn log_failure(what: &str, outcome: Result<(), impl Display>) {
    if let Err(error) = outcome {
        error!(reason = error.to_string(), "keeping the old {what}");
    }
}
