//! WebSockets that need a console session, and that close when it ends.
//!
//! A page cannot set a WebSocket's headers, so it sends its session's secret as a second
//! subprotocol. A remembered password or a client certificate is not accepted here.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures_util::SinkExt;
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde::Serialize;
use tessera_aggregate::access::Principal;
use tessera_aggregate::{Aggregate, Denied, Result};
use tessera_model::urn::Urn;
use tokio::time::{sleep, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

use super::{ApiResult, Problem};

/// How often an open socket checks its user's permission again.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);
const PROTOCOL: &str = "tessera";
/// RFC 6455, section 1.3.
const HANDSHAKE_GUID: &str = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
const MAX_MESSAGE: usize = 1 << 20;
const MAX_SOCKETS_PER_USER: usize = 64;

static SLOT_HOLDERS: Mutex<Vec<Urn>> = Mutex::new(Vec::new());

pub(super) type Socket = WebSocketStream<TokioIo<Upgraded>>;

/// Extracts a signed-in page's request for a WebSocket.
pub(super) struct Handshake {
    pub session: Session,
    key: String,
    upgrade: OnUpgrade,
    slot: SocketSlot,
}

#[derive(Clone)]
pub(super) struct Session {
    pub aggregate: Arc<Aggregate>,
    secret: String,
}

/// A socket's last message.
#[derive(Serialize)]
struct CloseMessage {
    ended: String,
}

/// One of a user's `MAX_SOCKETS_PER_USER` slots, which is released on drop.
struct SocketSlot(Urn);

impl Handshake {
    /// Completes the handshake, then runs `handler` until it returns a reason to close, `authorize`
    /// fails, or the server stops.
    pub fn accept(
        self,
        authorize: impl Fn(&Session) -> Result<()> + Send + Sync + 'static,
        handler: impl for<'a> FnOnce(&'a mut Socket) -> HandlerFuture<'a> + Send + 'static,
    ) -> Response {
        let digest = openssl::sha::sha1(format!("{}{HANDSHAKE_GUID}", self.key).as_bytes());
        tokio::spawn(async move {
            let (Ok(stream), _slot) = (self.upgrade.await, self.slot) else {
                return;
            };
            let config = WebSocketConfig::default()
                .read_buffer_size(4096)
                .max_message_size(Some(MAX_MESSAGE))
                .max_frame_size(Some(MAX_MESSAGE));
            let stream = TokioIo::new(stream);
            let mut socket = Socket::from_raw_socket(stream, Role::Server, Some(config)).await;
            let ended = tokio::select! {
                why = handler(&mut socket) => why,
                why = self.session.wait_until_refused(authorize) => why,
            };
            let close = async {
                socket.send(message(&CloseMessage { ended })).await?;
                socket.close(None).await
            };
            drop(timeout(RECHECK_INTERVAL, close).await);
        });
        let headers = [
            (header::CONNECTION, "upgrade".to_owned()),
            (header::UPGRADE, "websocket".to_owned()),
            (header::SEC_WEBSOCKET_PROTOCOL, PROTOCOL.to_owned()),
            (header::SEC_WEBSOCKET_ACCEPT, STANDARD.encode(digest)),
        ];
        (StatusCode::SWITCHING_PROTOCOLS, headers).into_response()
    }
}

pub(super) type HandlerFuture<'a> = futures_util::future::BoxFuture<'a, String>;

pub(super) fn message(body: &impl Serialize) -> Message {
    Message::text(serde_json::to_string(body).unwrap_or_default())
}

impl Session {
    pub fn user(&self) -> Result<Principal> {
        let holder = self.aggregate.authority.session_holder(&self.secret)?;
        holder.ok_or_else(|| Denied::SessionOver.into())
    }

    async fn wait_until_refused(
        &self,
        authorize: impl Fn(&Self) -> Result<()> + Send + Sync,
    ) -> String {
        let mut why = "the server is stopping".to_owned();
        let watch = async {
            why = loop {
                match authorize(self) {
                    Ok(()) => sleep(RECHECK_INTERVAL).await,
                    Err(error) => break error.to_string(),
                }
            };
        };
        self.aggregate.site.until_stopping(watch).await;
        why
    }
}

impl FromRequestParts<Arc<Aggregate>> for Handshake {
    type Rejection = Problem;

    async fn from_request_parts(
        request: &mut Parts,
        aggregate: &Arc<Aggregate>,
    ) -> ApiResult<Self> {
        let text = |name| request.headers.get(name)?.to_str().ok();
        let protocols = text(header::SEC_WEBSOCKET_PROTOCOL).and_then(|list| list.split_once(','));
        let session = Session {
            aggregate: Arc::clone(aggregate),
            secret: protocols.unwrap_or_default().1.trim().to_owned(),
        };
        let slot = SocketSlot::acquire(session.user()?.urn())?;
        let key = text(header::SEC_WEBSOCKET_KEY).map(str::to_owned);
        let Some((key, upgrade)) = key.zip(request.extensions.remove::<OnUpgrade>()) else {
            return Err(Problem::bad_request("this route takes only WebSockets"));
        };
        Ok(Self {
            session,
            key,
            upgrade,
            slot,
        })
    }
}

impl SocketSlot {
    fn acquire(user: &Urn) -> ApiResult<Self> {
        let mut holders = SLOT_HOLDERS.lock();
        if holders.iter().filter(|holder| *holder == user).count() >= MAX_SOCKETS_PER_USER {
            let why =
                format!("you have {MAX_SOCKETS_PER_USER} pages and terminals open: close one");
            return Err(Problem(StatusCode::TOO_MANY_REQUESTS, why));
        }
        holders.push(user.clone());
        Ok(Self(user.clone()))
    }
}

impl Drop for SocketSlot {
    fn drop(&mut self) {
        let mut holders = SLOT_HOLDERS.lock();
        if let Some(index) = holders.iter().position(|holder| *holder == self.0) {
            holders.swap_remove(index);
        }
    }
}
