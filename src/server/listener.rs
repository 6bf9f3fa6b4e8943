//! Accepting connections, and the limits that apply before any route sees a request.

use std::convert::Infallible;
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
use tessera_api::{self as api, Apis, Origin};
use tessera_support::config;
use tessera_support::fairness::{FairPool, FairScheduler, Share, Source};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{debug, warn};

use super::lenient::lenient;
use super::pace::{Busy, Pace};
use super::plain::misdirected;
use super::upload::Uploads;

const MAX_HEADER_BYTES: usize = 64 * 1024;
const MAX_CONTROL_CONNECTIONS: usize = 1024;
/// What the control socket's clients count as. No client on the network has this address.
const OPERATOR: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// What all connections share.
#[derive(Clone)]
pub(super) struct Listeners {
    apis: Apis,
    /// On a listener without TLS, the name that requests must have for this server.
    hostname: Option<String>,
    limits: Limits,
    places: FairPool<Source>,
    cores: Arc<FairScheduler>,
    uploads: Arc<Uploads>,
    pub(super) stopping: CancellationToken,
    pub(super) connections: TaskTracker,
}

#[derive(Clone)]
struct Limits {
    header: Duration,
    body: Duration,
    idle: Duration,
}

impl Listeners {
    pub(super) fn new(
        apis: Apis,
        settings: &config::Server,
        stopping: CancellationToken,
    ) -> Arc<Self> {
        let seconds = |count: std::num::NonZeroU32| Duration::from_secs(count.get().into());
        Arc::new(Self {
            apis,
            hostname: None,
            limits: Limits {
                header: seconds(settings.header_seconds),
                body: seconds(settings.body_seconds),
                idle: seconds(settings.idle_seconds),
            },
            places: FairPool::of_connections(settings.max_connections.get() as usize),
            cores: Arc::default(),
            uploads: Arc::new(Uploads::new(settings)),
            stopping,
            connections: TaskTracker::new(),
        })
    }

    /// Shares these limits and connections, for a listener without TLS.
    pub(super) fn known_as(&self, hostname: String) -> Arc<Self> {
        Arc::new(Self {
            hostname: Some(hostname),
            ..self.clone()
        })
    }

    pub(super) async fn serve_tcp(
        self: Arc<Self>,
        listener: TcpListener,
        tls: Option<watch::Receiver<TlsAcceptor>>,
    ) {
        while let Some(accepted) = self.stopping.run_until_cancelled(listener.accept()).await {
            let Some((stream, address)) = accepted_or_pause(accepted).await else {
                continue;
            };
            let Some(place) = self.places.admit(address.ip().into()) else {
                debug!(%address, "turned a connection away, as all are busy");
                continue;
            };
            let this = Arc::clone(&self);
            let tls = tls.as_ref().map(|newest| newest.borrow().clone());
            self.connections.spawn(async move {
                let serving = pin!(this.serve_stream(stream, tls, place));
                this.cores.share(address.ip().into(), serving).await
            });
        }
    }

    /// Whoever can open the socket can read the site's keys beside it, and so is its operator.
    pub(super) async fn serve_control(self: Arc<Self>, listener: UnixListener) {
        let places = FairPool::of_connections(MAX_CONTROL_CONNECTIONS);
        while let Some(accepted) = self.stopping.run_until_cancelled(listener.accept()).await {
            let Some((stream, _)) = accepted_or_pause(accepted).await else {
                continue;
            };
            let Some(place) = places.admit(OPERATOR.into()) else {
                continue;
            };
            let this = Arc::clone(&self);
            self.connections
                .spawn(async move { this.serve_http(stream, Origin::Operator, place).await });
        }
    }

    async fn serve_stream(
        &self,
        stream: TcpStream,
        tls: Option<TlsAcceptor>,
        place: Share<Source>,
    ) {
        let Ok(address) = stream.set_nodelay(true).and_then(|()| stream.peer_addr()) else {
            return;
        };
        let Some(tls) = tls else {
            let certificates = Arc::default();
            let origin = Origin::Network {
                address,
                certificates,
            };
            return self.serve_http(stream, origin, place).await;
        };
        let handshake = tokio::select! {
            handshake = tls.accept(stream) => handshake,
            () = sleep(self.limits.header) => return,
            () = place.lost() => return,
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
                self.serve_http(stream, origin, place).await;
            }
            Err(error) => debug!(%address, %error, "a TLS handshake failed"),
        }
    }

    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        origin: Origin,
        place: Share<Source>,
    ) {
        let pace = Pace::new(place);
        let service = hyper::service::service_fn(|request| async {
            let busy = pace.busy();
            let response = self.answer(request, origin.clone(), &pace).await;
            Ok::<_, Infallible>(response.map(|body| busy_while_streaming(body, busy)))
        });
        let connection = http1::Builder::new()
            .max_buf_size(MAX_HEADER_BYTES)
            .header_read_timeout(None)
            .title_case_headers(true)
            .serve_connection(TokioIo::new(lenient(pace.observe(stream))), service)
            .with_upgrades();
        tokio::pin!(connection);
        let may_finish = tokio::select! {
            _ = &mut connection => return,
            () = pace.stalled(self.limits.header, self.limits.idle) => false,
            () = pace.displaced() => false,
            () = self.stopping.cancelled() => pace.is_busy(),
        };
        // Lets a call under way finish, and ends TLS in a way that clients know to reconnect after.
        let grace = if may_finish {
            self.limits.body
        } else {
            Duration::from_millis(100)
        };
        connection.as_mut().graceful_shutdown();
        drop(timeout(grace, connection).await);
    }

    async fn answer(&self, request: Request<Incoming>, origin: Origin, pace: &Pace) -> Response {
        let (mut head, body) = request.into_parts();
        let from = match &origin {
            Origin::Network { address, .. } => address.ip(),
            Origin::Operator => OPERATOR,
        };
        head.extensions.insert(origin);
        let (body, share) = match self.uploads.read(body, from.into()).await {
            Ok(read) => read,
            Err(refusal) => return api::turn_away(&head, refusal.into_response()).await,
        };
        let hostname = self.hostname.as_ref();
        if let Some(refusal) = hostname.and_then(|own| misdirected(&head.headers, own)) {
            return api::turn_away(&head, refusal).await;
        }
        pace.serving();
        share.during(self.apis.answer(head, body.into())).await
    }
}

/// A reply of unknown length may be silent for hours without being idle.
fn busy_while_streaming(body: Body, busy: Busy) -> Body {
    if body.size_hint().exact().is_some() {
        return body;
    }
    Body::new(body.map_frame(move |frame| {
        let _held = &busy;
        frame
    }))
}

/// Accepting fails while descriptors are short, and trying again at once would only spin.
async fn accepted_or_pause<T>(accepted: std::io::Result<T>) -> Option<T> {
    if let Err(error) = &accepted {
        warn!(%error, "cannot accept a connection");
        sleep(Duration::from_millis(100)).await;
    }
    accepted.ok()
}
