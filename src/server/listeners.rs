//! The server's HTTP listeners: HTTPS, the web listener, plain HTTP and the control socket.
//!
//! The TCP ports are bound before anything else starts, so that a port in use stops the server
//! before it has changed a node. Connections are accepted only once the control loops run.

use std::io::ErrorKind;
use std::sync::Arc;

use tessera_aggregate::Privileged;
use tessera_api::{Apis, LoopbackListener};
use tessera_control::Supervisor;
use tessera_support::config::DataFolder;
use tokio::net::TcpListener;
use tokio::sync::watch;

use super::error::ServerError;
use super::http::HttpServer;
use super::other_server::OtherServer;
use super::plain_http::PlainHttp;
use super::reload::Certificates;
use super::site::OpenFolder;
use super::web::WebListener;
use super::{control, tcp, tls};

/// The TCP ports that the settings name, bound but not yet served.
pub(super) struct Sockets {
    https: TcpListener,
    web: Option<WebListener>,
}

impl Sockets {
    /// Binds the ports, and writes the HTTPS address into the settings, which may have asked for
    /// any free port.
    pub(super) fn bind(folder: &mut OpenFolder) -> Result<Self, ServerError> {
        require_root_or_loopback(folder)?;
        let address = folder.settings.server.listen;
        let https = tcp::bind(address).map_err(|source| {
            let is_taken = source.kind() == ErrorKind::AddrInUse;
            match OtherServer::on(address.port()).filter(|_| is_taken) {
                Some(server) => ServerError::PortOfOtherServer(server),
                None => ServerError::Listen { address, source },
            }
        })?;
        folder.settings.server.listen = https.local_addr().unwrap_or(address);
        let web = WebListener::bind(&folder.data, &folder.settings.web)?;
        Ok(Self { https, web })
    }

    /// The certificates that these listeners start with.
    pub(super) fn certificates(&self, aggregate: &Privileged) -> Result<Certificates, ServerError> {
        let web = self.web.as_ref().and_then(|web| web.tls.clone());
        Ok(Certificates {
            site: watch::Sender::new(tls::site_acceptor(aggregate)?),
            web: web.map(watch::Sender::new),
        })
    }

    /// Starts a supervised task for each listener.
    pub(super) fn serve(
        self,
        tasks: &mut Supervisor,
        data: &DataFolder,
        aggregate: &Privileged,
        apis: Apis,
        certificates: &Certificates,
    ) -> Result<Arc<HttpServer>, ServerError> {
        let (plain, plain_listener) = PlainHttp::new();
        let apis = apis.with_extension(Arc::clone(&plain) as Arc<dyn LoopbackListener>);
        let http = HttpServer::new(apis, &aggregate.site.settings().server);

        let socket = control::bind(data).map_err(ServerError::doing("make the control socket"))?;
        let control = Arc::clone(&http).serve_control(socket, aggregate.operator());
        tasks.spawn_fallible("control socket", control);

        let https = Arc::clone(&http).serve_tcp(self.https, Some(certificates.site.subscribe()));
        tasks.spawn_fallible("HTTPS listener", https);

        let checked = http.with_host_check(aggregate.site.address().hostname.clone());
        tasks.spawn_fallible("plain HTTP listener", plain_listener.serve(checked));

        match (self.web, &certificates.web) {
            (Some(web), Some(tls)) => {
                let web = Arc::clone(&http).serve_tcp(web.listener, Some(tls.subscribe()));
                tasks.spawn_fallible("web listener", web);
            }
            (Some(web), None) => {
                let served = plain.serve_on(web.listener);
                served.map_err(ServerError::doing("serve plain HTTP"))?;
            }
            (None, _) => {}
        }
        Ok(http)
    }
}

fn require_root_or_loopback(folder: &OpenFolder) -> Result<(), ServerError> {
    let settings = &folder.settings;
    let addresses = [
        settings.server.listen.ip(),
        settings.gateway_address(),
        settings.volumes.nfs_listen,
    ];
    let web = settings.web.listen.map(|web| web.ip());
    match (addresses.into_iter().chain(web)).find(|ip| !ip.is_loopback()) {
        Some(ip) if !rustix::process::geteuid().is_root() => Err(ServerError::NotLoopback(ip)),
        _ => Ok(()),
    }
}
