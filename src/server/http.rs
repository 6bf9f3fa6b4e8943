//! Accepting connections, and the limits that apply before any route sees a request.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http_body_util::BodyExt;
use hyper::Request;
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tessera_aggregate::access::Principal;
use tessera_api::{self as api, Apis, Origin};
use tessera_http::Stream;
use tessera_support::config;
use tessera_support::fairness::{FairPool, FairScheduler, Share, Source};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{debug, warn};

use super::activity::{Activity, BusyGuard};
use super::escape::escape_request_targets;
use super::host_check::misdirected;
use super::upload::Uploads;

const MAX_HEADER_BYTES: usize = 64 * 1024;
const MAX_CONTROL_CONNECTIONS: usize = 1024;
/// The address under which the control socket's clients are counted. No client on the network has this address.
const OPERATOR: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// The APIs, limits and open connections that all HTTP listeners share.
#[derive(Clone)]
pub(super) struct HttpServer {
    apis: Apis,
    /// On a listener without TLS, the host name that requests may use for this server.
    hostname: Option<String>,
    timeouts: Timeouts,
    slots: FairPool<Source>,
    scheduler: Arc<FairScheduler>,
    uploads: Arc<Uploads>,
    stopping: CancellationToken,
    connections: TaskTracker,
}

#[derive(Clone)]
struct Timeouts {
    header: Duration,
    body: Duration,
    idle: Duration,
}

impl HttpServer {
    pub(super) fn new(apis: Apis, settings: &config::Server) -> Arc<Self> {
        let seconds = |count: std::num::NonZeroU32| Duration::from_secs(count.get().into());
        Arc::new(Self {
            apis,
            hostname: None,
            timeouts: Timeouts {
                header: seconds(settings.header_seconds),
                body: seconds(settings.body_seconds),
                idle: seconds(settings.idle_seconds),
            },
            slots: FairPool::of_connections(settings.max_connections.get() as usize),
            scheduler: Arc::default(),
            uploads: Arc::new(Uploads::new(settings)),
            stopping: CancellationToken::new(),
            connections: TaskTracker::new(),
        })
    }

    /// A handle for a listener without TLS. It shares these limits and connections, and also checks
    /// each request's `Host` header.
    pub(super) fn with_host_check(&self, hostname: String) -> Arc<Self> {
        Arc::new(Self {
            hostname: Some(hostname),
            ..self.clone()
        })
    }

    /// Closes every listener and idle connection. Calls under way continue.
    pub(super) fn stop_accepting(&self) {
        self.stopping.cancel();
    }

    /// Waits until every connection has closed.
    pub(super) async fn drain(&self) {
        self.connections.close();
        self.connections.wait().await;
    }

    /// Accepts connections until the server stops or the listener fails.
    pub(super) async fn serve_tcp(
        self: Arc<Self>,
        listener: TcpListener,
        tls: Option<watch::Receiver<TlsAcceptor>>,
    ) -> io::Result<()> {
        while let Some(accepted) = self.stopping.run_until_cancelled(listener.accept()).await {
            let Some((stream, address)) = check_accept(accepted).await? else {
                continue;
            };
            let Some(slot) = self.slots.admit(address.ip().into()) else {
                debug!(%address, "turned a connection away, as all are busy");
                continue;
            };
            let this = Arc::clone(&self);
            let tls = tls.as_ref().map(|newest| newest.borrow().clone());
            self.connections.spawn(async move {
                let serving = pin!(this.serve_stream(stream, tls, slot));
                this.scheduler.share(address.ip().into(), serving).await
            });
        }
        Ok(())
    }

    /// Treats every client as the operator, because anyone who can open the socket can also read the
    /// site's keys beside it.
    pub(super) async fn serve_control(
        self: Arc<Self>,
        listener: UnixListener,
        operator: Principal,
    ) -> io::Result<()> {
        let slots = FairPool::of_connections(MAX_CONTROL_CONNECTIONS);
        while let Some(accepted) = self.stopping.run_until_cancelled(listener.accept()).await {
            let Some((stream, _)) = check_accept(accepted).await? else {
                continue;
            };
            let Some(slot) = slots.admit(OPERATOR.into()) else {
                continue;
            };
            let this = Arc::clone(&self);
            let origin = Origin::Operator(operator.clone());
            self.connections
                .spawn(async move { this.serve_http(Box::new(stream), origin, slot).await });
        }
        Ok(())
    }

