//! The server's end of a trunk: many connections to a node's init over one stream of bytes.
//!
//! Each comes out as a Unix socket, with its half-close and its hang-up, so callers cannot tell it
//! from a direct one. Each has a window of its own, so a slow one holds up no other, and a node
//! can make the server hold no more than that for each connection that the server has opened.

use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use parking_lot::Mutex;
use tessera_guest::protocol::{Blob, Carried, MAX_CHUNK, WINDOW};
use tessera_guest::wire::frame;
use tokio::io::{AsyncRead, AsyncWriteExt, Interest};
use tokio::net::UnixStream;
use tokio::net::unix::WriteHalf;
use tokio::sync::{mpsc, watch};

use super::client::{GuestError, receive};

const FRAMES_QUEUED: usize = 16;

pub struct Trunk {
    connections: Mutex<Connections>,
    outgoing: mpsc::Sender<Carried>,
}

/// The bytes to send to the node.
pub struct Outgoing(mpsc::Receiver<Carried>);

#[derive(Default)]
struct Connections {
    open: HashMap<u64, watch::Sender<FarEnd>>,
    last: u64,
    is_hung_up: bool,
}

/// What is known of the node's end of a connection.
#[derive(Default)]
struct FarEnd {
    /// What it has sent, and the near end has yet to take.
    sent: Vec<u8>,
    /// Bytes sent to it that it has not passed on.
    owes: usize,
    is_done: bool,
    is_gone: bool,
}

struct Connection<'a> {
    trunk: &'a Trunk,
    connection: u64,
    far: watch::Sender<FarEnd>,
}

impl Trunk {
    /// Reads the node's first frame, and gives the number that stands for its boot.
    pub async fn greeting(incoming: &mut (impl AsyncRead + Unpin)) -> Result<u64, GuestError> {
        match receive(incoming, 16).await? {
            Carried::Greeting { boot } => Ok(boot),
            _ => Err(GuestError::Garbled),
        }
    }

    pub fn new() -> (Arc<Self>, Outgoing) {
        let (outgoing, frames) = mpsc::channel(FRAMES_QUEUED);
        let trunk = Self {
            connections: Mutex::default(),
            outgoing,
        };
        (Arc::new(trunk), Outgoing(frames))
    }

    pub fn connect(self: &Arc<Self>) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        let mut connections = self.connections.lock();
        if connections.is_hung_up {
            return Err(io::ErrorKind::ConnectionReset.into());
        }
        connections.last += 1;
        let (trunk, connection) = (Arc::clone(self), connections.last);
        let far = watch::Sender::default();
        connections.open.insert(connection, far.clone());
        tokio::spawn(async move {
            let trunk = &*trunk;
            let carried = Connection {
                trunk,
                connection,
                far,
            };
            carried.carry(ours).await;
            trunk.connections.lock().open.remove(&connection);
        });
        Ok(theirs)
    }

    /// Takes the node's frames until they end or break the protocol.
    pub async fn receive(&self, mut incoming: impl AsyncRead + Unpin) -> Result<(), GuestError> {
        loop {
            match receive(&mut incoming, MAX_CHUNK + 16).await? {
                Carried::Data { connection, bytes } => {
                    let mut held = 0;
                    self.note(connection, |far| {
                        far.sent.extend(bytes.0);
                        held = far.sent.len();
                    });
                    if held > WINDOW {
                        return Err(GuestError::Garbled);
                    }
                }
                Carried::Passed { connection, count } => self.note(connection, |far| {
                    far.owes = far.owes.saturating_sub(count as usize);
                }),
                Carried::Eof { connection } => self.note(connection, |far| far.is_done = true),
                Carried::Close { connection } => self.note(connection, |far| far.is_gone = true),
                Carried::Greeting { .. } | Carried::Open { .. } => return Err(GuestError::Garbled),
            }
        }
    }

    /// Ends every connection, once what has come for it is delivered.
    pub fn hang_up(&self) {
        let mut connections = self.connections.lock();
        connections.is_hung_up = true;
        for far in connections.open.values() {
            far.send_modify(|far| far.is_gone = true);
        }
    }

    fn note(&self, connection: u64, change: impl FnOnce(&mut FarEnd)) {
        if let Some(far) = self.connections.lock().open.get(&connection) {
            far.send_modify(change);
        }
    }
}

