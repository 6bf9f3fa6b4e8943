//! A command in an instance, with its input and output as streams of bytes.

use bytes::Bytes;
use futures_util::future::try_join3;
use futures_util::stream::{self, SelectAll, SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use hyper::Method;
use serde::Deserialize;
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;

use super::events::Operation;
use super::{Engine, EngineError, Result, Socket, parse, route};

/// The engine kills the command when both halves are dropped.
pub struct Exec {
    pub input: ExecInput,
    pub output: ExecOutput,
}

pub struct ExecInput(SplitSink<Socket, Message>);

pub struct ExecOutput {
    stdout: Socket,
    /// These sockets are read only so that the engine's pings do not pile up.
    others: SelectAll<SplitStream<Socket>>,
}

#[derive(Deserialize)]
struct ExecMetadata {
    fds: Secrets,
}

#[derive(Deserialize)]
struct Secrets {
    #[serde(rename = "0")]
    stdin: String,
    #[serde(rename = "1")]
    stdout: String,
    #[serde(rename = "2")]
    stderr: String,
}

impl Engine {
    /// Runs a command as root. A command that cannot start gives no error, only empty output.
    pub async fn exec(&self, instance: &str, command: &[&str]) -> Result<Exec> {
        let request = json!({"command": command, "wait-for-websocket": true, "interactive": false});
        let exec = route(["instances", instance, "exec"]);
        let reply = self.send_json(Method::POST, &exec, &request).await?;
        let Operation { id, metadata, .. } = parse(reply.metadata)?;
        let ExecMetadata { fds } = parse(metadata)?;
        let open = |secret: String| {
            let socket = route(["operations", &id, "websocket"]).query("secret", secret);
            self.websocket(socket)
        };
        let (stdin, stdout, stderr) =
            try_join3(open(fds.stdin), open(fds.stdout), open(fds.stderr)).await?;
        let (input, pings) = stdin.split();
        let others = stream::select_all([pings, stderr.split().1]);
        Ok(Exec {
            input: ExecInput(input),
            output: ExecOutput { stdout, others },
        })
    }
}

impl ExecInput {
    pub async fn send(&mut self, bytes: impl Into<Bytes>) -> Result<()> {
        let sent = self.0.send(Message::Binary(bytes.into())).await;
        sent.map_err(EngineError::unknown)
    }
}

impl ExecOutput {
    /// Returns the next chunk of standard output, or `None` once it has ended or failed. This is
    /// cancel-safe.
    pub async fn next(&mut self) -> Option<Bytes> {
        loop {
            let message = tokio::select! {
                message = self.stdout.next() => message?.ok()?,
                Some(_) = self.others.next() => continue,
            };
            match message {
                Message::Binary(bytes) => return Some(bytes),
                Message::Text(_) | Message::Close(_) => return None,
                _ => {}
            }
        }
    }
}
