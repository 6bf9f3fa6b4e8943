//! The server's end of the stream multiplexer, which carries many connections to a node's agent
//! over one byte stream.
//!
//! Each connection is a Unix socket, with half-close and hang-up, so callers cannot tell it from a
//! direct one. Each has its own flow-control window. So a slow connection delays no other, and a
//! node can make the server buffer at most one window for each connection that the server opened.

use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use parking_lot::Mutex;
use tessera_guest::protocol::{Blob, MAX_CHUNK, MuxFrame, WINDOW};
use tessera_guest::wire::frame;
use tokio::io::{AsyncRead, AsyncWriteExt, Interest};
use tokio::net::UnixStream;
use tokio::net::unix::WriteHalf;
use tokio::sync::{mpsc, watch};

use super::client::{GuestError, receive};

const MAX_QUEUED_FRAMES: usize = 16;

pub struct Multiplexer {
    connections: Mutex<Connections>,
    outgoing: mpsc::Sender<MuxFrame>,
}

/// The bytes to send to the node.
pub struct Outgoing(mpsc::Receiver<MuxFrame>);

#[derive(Default)]
struct Connections {
    open: HashMap<u64, watch::Sender<RemoteState>>,
    last_id: u64,
    is_hung_up: bool,
}

/// The state of the node's end of a connection.
#[derive(Default)]
struct RemoteState {
    /// Bytes from the node that the local end has not read yet.
    received: Vec<u8>,
    /// Bytes sent to the node that it has not acknowledged.
    unacknowledged: usize,
    eof: bool,
    closed: bool,
}

struct Connection<'a> {
    mux: &'a Multiplexer,
    connection: u64,
    remote: watch::Sender<RemoteState>,
}

impl Multiplexer {
    /// Reads the node's first frame, and returns the number that identifies its boot.
    pub async fn read_hello(incoming: &mut (impl AsyncRead + Unpin)) -> Result<u64, GuestError> {
        match receive(incoming, 16).await? {
            MuxFrame::Hello { boot } => Ok(boot),
            _ => Err(GuestError::Protocol),
        }
    }

    pub fn new() -> (Arc<Self>, Outgoing) {
        let (outgoing, frames) = mpsc::channel(MAX_QUEUED_FRAMES);
        let mux = Self {
            connections: Mutex::default(),
            outgoing,
        };
        (Arc::new(mux), Outgoing(frames))
    }

    pub fn connect(self: &Arc<Self>) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        let mut connections = self.connections.lock();
        if connections.is_hung_up {
            return Err(io::ErrorKind::ConnectionReset.into());
        }
        connections.last_id += 1;
        let (mux, connection) = (Arc::clone(self), connections.last_id);
        let remote = watch::Sender::default();
        connections.open.insert(connection, remote.clone());
        tokio::spawn(async move {
            let mux = &*mux;
            let task = Connection {
                mux,
                connection,
                remote,
            };
            task.run(ours).await;
            mux.connections.lock().open.remove(&connection);
        });
        Ok(theirs)
    }

    /// Handles the node's frames until they end or break the protocol.
    pub async fn receive(&self, mut incoming: impl AsyncRead + Unpin) -> Result<(), GuestError> {
        loop {
            match receive(&mut incoming, MAX_CHUNK + 16).await? {
                MuxFrame::Data { connection, bytes } => {
                    let mut buffered = 0;
                    self.update(connection, |remote| {
                        remote.received.extend(bytes.0);
                        buffered = remote.received.len();
                    });
                    if buffered > WINDOW {
                        return Err(GuestError::Protocol);
                    }
                }
                MuxFrame::WindowUpdate { connection, count } => self.update(connection, |remote| {
                    remote.unacknowledged = remote.unacknowledged.saturating_sub(count as usize);
                }),
                MuxFrame::Eof { connection } => self.update(connection, |remote| remote.eof = true),
                MuxFrame::Close { connection } => {
                    self.update(connection, |remote| remote.closed = true)
                }
                MuxFrame::Hello { .. } | MuxFrame::Open { .. } => return Err(GuestError::Protocol),
            }
        }
    }

    /// Ends every connection, once the bytes received for it are delivered.
    pub fn hang_up(&self) {
        let mut connections = self.connections.lock();
        connections.is_hung_up = true;
        for remote in connections.open.values() {
            remote.send_modify(|remote| remote.closed = true);
        }
    }

    fn update(&self, connection: u64, change: impl FnOnce(&mut RemoteState)) {
        if let Some(remote) = self.connections.lock().open.get(&connection) {
            remote.send_modify(change);
        }
    }
}