impl Outgoing {
    /// All the frames that are waiting, in one piece.
    pub async fn next(&mut self) -> Option<Vec<u8>> {
        let mut frames = Vec::new();
        self.0.recv_many(&mut frames, FRAMES_QUEUED).await;
        (!frames.is_empty()).then(|| Vec::from_iter(frames.iter().map(frame)).concat())
    }
}

impl Connection<'_> {
    async fn carry(&self, mut near: UnixStream) {
        let connection = self.connection;
        self.send(Carried::Open { connection }).await;
        let (reader, writer) = near.split();
        tokio::select! {
            _ = self.forward(reader.as_ref()) => {}
            () = self.deliver(writer) => {}
        }
        self.send(Carried::Close { connection }).await;
    }

    /// Ends when the near end has hung up. An idle connection holds no buffer.
    async fn forward(&self, near: &UnixStream) -> io::Result<()> {
        let connection = self.connection;
        loop {
            self.until(|far| far.owes + MAX_CHUNK <= WINDOW).await;
            near.readable().await?;
            let mut bytes = Vec::with_capacity(MAX_CHUNK);
            match near.try_read_buf(&mut bytes) {
                Ok(0) => break,
                Ok(count) => self.far.send_modify(|far| far.owes += count),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
                Err(error) => return Err(error),
            }
            let bytes = Blob(bytes);
            self.send(Carried::Data { connection, bytes }).await;
        }
        self.send(Carried::Eof { connection }).await;
        hung_up(near).await
    }

    /// Ends when the far end is gone, and all that it sent is delivered.
    async fn deliver(&self, mut near: WriteHalf<'_>) {
        let (connection, mut passed) = (self.connection, 0);
        loop {
            self.until(|far| !far.sent.is_empty() || far.is_done || far.is_gone)
                .await;
            let mut bytes = Vec::new();
            self.far
                .send_modify(|far| bytes = std::mem::take(&mut far.sent));
            if bytes.is_empty() {
                break;
            }
            // A near end that has stopped reading may still have something to say.
            near.write_all(&bytes).await.ok();
            passed += bytes.len();
            if passed >= WINDOW / 4 {
                let count = std::mem::take(&mut passed) as u32;
                self.send(Carried::Passed { connection, count }).await;
            }
        }
        near.shutdown().await.ok();
        self.until(|far| far.is_gone).await;
    }

    async fn until(&self, holds: impl FnMut(&FarEnd) -> bool) {
        drop(self.far.subscribe().wait_for(holds).await);
    }

    /// Once the trunk is down, [`Trunk::hang_up`] ends the connection.
    async fn send(&self, frame: Carried) {
        self.trunk.outgoing.send(frame).await.ok();
    }
}

/// Waits on a copy of the descriptor, as this uses up its readiness to be written to.
async fn hung_up(stream: &UnixStream) -> io::Result<()> {
    let copy = UnixStream::from_std(stream.as_fd().try_clone_to_owned()?.into())?;
    while !copy.ready(Interest::WRITABLE).await?.is_write_closed() {
        let use_up = || io::Result::<()>::Err(io::ErrorKind::WouldBlock.into());
        copy.try_io(Interest::WRITABLE, use_up).ok();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_node_that_ignores_the_window_loses_its_trunk() {
        let (trunk, _outgoing) = Trunk::new();
        let _unread = trunk.connect().unwrap();
        let data = frame(&Carried::Data {
            connection: 1,
            bytes: Blob(vec![0; MAX_CHUNK]),
        });
        let flood = data.repeat(4 * WINDOW / MAX_CHUNK);
        let ended = trunk.receive(flood.as_slice()).await;
        assert!(matches!(ended, Err(GuestError::Garbled)), "{ended:?}");
    }
}
