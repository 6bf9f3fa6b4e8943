//! A shell in a node. It is open to the same users as the SSH gateway, for as long as they have
//! permission to log in.

use std::future::pending;
use std::io;
use std::time::Duration;

use axum::extract::{Path, Query};
use axum::response::Response;
use futures_util::{Sink, SinkExt, Stream, StreamExt};
use parking_lot::Mutex;
use serde::Deserialize;
use tessera_aggregate::access::LoginPermit;
use tessera_aggregate::{Denied, Result};
use tessera_model::urn::Urn;
use tessera_node::client::{
    self, Blob, Input, MAX_CHUNK, Output, Program, SessionInput, SessionOutput, Terminal,
};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tokio_tungstenite::tungstenite::{self, Message};

use super::ApiResult;
use super::screen::{Screen, Size};
use super::socket::{self, Handshake, Session, Socket};
use crate::nodes::{Nodes, Running};

/// The minimum time between two frames.
const FRAME_INTERVAL: Duration = Duration::from_millis(20);
/// After this much work the emulator sleeps for twice as long, so that a flood of output does not
/// delay other calls.
const TIME_SLICE: Duration = Duration::from_millis(2);
/// How many bytes are emulated between two reads of the clock. A few bytes can cause much work, as
/// with the sequence that repeats a character.
const FEED_BYTES: usize = 64;
/// An idle screen is sent this often, to detect a page that has gone.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum PageEvent {
    Keys(String),
    Resize(Size),
    /// Scrolls by this many lines towards the oldest.
    Scroll(isize),
}

/// The login that a terminal was opened with.
#[derive(Clone)]
struct Login {
    slice: Urn,
    name: String,
    permit: LoginPermit,
}

struct Shell {
    session: Session,
    login: Login,
    screen: Mutex<Screen>,
    changed: Notify,
}

pub(super) async fn open(
    Path((slice, name)): Path<(String, String)>,
    Query(size): Query<Size>,
    handshake: Handshake,
    Running(nodes): Running,
) -> ApiResult<Response> {
    let session = handshake.session.clone();
    let user = session.user()?;
    let slice = session.aggregate.authority.resolve_slice(&user, &slice)?;
    let permit = session.aggregate.slices.own_login(&user, &slice, &name)?;
    tracing::info!(user = %user.urn(), %slice, node = ?name, "opened a terminal in the console");
    let login = Login {
        slice,
        name,
        permit,
    };
    let shell = Shell {
        session,
        login: login.clone(),
        screen: Mutex::new(Screen::new(size)),
        changed: Notify::new(),
    };
    Ok(handshake.accept(
        move |session| login.authorize(session),
        |socket| {
            Box::pin(async move {
                let outcome = shell.run(socket, &nodes).await;
                outcome.unwrap_or_else(|error| error.to_string())
            })
        },
    ))
}

impl Login {
    fn authorize(&self, session: &Session) -> Result<()> {
        let user = session.user()?;
        let permit = session
            .aggregate
            .slices
            .own_login(&user, &self.slice, &self.name)?;
        if permit == self.permit {
            Ok(())
        } else {
            Err(Denied::NoLogin(self.slice.name().to_owned()).into())
        }
    }
}

impl Shell {
    /// Runs the shell, and returns a message that says how it ended.
    async fn run(&self, socket: &mut Socket, nodes: &Nodes) -> io::Result<String> {
        let request = client::Session {
            login: self.login.permit.login().to_string(),
            program: Program::Shell,
            terminal: Some(Terminal {
                kind: "xterm-256color".to_owned(),
                size: self.screen.lock().size(),
                modes: Vec::new(),
            }),
            environment: vec![("LANG".to_owned(), "C.UTF-8".to_owned())],
        };
        let (input, output) =
            client::session(nodes.connect(&self.login.permit).await?, request).await?;
        let (mut to_page, from_page) = socket.split();
        let outcome = tokio::select! {
            outcome = self.emulate(output) => outcome,
            outcome = self.forward_input(from_page, input) => outcome,
            outcome = self.send_frames(&mut to_page) => outcome,
        };
        self.send_frame(&mut to_page).await?;
        outcome
    }

    async fn emulate(&self, mut output: SessionOutput) -> io::Result<String> {
        let mut worked = Duration::ZERO;
        loop {
            let Ok(next) = output.next().await else {
                return Ok("the node has stopped or restarted".to_owned());
            };
            match next {
                Output::Stdout { bytes } | Output::Stderr { bytes } => {
                    for chunk in bytes.0.chunks(FEED_BYTES) {
                        let began = Instant::now();
                        self.change(|screen| screen.feed(chunk));
                        worked += began.elapsed();
                        if worked > TIME_SLICE {
                            sleep(std::mem::take(&mut worked) * 2).await;
                        }
                    }
                }
                Output::Exited { status } => {
                    return Ok(format!("the shell ended with status {status}"));
                }
                Output::Killed { signal, .. } => {
                    return Ok(format!("the shell was ended by signal {signal}"));
                }
            }
        }
    }

    async fn forward_input(
        &self,
        mut from_page: impl Stream<Item = tungstenite::Result<Message>> + Unpin,
        mut input: SessionInput,
    ) -> io::Result<String> {
        while let Some(Ok(message)) = from_page.next().await {
            let Message::Text(text) = message else {
                continue;
            };
            self.login
                .authorize(&self.session)
                .map_err(io::Error::other)?;
            for next in self.inputs(serde_json::from_str(&text)?) {
                if input.send(&next).await.is_err() {
                    // The shell has ended. The output task reports how.
                    return pending().await;
                }
            }
        }
        Ok("the page has gone".to_owned())
    }

    fn inputs(&self, event: PageEvent) -> Vec<Input> {
        match event {
            PageEvent::Keys(keys) => {
                self.change(|screen| screen.scroll(isize::MIN));
                let chunks = keys.as_bytes().chunks(MAX_CHUNK);
                let blobs = chunks.map(|chunk| Blob(chunk.to_vec()));
                blobs.map(|bytes| Input::Data { bytes }).collect()
            }
            PageEvent::Resize(size) => {
                self.change(|screen| screen.resize(size));
                let size = self.screen.lock().size();
                vec![Input::Resize { size }]
            }
            PageEvent::Scroll(lines) => {
                self.change(|screen| screen.scroll(lines));
                Vec::new()
            }
        }
    }

    async fn send_frames(&self, to_page: &mut (impl Sink<Message> + Unpin)) -> io::Result<String> {
        loop {
            self.send_frame(to_page).await?;
            sleep(FRAME_INTERVAL).await;
            drop(timeout(KEEPALIVE_INTERVAL, self.changed.notified()).await);
        }
    }

    async fn send_frame(&self, to_page: &mut (impl Sink<Message> + Unpin)) -> io::Result<()> {
        let frame = socket::message(&self.screen.lock().frame());
        let sent = to_page.send(frame).await;
        sent.map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn change(&self, change: impl FnOnce(&mut Screen)) {
        change(&mut self.screen.lock());
        self.changed.notify_one();
    }
}
