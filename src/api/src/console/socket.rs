//! WebSockets that only a session opens, and that end with it.
//!
//! A page cannot set a WebSocket's headers, so it offers its session's secret as a second
//! subprotocol. A remembered password or a client certificate counts for nothing here.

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
use tessera_aggregate::handles::Aggregate;
use tessera_aggregate::{Denied, Result};
use tessera_model::urn::Urn;
use tokio::time::{sleep, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

use super::{Answer, Problem};

/// How soon a socket ends once its user may no longer have it.
pub(super) const RECHECK: Duration = Duration::from_secs(1);
const PROTOCOL: &str = "tessera";
/// RFC 6455, section 1.3.
const HANDSHAKE_GUID: &str = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
const MAX_MESSAGE: usize = 1 << 20;
const MAX_SOCKETS_PER_USER: usize = 64;

static HOLDERS: Mutex<Vec<Urn>> = Mutex::new(Vec::new());

pub(super) type Socket = WebSocketStream<TokioIo<Upgraded>>;

/// Extracts a signed-in page's request for a WebSocket.
pub(super) struct Offer {
    pub session: Session,
    key: String,
    upgrade: OnUpgrade,
    place: Place,
}

#[derive(Clone)]
pub(super) struct Session {
    pub aggregate: Arc<Aggregate>,
    secret: String,
}

/// A socket's last message.
#[derive(Serialize)]
struct Farewell {
    ended: String,
}

struct Place(Urn);

impl Offer {
    /// Runs `talk` until it says why it is over, `admit` refuses, or the server stops.
    pub fn accept(
        self,
        admit: impl Fn(&Session) -> Result<()> + Send + Sync + 'static,
        talk: impl for<'a> FnOnce(&'a mut Socket) -> Talk<'a> + Send + 'static,
    ) -> Response {
        let digest = openssl::sha::sha1(format!("{}{HANDSHAKE_GUID}", self.key).as_bytes());
        tokio::spawn(async move {
            let (Ok(stream), _place) = (self.upgrade.await, self.place) else {
                return;
            };
            let config = WebSocketConfig::default()
                .read_buffer_size(4096)
                .max_message_size(Some(MAX_MESSAGE))
                .max_frame_size(Some(MAX_MESSAGE));
            let stream = TokioIo::new(stream);
            let mut socket = Socket::from_raw_socket(stream, Role::Server, Some(config)).await;
            let ended = tokio::select! {
                why = talk(&mut socket) => why,
                why = self.session.refusal(admit) => why,
            };
            let farewell = async {
                socket.send(message(&Farewell { ended })).await?;
                socket.close(None).await
            };
            drop(timeout(RECHECK, farewell).await);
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

pub(super) type Talk<'a> = futures_util::future::BoxFuture<'a, String>;

pub(super) fn message(body: &impl Serialize) -> Message {
    Message::text(serde_json::to_string(body).unwrap_or_default())
}

impl Session {
    pub fn user(&self) -> Result<Principal> {
        let holder = self.aggregate.authority.session_holder(&self.secret)?;
        holder.ok_or_else(|| Denied::SessionOver.into())
    }

    async fn refusal(&self, admit: impl Fn(&Self) -> Result<()> + Send + Sync) -> String {
        let mut why = "the server is stopping".to_owned();
        let watch = async {
            why = loop {
                match admit(self) {
                    Ok(()) => sleep(RECHECK).await,
                    Err(error) => break error.to_string(),
                }
            };
        };
        self.aggregate.site.until_stopping(watch).await;
        why
    }
}

impl FromRequestParts<Arc<Aggregate>> for Offer {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, aggregate: &Arc<Aggregate>) -> Answer<Self> {
        let text = |name| request.headers.get(name)?.to_str().ok();
        let offered = text(header::SEC_WEBSOCKET_PROTOCOL).and_then(|list| list.split_once(','));
        let session = Session {
            aggregate: Arc::clone(aggregate),
            secret: offered.unwrap_or_default().1.trim().to_owned(),
        };
        let place = Place::take(session.user()?.urn())?;
        let key = text(header::SEC_WEBSOCKET_KEY).map(str::to_owned);
        let Some((key, upgrade)) = key.zip(request.extensions.remove::<OnUpgrade>()) else {
            return Err(Problem::bad_request("this route takes only WebSockets"));
        };
        Ok(Self {
            session,
            key,
            upgrade,
            place,
        })
    }
}

impl Place {
    fn take(user: &Urn) -> Answer<Self> {
        let mut holders = HOLDERS.lock();
        if holders.iter().filter(|holder| *holder == user).count() >= MAX_SOCKETS_PER_USER {
            let why =
                format!("you have {MAX_SOCKETS_PER_USER} pages and terminals open: close one");
            return Err(Problem(StatusCode::TOO_MANY_REQUESTS, why));
        }
        holders.push(user.clone());
        Ok(Self(user.clone()))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut holders = HOLDERS.lock();
        if let Some(place) = holders.iter().position(|holder| *holder == self.0) {
            holders.swap_remove(place);
        }
    }
}
