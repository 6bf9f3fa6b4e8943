//! A client of the REST API that LXD and Incus share. It knows nothing of nodes.
//!
//! A read is retried when its response is lost. A change is not: its error says that the outcome is
//! unknown, and the driver's next call starts by reading the current state. A change is retried
//! only if the engine refused it because its instance was busy or its cluster member was not ready.

mod error;
mod events;
mod exec;
mod route;
mod tls;

use std::collections::BTreeMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use hyper::http::request::Builder;
use hyper::{Method, Request, Response, StatusCode, header};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
pub use tessera_http::Address;
use tessera_http::{Body, Pool, Upgraded, to_bytes, upgrade};
use tokio::time::{Instant, sleep, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

pub use self::error::EngineError;
pub use self::events::Events;
use self::events::{OPERATION_TIMEOUT, Operations};
pub use self::exec::{Exec, ExecInput, ExecOutput};
pub use self::route::{Route, route};
pub use self::tls::Certificates;

/// The timeout for a response. For most changes, the response only names a background operation.
const TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_DELAY: Duration = Duration::from_millis(250);
/// A list of 50,000 instances takes about 100 MiB.
const MAX_REPLY: usize = 512 << 20;
const MAX_MESSAGE: usize = 4 << 20;

pub type Config = BTreeMap<String, String>;
pub type Devices = BTreeMap<String, Config>;

type Result<T> = std::result::Result<T, EngineError>;
type Socket = WebSocketStream<Upgraded>;

pub struct Engine {
    pool: Pool,
    project: String,
    operations: Operations,
}

#[derive(Deserialize)]
struct Reply {
    #[serde(rename = "type")]
    kind: String,
    #[serde(default)]
    error: String,
    #[serde(default)]
    metadata: Value,
}

#[derive(Deserialize)]
struct ReadReply<T> {
    #[serde(default)]
    error: String,
    metadata: Option<T>,
}

pub fn config<K: ToString, V: ToString>(pairs: impl IntoIterator<Item = (K, V)>) -> Config {
    let owned = |(key, value): (K, V)| (key.to_string(), value.to_string());
    pairs.into_iter().map(owned).collect()
}

impl Engine {
    /// No connection is made until the first call.
    pub fn new(addresses: Vec<Address>, project: String) -> Self {
        Self {
            pool: Pool::new(addresses),
            project,
            operations: Operations::default(),
        }
    }

    pub async fn get<T: DeserializeOwned>(&self, route: Route) -> Result<T> {
        retry_while_busy(|| self.get_within(route.clone(), TIMEOUT)).await
    }

    /// Makes up to two attempts, each limited to `limit`. The second goes to the next address.
    pub async fn get_within<T: DeserializeOwned>(
        &self,
        route: Route,
        limit: Duration,
    ) -> Result<T> {
        match self.read(&route, limit).await {
            Err(EngineError::Unknown(_)) => self.read(&route, limit).await,
            outcome => outcome,
        }
    }

    pub async fn find<T: DeserializeOwned>(&self, route: Route) -> Result<Option<T>> {
        match self.get(route).await {
            Err(error) if error.is_not_found() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Like every change, this waits for the operation that it starts, and returns its metadata.
    pub async fn post(&self, route: Route, body: &impl Serialize) -> Result<Value> {
        self.change(Method::POST, route, body).await
    }

    pub async fn put(&self, route: Route, body: &impl Serialize) -> Result<Value> {
        self.change(Method::PUT, route, body).await
    }

    pub async fn patch(&self, route: Route, body: &impl Serialize) -> Result<Value> {
        self.change(Method::PATCH, route, body).await
    }

    /// Succeeds if the resource does not exist.
    pub async fn delete(&self, route: Route) -> Result<()> {
        let delete = || async {
            let request = self.request(Method::DELETE, &route);
            match self.send(request, Body::empty(), TIMEOUT).await {
                Err(error) if error.is_not_found() => Ok(Value::Null),
                response => self.complete(decode(response?).await?, &route).await,
            }
        };
        retry_while_busy(delete).await.map(drop)
    }

    /// Posts a file. Each of `headers` is sent twice, with the prefixes `X-LXD-` and `X-Incus-`.
    pub async fn upload(
        &self,
        route: Route,
        headers: &[(&str, &str)],
        file: Body,
    ) -> Result<Value> {
        let mut request = self.request(Method::POST, &route);
        request = request.header(header::CONTENT_TYPE, "application/octet-stream");
        for (name, value) in headers {
            request = request.header(format!("X-LXD-{name}"), *value);
            request = request.header(format!("X-Incus-{name}"), *value);
        }
        let response = self.send(request, file, OPERATION_TIMEOUT).await?;
        self.complete(decode(response).await?, &route).await
    }

    pub async fn download(&self, route: Route) -> Result<Body> {
        let request = self.request(Method::GET, &route);
        let response = self.send(request, Body::empty(), TIMEOUT).await?;
        Ok(response.into_body())
    }

    async fn read<T: DeserializeOwned>(&self, route: &Route, limit: Duration) -> Result<T> {
        let request = self.request(Method::GET, route);
        let read: ReadReply<T> = decode(self.send(request, Body::empty(), limit).await?).await?;
        read.outcome()
    }

    async fn change(&self, method: Method, route: Route, body: &impl Serialize) -> Result<Value> {
        let change = || async {
            let reply = self.send_json(method.clone(), &route, body).await?;
            self.complete(reply, &route).await
        };
        retry_while_busy(change).await
    }

    /// Waits for the operation that a reply names, if any. Engine versions differ in which calls
    /// start one.
    async fn complete(&self, reply: Reply, route: &Route) -> Result<Value> {
        match reply.kind.as_str() {
            "async" => self.wait_for_operation(parse(reply.metadata)?, route).await,
            _ => Ok(reply.metadata),
        }
    }

    async fn send_json(
        &self,
        method: Method,
        route: &Route,
        body: &impl Serialize,
    ) -> Result<Reply> {
        let body = serde_json::to_vec(body).map_err(EngineError::malformed)?;
        let request = self.request(method, route);
        let request = request.header(header::CONTENT_TYPE, "application/json");
        decode(self.send(request, body.into(), TIMEOUT).await?).await
    }

    async fn websocket(&self, route: Route) -> Result<Socket> {
        let key = BASE64_STANDARD.encode(uuid::Uuid::new_v4());
        let request = (self.request(Method::GET, &route))
            .header(header::CONNECTION, "Upgrade")
            .header(header::UPGRADE, "websocket")
            .header(header::SEC_WEBSOCKET_VERSION, "13")
            .header(header::SEC_WEBSOCKET_KEY, key);
        let response = self.send(request, Body::empty(), TIMEOUT).await?;
        let stream = upgrade(response).await.map_err(EngineError::malformed)?;
        let config = WebSocketConfig::default()
            .read_buffer_size(4096)
            .max_message_size(Some(MAX_MESSAGE))
            .max_frame_size(Some(MAX_MESSAGE));
        Ok(Socket::from_raw_socket(stream, Role::Client, Some(config)).await)
    }

    fn request(&self, method: Method, route: &Route) -> Builder {
        Request::builder()
            .method(method)
            .uri(route.uri(&self.project))
            .header(header::HOST, "engine")
            .header(header::USER_AGENT, "tessera")
    }

    /// Sends a request, and turns an error status into [`EngineError::Refused`].
    async fn send(&self, request: Builder, body: Body, limit: Duration) -> Result<Response<Body>> {
        let request = request.body(body).map_err(EngineError::malformed)?;
        let response = self.pool.send(request, limit).await?;
        let status = response.status();
        if status.is_success() || status == StatusCode::SWITCHING_PROTOCOLS {
            return Ok(response);
        }
        let Reply { error: message, .. } = decode(response).await?;
        let status = status.as_u16();
        Err(EngineError::Refused { status, message })
    }
}

impl<T> ReadReply<T> {
    /// Later releases of LXD 5.0 answer a wait with status 200 at once, and then with the error of
    /// an operation that fails.
    fn outcome(self) -> Result<T> {
        match self.metadata {
            _ if !self.error.is_empty() => Err(EngineError::failed(self.error)),
            metadata => metadata.ok_or_else(|| EngineError::malformed("it has no metadata")),
        }
    }
}

async fn retry_while_busy<T, F: Future<Output = Result<T>>>(call: impl Fn() -> F) -> Result<T> {
    let started = Instant::now();
    loop {
        match call().await {
            Err(error) if error.is_busy() || error.is_member_not_ready() => {
                if started.elapsed() > TIMEOUT {
                    return Err(error);
                }
            }
            outcome => return outcome,
        }
        sleep(RETRY_DELAY).await;
    }
}

async fn decode<T: DeserializeOwned>(response: Response<Body>) -> Result<T> {
    let body = timeout(TIMEOUT, to_bytes(response.into_body(), MAX_REPLY)).await;
    let body = body.map_err(EngineError::unknown)?;
    serde_json::from_slice(&body.map_err(EngineError::unknown)?).map_err(EngineError::malformed)
}

fn parse<T: DeserializeOwned>(value: Value) -> Result<T> {
    serde_json::from_value(value).map_err(EngineError::malformed)
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn an_error_after_a_good_status_is_a_refusal() {
        let body = r#"{"type":"error","error_code":404,"error":"No image","metadata":null}"#;
        let read: ReadReply<Config> = serde_json::from_str(body).unwrap();
        let error = read.outcome().unwrap_err();
        assert_eq!(error.to_string(), "the engine says: No image");
        assert!(!error.is_not_found(), "the operation itself was found");
    }

    #[tokio::test]
    async fn only_a_change_that_found_its_instance_busy_is_sent_again() {
        let answers = [r#"Instance is busy running a "stop" operation"#, "Full"];
        let sent = Cell::new(0);
        let change = || async {
            let answer = answers[sent.replace(sent.get() + 1)];
            Err::<(), _>(EngineError::failed(answer.to_owned()))
        };
        let error = retry_while_busy(change).await.unwrap_err();
        assert_eq!(error.to_string(), "the engine says: Full");
    }
}
