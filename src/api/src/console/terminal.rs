//! A shell in a node, for whoever the SSH gateway would let in, and for as long as it would.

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

use super::Answer;
use super::screen::{Screen, Size};
use super::socket::{self, Offer, Session, Socket};
use crate::nodes::{Nodes, Running};

/// The least time between two pictures of the screen.
const FRAME: Duration = Duration::from_millis(20);
/// After this much work the emulator rests for twice as long, so a flood holds up no other call.
const SHIFT: Duration = Duration::from_millis(2);
/// The bytes between two looks at the clock. A few can ask for much, as by repeating a character.
const PIECE: usize = 64;
/// An idle screen is sent this often, which finds out whether the page is still there.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Order {
    Keys(String),
    Resize(Size),
    /// By this many lines towards the oldest.
    Scroll(isize),
}

/// The login that a terminal was opened with.
#[derive(Clone)]
struct Seat {
    slice: Urn,
    name: String,
    permit: LoginPermit,
}

struct Shell {
    session: Session,
    seat: Seat,
    screen: Mutex<Screen>,
    changed: Notify,
}

pub(super) async fn open(
    Path((slice, name)): Path<(String, String)>,
    Query(size): Query<Size>,
    offer: Offer,
    Running(nodes): Running,
) -> Answer<Response> {
    let session = offer.session.clone();
    let user = session.user()?;
    let slice = session.aggregate.authority.slice_called(&user, &slice)?;
    let permit = session.aggregate.slices.own_login(&user, &slice, &name)?;
    tracing::info!(user = %user.urn(), %slice, node = ?name, "opened a terminal in the console");
    let seat = Seat {
        slice,
        name,
        permit,
    };
    let shell = Shell {
        session,
        seat: seat.clone(),
        screen: Mutex::new(Screen::new(size)),
        changed: Notify::new(),
    };
    Ok(offer.accept(
        move |session| seat.admit(session),
        |socket| {
            Box::pin(async move {
                let outcome = shell.run(socket, &nodes).await;
                outcome.unwrap_or_else(|error| error.to_string())
            })
        },
    ))
}

impl Seat {
    fn admit(&self, session: &Session) -> Result<()> {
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
    /// Says how it ended.
    async fn run(&self, socket: &mut Socket, nodes: &Nodes) -> io::Result<String> {
        let wish = client::Session {
            login: self.seat.permit.login().to_string(),
            program: Program::Shell,
            terminal: Some(Terminal {
                kind: "xterm-256color".to_owned(),
                size: self.screen.lock().size(),
                modes: Vec::new(),
            }),
            environment: vec![("LANG".to_owned(), "C.UTF-8".to_owned())],
        };
        let (input, output) =
            client::session(nodes.connect(&self.seat.permit).await?, wish).await?;
        let (mut to_page, from_page) = socket.split();
        let ending = tokio::select! {
            ending = self.emulate(output) => ending,
            ending = self.obey(from_page, input) => ending,
            ending = self.show(&mut to_page) => ending,
        };
        self.send_frame(&mut to_page).await?;
        ending
    }

    async fn emulate(&self, mut output: SessionOutput) -> io::Result<String> {
        let mut worked = Duration::ZERO;
        loop {
            let Ok(next) = output.next().await else {
                return Ok("the node has stopped or restarted".to_owned());
            };
            match next {
                Output::Stdout { bytes } | Output::Stderr { bytes } => {
                    for piece in bytes.0.chunks(PIECE) {
                        let began = Instant::now();
                        self.change(|screen| screen.feed(piece));
                        worked += began.elapsed();
                        if worked > SHIFT {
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

    async fn obey(
        &self,
        mut from_page: impl Stream<Item = tungstenite::Result<Message>> + Unpin,
        mut input: SessionInput,
    ) -> io::Result<String> {
        while let Some(Ok(message)) = from_page.next().await {
            let Message::Text(text) = message else {
                continue;
            };
            self.seat.admit(&self.session).map_err(io::Error::other)?;
            for next in self.inputs(serde_json::from_str(&text)?) {
                if input.send(&next).await.is_err() {
                    // A shell that has ended takes no more, and its output says how it ended.
                    return pending().await;
                }
            }
        }
        Ok("the page has gone".to_owned())
    }

    fn inputs(&self, order: Order) -> Vec<Input> {
        match order {
            Order::Keys(keys) => {
                self.change(|screen| screen.scroll(isize::MIN));
                let chunks = keys.as_bytes().chunks(MAX_CHUNK);
                let blobs = chunks.map(|chunk| Blob(chunk.to_vec()));
                blobs.map(|bytes| Input::Data { bytes }).collect()
            }
            Order::Resize(size) => {
                self.change(|screen| screen.resize(size));
                let size = self.screen.lock().size();
                vec![Input::Resize { size }]
            }
            Order::Scroll(lines) => {
                self.change(|screen| screen.scroll(lines));
                Vec::new()
            }
        }
    }

    async fn show(&self, to_page: &mut (impl Sink<Message> + Unpin)) -> io::Result<String> {
        loop {
            self.send_frame(to_page).await?;
            sleep(FRAME).await;
            drop(timeout(LONGEST_SILENCE, self.changed.notified()).await);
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
