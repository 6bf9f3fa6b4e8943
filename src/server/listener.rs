//! Accepting connections, and the limits that apply before any route sees a request.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http1;
use hyper::{Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower_service::Service;
use tracing::{debug, warn};

use super::lenient::lenient;
use super::pace::{Busy, Pace};
use crate::api::{self, Origin};
use crate::config;

const MAX_HEADER_BYTES: usize = 64 * 1024;

/// What all connections share.
#[derive(Clone)]
pub(super) struct Listeners {
    router: Router,
    limits: Limits,
    places: Arc<Semaphore>,
    /// Asks the connection that has been idle longest to give up its place.
    crowded: Arc<Notify>,
    pub(super) stopping: CancellationToken,
    pub(super) connections: TaskTracker,
}

#[derive(Clone)]
struct Limits {
    body_bytes: usize,
    header: Duration,
    body: Duration,
    idle: Duration,
}

impl Listeners {
    pub(super) fn new(
        router: Router,
        settings: &config::Server,
        stopping: CancellationToken,
    ) -> Arc<Self> {
        let seconds = |count: std::num::NonZeroU32| Duration::from_secs(count.get().into());
        Arc::new(Self {
            router,
            limits: Limits {
                body_bytes: (settings.max_body_mib.get() as usize).saturating_mul(1 << 20),
                header: seconds(settings.header_seconds),
                body: seconds(settings.body_seconds),
                idle: seconds(settings.idle_seconds),
            },
            places: Arc::new(Semaphore::new(settings.max_connections.get() as usize)),
            crowded: Arc::default(),
            stopping,
            connections: TaskTracker::new(),
        })
    }

    /// Shares these limits and connections, with something more around the routes.
    pub(super) fn wrapped(&self, wrap: impl FnOnce(Router) -> Router) -> Arc<Self> {
        Arc::new(Self {
            router: wrap(self.router.clone()),
            ..self.clone()
        })
    }

    pub(super) async fn serve_tcp(
        self: Arc<Self>,
        listener: TcpListener,
        tls: Option<watch::Receiver<TlsAcceptor>>,
    ) {
        while let Some(accepted) = self.stopping.run_until_cancelled(listener.accept()).await {
            let Some((stream, _)) = accepted_or_pause(accepted).await else {
                continue;
            };
            let Some(Some(place)) = self.stopping.run_until_cancelled(self.place()).await else {
                return;
            };
            let this = Arc::clone(&self);
            let tls = tls.as_ref().map(|newest| newest.borrow().clone());
            self.connections.spawn(async move {
                this.serve_stream(stream, tls).await;
                drop(place);
            });
        }
    }

    /// Whoever can open the socket can read the site's keys beside it, and so is its operator.
    pub(super) async fn serve_control(self: Arc<Self>, listener: UnixListener) {
        while let Some(accepted) = self.stopping.run_until_cancelled(listener.accept()).await {
            let Some((stream, _)) = accepted_or_pause(accepted).await else {
                continue;
            };
            let this = Arc::clone(&self);
            self.connections
                .spawn(async move { this.serve_http(stream, Origin::Operator).await });
        }
    }

    async fn place(&self) -> Option<OwnedSemaphorePermit> {
        if self.places.available_permits() == 0 {
            self.crowded.notify_one();
        }
        Arc::clone(&self.places).acquire_owned().await.ok()
    }

    async fn serve_stream(&self, stream: TcpStream, tls: Option<TlsAcceptor>) {
        let Ok(address) = stream.set_nodelay(true).and_then(|()| stream.peer_addr()) else {
            return;
        };
        let Some(tls) = tls else {
            let certificates = Arc::default();
            let origin = Origin::Network {
                address,
                certificates,
            };
            return self.serve_http(stream, origin).await;
        };
        let handshake = self
            .stopping
            .run_until_cancelled(timeout(self.limits.header, tls.accept(stream)));
        match handshake.await {
            Some(Ok(Ok(stream))) => {
                let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
                let certificates = chain.iter().map(|der| der.to_vec()).collect();
                self.serve_http(
                    stream,
                    Origin::Network {
                        address,
                        certificates,
                    },
                )
                .await;
            }
            Some(Ok(Err(error))) => debug!(%address, %error, "a TLS handshake failed"),
            Some(Err(_)) | None => {}
        }
    }

    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        origin: Origin,
    ) {
        let pace = Pace::new();
        let service = hyper::service::service_fn(|request| async {
            let busy = pace.busy();
            let response = self.answer(request, origin.clone()).await;
            Ok::<_, Infallible>(response.map(|body| busy_while_streaming(body, busy)))
        });
        let connection = http1::Builder::new()
            .max_buf_size(MAX_HEADER_BYTES)
            .header_read_timeout(None)
            .title_case_headers(true)
            .serve_connection(TokioIo::new(lenient(pace.observe(stream))), service)
            .with_upgrades();
        tokio::pin!(connection);
        tokio::select! {
            _ = &mut connection => return,
            () = pace.stalled(self.limits.header, self.limits.idle, &self.crowded) => {}
            () = self.stopping.cancelled() => {}
        }
        // Lets a call under way finish, and ends TLS in a way that clients know to reconnect after.
        let grace = if pace.is_busy() {
            self.limits.body
        } else {
            Duration::from_millis(100)
        };
        connection.as_mut().graceful_shutdown();
        drop(timeout(grace, connection).await);
    }

    async fn answer(&self, request: Request<Incoming>, origin: Origin) -> Response {
        let (mut head, body) = request.into_parts();
        head.extensions.insert(origin);
        let body = match self.read_body(body).await {
            Ok(body) => body,
            Err((status, text)) => {
                let refusal = (status, [(header::CONNECTION, "close")], text).into_response();
                return api::turn_away(&head, refusal).await;
            }
        };
        let Ok(response) = self
            .router
            .clone()
            .call(Request::from_parts(head, body))
            .await;
        response
    }

    async fn read_body(&self, mut body: Incoming) -> Result<Body, (StatusCode, String)> {
        let Limits {
            body_bytes,
            body: patience,
            ..
        } = self.limits;
        let too_large = || {
            let text = format!(
                "the request is over {} MiB, this server's server.max_body_mib\n",
                body_bytes >> 20
            );
            (StatusCode::PAYLOAD_TOO_LARGE, text)
        };
        if body.size_hint().lower() > body_bytes as u64 {
            // A client that is cut off while sending never reads why, so hear out a little more.
            let mut rest = Limited::new(&mut body, body_bytes.saturating_mul(4));
            let drain = async { while let Some(Ok(_)) = rest.frame().await {} };
            drop(timeout(Duration::from_secs(1), drain).await);
            return Err(too_large());
        }
        match timeout(patience, Limited::new(body, body_bytes).collect()).await {
            Ok(Ok(collected)) => Ok(collected.to_bytes().into()),
            Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
            Ok(Err(error)) => Err((
                StatusCode::BAD_REQUEST,
                format!("the request's body is broken: {error}\n"),
            )),
            Err(_) => {
                let text = format!(
                    "the request's body took over {} seconds to arrive\n",
                    patience.as_secs()
                );
                Err((StatusCode::REQUEST_TIMEOUT, text))
            }
        }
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