impl Outgoing {
    /// Waits for frames, and returns all that are queued as one buffer.
    pub async fn next(&mut self) -> Option<Vec<u8>> {
        let mut frames = Vec::new();
        self.0.recv_many(&mut frames, MAX_QUEUED_FRAMES).await;
        (!frames.is_empty()).then(|| Vec::from_iter(frames.iter().map(frame)).concat())
    }
}

impl Connection<'_> {
    async fn run(&self, mut local: UnixStream) {
        let connection = self.connection;
        self.send(MuxFrame::Open { connection }).await;
        let (reader, writer) = local.split();
        tokio::select! {
            _ = self.forward(reader.as_ref()) => {}
            () = self.deliver(writer) => {}
        }
        self.send(MuxFrame::Close { connection }).await;
    }

    /// Ends when the local end has hung up. An idle connection holds no buffer.
    async fn forward(&self, local: &UnixStream) -> io::Result<()> {
        let connection = self.connection;
        loop {
            self.wait_until(|remote| remote.unacknowledged + MAX_CHUNK <= WINDOW)
                .await;
            local.readable().await?;
            let mut bytes = Vec::with_capacity(MAX_CHUNK);
            match local.try_read_buf(&mut bytes) {
                Ok(0) => break,
                Ok(count) => self
                    .remote
                    .send_modify(|remote| remote.unacknowledged += count),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
                Err(error) => return Err(error),
            }
            let bytes = Blob(bytes);
            self.send(MuxFrame::Data { connection, bytes }).await;
        }
        self.send(MuxFrame::Eof { connection }).await;
        hung_up(local).await
    }

    /// Ends when the remote end has closed, and all its bytes are delivered.
    async fn deliver(&self, mut local: WriteHalf<'_>) {
        let (connection, mut delivered) = (self.connection, 0);
        loop {
            self.wait_until(|remote| !remote.received.is_empty() || remote.eof || remote.closed)
                .await;
            let mut bytes = Vec::new();
            self.remote
                .send_modify(|remote| bytes = std::mem::take(&mut remote.received));
            if bytes.is_empty() {
                break;
            }
            // A local end that has stopped reading may still write, so the connection stays open.
            local.write_all(&bytes).await.ok();
            delivered += bytes.len();
            if delivered >= WINDOW / 4 {
                let count = std::mem::take(&mut delivered) as u32;
                self.send(MuxFrame::WindowUpdate { connection, count })
                    .await;
            }
        }
        local.shutdown().await.ok();
        self.wait_until(|remote| remote.closed).await;
    }

    async fn wait_until(&self, condition: impl FnMut(&RemoteState) -> bool) {
        drop(self.remote.subscribe().wait_for(condition).await);
    }

    /// Once the underlying stream has failed, [`Multiplexer::hang_up`] ends the connection.
    async fn send(&self, frame: MuxFrame) {
        self.mux.outgoing.send(frame).await.ok();
    }
}

/// Waits until the peer has closed the socket. It polls a duplicate of the descriptor, because it
/// must clear the write readiness.
async fn hung_up(stream: &UnixStream) -> io::Result<()> {
    let copy = UnixStream::from_std(stream.as_fd().try_clone_to_owned()?.into())?;
    while !copy.ready(Interest::WRITABLE).await?.is_write_closed() {
        let clear_readiness = || io::Result::<()>::Err(io::ErrorKind::WouldBlock.into());
        copy.try_io(Interest::WRITABLE, clear_readiness).ok();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_node_that_ignores_the_window_breaks_the_protocol() {
        let (mux, _outgoing) = Multiplexer::new();
        let _unread = mux.connect().unwrap();
        let data = frame(&MuxFrame::Data {
            connection: 1,
            bytes: Blob(vec![0; MAX_CHUNK]),
        });
        let flood = data.repeat(4 * WINDOW / MAX_CHUNK);
        let ended = mux.receive(flood.as_slice()).await;
        assert!(matches!(ended, Err(GuestError::Protocol)), "{ended:?}");
    }
}