    async fn serve_stream(&self, stream: TcpStream, tls: Option<TlsAcceptor>, slot: Share<Source>) {
        let Ok(address) = stream.set_nodelay(true).and_then(|()| stream.peer_addr()) else {
            return;
        };
        let Some(tls) = tls else {
            let certificates = Arc::default();
            let origin = Origin::Network {
                address,
                certificates,
            };
            return self.serve_http(Box::new(stream), origin, slot).await;
        };
        let handshake = tokio::select! {
            handshake = tls.accept(stream) => handshake,
            () = sleep(self.timeouts.header) => return,
            () = slot.evicted() => return,
            () = self.stopping.cancelled() => return,
        };
        match handshake {
            Ok(stream) => {
                let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
                let certificates = chain.iter().map(|der| der.to_vec()).collect();
                let origin = Origin::Network {
                    address,
                    certificates,
                };
                self.serve_http(Box::new(stream), origin, slot).await;
            }
            Err(error) => debug!(%address, %error, "a TLS handshake failed"),
        }
    }

    /// The stream is boxed, so that hyper's server is compiled once for all kinds of stream.
    async fn serve_http(&self, stream: Box<dyn Stream>, origin: Origin, slot: Share<Source>) {
        let activity = Activity::new(slot);
        let service = hyper::service::service_fn(|request| async {
            let busy = activity.busy();
            let response = self.handle(request, origin.clone(), &activity).await;
            Ok::<_, Infallible>(response.map(|body| busy_while_streaming(body, busy)))
        });
        let connection = http1::Builder::new()
            .max_buf_size(MAX_HEADER_BYTES)
            .header_read_timeout(None)
            .title_case_headers(true)
            .serve_connection(
                TokioIo::new(escape_request_targets(activity.observe(stream))),
                service,
            )
            .with_upgrades();
        tokio::pin!(connection);
        let may_finish = tokio::select! {
            _ = &mut connection => return,
            () = activity.timed_out(self.timeouts.header, self.timeouts.idle) => false,
            () = activity.evicted() => false,
            () = self.stopping.cancelled() => activity.is_busy(),
        };
        // A graceful shutdown lets a call under way finish, and closes TLS cleanly so that clients
        // know to reconnect.
        let grace = if may_finish {
            self.timeouts.body
        } else {
            Duration::from_millis(100)
        };
        connection.as_mut().graceful_shutdown();
        drop(timeout(grace, connection).await);
    }

    async fn handle(
        &self,
        request: Request<Incoming>,
        origin: Origin,
        activity: &Activity,
    ) -> Response {
        let (mut head, body) = request.into_parts();
        let from = match &origin {
            Origin::Network { address, .. } => address.ip(),
            Origin::Operator(_) => OPERATOR,
        };
        head.extensions.insert(origin);
        let (body, permit) = match self.uploads.read(body, from.into()).await {
            Ok(read) => read,
            Err(refusal) => return api::reject(&head, refusal.into_response()).await,
        };
        let hostname = self.hostname.as_ref();
        if let Some(refusal) = hostname.and_then(|own| misdirected(&head.headers, own)) {
            return api::reject(&head, refusal).await;
        }
        activity.request_received();
        permit
            .hold_during(self.apis.handle(head, body.into()))
            .await
    }
}

/// Keeps the connection busy during a reply of unknown length, which may send nothing for hours.
fn busy_while_streaming(body: Body, busy: BusyGuard) -> Body {
    if body.size_hint().exact().is_some() {
        return body;
    }
    Body::new(body.map_frame(move |frame| {
        let _held = &busy;
        frame
    }))
}

/// Returns `None` after a temporary error, and fails if the socket has stopped listening.
async fn check_accept<T>(accepted: io::Result<T>) -> io::Result<Option<T>> {
    match accepted {
        Ok(connection) => Ok(Some(connection)),
        Err(error) if error.kind() == ErrorKind::InvalidInput => Err(error),
        // The process is probably out of descriptors, so an immediate retry would only spin.
        Err(error) => {
            warn!(%error, "cannot accept a connection");
            sleep(Duration::from_millis(100)).await;
            Ok(None)
        }
    }
}
