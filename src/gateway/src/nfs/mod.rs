//! Volumes over NFS version 3: MOUNT and NFS on one TCP port, with no port mapper.
//!
//! NFS trusts the identity that a client claims, so access depends on a secret instead. An export's
//! path holds the volume's key, every file handle is signed with it, and no call lists either.
//!
//! The `nfs3_server` crate serves one tree and bounds neither messages nor connections, so only
//! its types are used. Calls are blocking code, and those of one connection run in turn.

mod attributes;
mod call;
mod error;
mod files;
mod handle;
mod mount;
mod permissions;
mod reading;
mod resolver;
mod rpc;
mod writing;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use tessera_model::volume::Key;
use tessera_node::VolumeOpener;
use tessera_support::fairness::{FairPool, Share, Source};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::SetOnce;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::timeout;
use uuid::Uuid;

use self::permissions::ModeLock;
use self::resolver::HandleResolver;
use crate::listener;

/// The most connections that have shown a volume's key or handle, and the most that have not. They
/// are counted separately, so that an unauthenticated connection cannot evict a client.
const MAX_CLIENTS: usize = 256;
const MAX_UNAUTHENTICATED: usize = 128;
/// The most that one call reads or writes.
const MAX_TRANSFER: u32 = 1 << 20;
const MAX_MESSAGE: usize = MAX_TRANSFER as usize + 4096;
/// How long a connection may last before it has shown a volume's key or handle.
const AUTH_TIMEOUT: Duration = Duration::from_secs(10);
/// An idle connection is closed after this time. Clients reconnect by themselves.
const IDLE_TIMEOUT: Duration = Duration::from_secs(360);
const LAST_FRAGMENT: u32 = 1 << 31;

/// Says which volumes can be reached now. It is asked at every call, so a deletion acts at once.
pub trait Exports: Send + Sync {
    fn export(&self, volume: Uuid) -> Option<Export>;
}

pub struct Export {
    pub key: Key,
    pub size_mib: u64,
}

pub struct NfsGateway {
    address: SocketAddr,
    server: Arc<Server>,
    /// The listener's task, while there is one.
    listening: JoinSet<()>,
    /// Why the listener failed, once it has.
    failure: Arc<SetOnce<io::Error>>,
    has_warned: bool,
}

struct Server {
    exports: Arc<dyn Exports>,
    opener: Arc<dyn VolumeOpener>,
    resolver: HandleResolver,
    modes: ModeLock,
    /// How many times a file could not be written to disk. It is part of the write verifier.
    failed_syncs: AtomicU64,
}

impl NfsGateway {
    pub fn new(
        address: SocketAddr,
        exports: Arc<dyn Exports>,
        opener: Arc<dyn VolumeOpener>,
    ) -> Self {
        let server = Server {
            exports,
            opener,
            resolver: HandleResolver::default(),
            modes: ModeLock::default(),
            failed_syncs: AtomicU64::new(0),
        };
        Self {
            address,
            server: Arc::new(server),
            listening: JoinSet::new(),
            failure: Arc::default(),
            has_warned: false,
        }
    }

    /// Returns a warning for the operator if the port is unavailable. Call it before
    /// [`Self::open`].
    pub fn notice(&self) -> Option<String> {
        let error = std::net::TcpListener::bind(self.address).err()?;
        Some(self.bind_warning(&error))
    }

    /// Starts listening unless the gateway already is. Returns false if it cannot.
    pub fn open(&mut self) -> bool {
        if self.listening.is_empty() {
            match listener::bind(self.address) {
                Ok(socket) => self.spawn_listener(socket),
                Err(_) if self.has_warned => {}
                Err(error) => tracing::warn!("{}", self.bind_warning(&error)),
            }
        }
        self.has_warned = self.listening.is_empty();
        !self.has_warned
    }

    /// Stops listening, and ends every connection.
    pub async fn close(&mut self) {
        self.listening.shutdown().await;
    }

    /// Completes if the listener ever fails while the gateway is open, and gives the cause. The
    /// future does not borrow the gateway, so a supervisor can await it while another task opens
    /// and closes the gateway.
    pub fn failure(&self) -> impl Future<Output = io::Error> + use<> {
        let failure = Arc::clone(&self.failure);
        async move {
            let error = failure.wait().await;
            io::Error::new(error.kind(), error.to_string())
        }
    }

    fn spawn_listener(&mut self, socket: TcpListener) {
        let (server, failure) = (Arc::clone(&self.server), Arc::clone(&self.failure));
        self.listening
            .spawn(async move { drop(failure.set(accept(socket, server).await)) });
    }

    fn bind_warning(&self, error: &io::Error) -> String {
        format!(
            "Volumes cannot be reached over NFS, as {} cannot be used ({error}): set volumes.nfs_port",
            self.address
        )
    }
}

/// Serves connections until the listener fails, and returns the cause.
async fn accept(socket: TcpListener, server: Arc<Server>) -> io::Error {
    let [unauthenticated, clients] =
        [MAX_UNAUTHENTICATED, MAX_CLIENTS].map(FairPool::of_connections);
    let mut connections = JoinSet::new();
    let serve = |stream, from: SocketAddr| {
        while connections.try_join_next().is_some() {}
        let from = Source::from(from.ip());
        let Some(slot) = unauthenticated.admit(from) else {
            return;
        };
        let (server, clients) = (Arc::clone(&server), clients.clone());
        connections.spawn(async move {
            let stream = until_evicted(&slot, authenticate(stream, &server)).await?;
            drop(slot);
            let slot = clients.admit(from)?;
            until_evicted(&slot, serve_calls(stream, &server, &slot)).await
        });
    };
    listener::run(socket, serve).await
}

async fn until_evicted<T>(
    slot: &Share<Source>,
    work: impl Future<Output = io::Result<T>>,
) -> Option<T> {
    tokio::select! {
        outcome = work => outcome.ok(),
        () = slot.evicted() => None,
    }
}

/// Answers calls until one proves that the client knows a volume.
async fn authenticate(stream: TcpStream, server: &Arc<Server>) -> io::Result<BufReader<TcpStream>> {
    stream.set_nodelay(true)?;
    let mut stream = BufReader::new(stream);
    let authentication = async {
        while !exchange(&mut stream, server).await? {}
        Ok(stream)
    };
    timeout(AUTH_TIMEOUT, authentication).await?
}

async fn serve_calls(
    mut stream: BufReader<TcpStream>,
    server: &Arc<Server>,
    slot: &Share<Source>,
) -> io::Result<()> {
    loop {
        timeout(IDLE_TIMEOUT, exchange(&mut stream, server)).await??;
        slot.set_busy(false);
    }
}

/// Answers one call, and says whether it proved that the client knows a volume.
async fn exchange(stream: &mut BufReader<TcpStream>, server: &Arc<Server>) -> io::Result<bool> {
    let (call, server) = (receive(stream).await?, Arc::clone(server));
    let answer = spawn_blocking(move || rpc::answer(&server, &call)).await?;
    let (reply, is_authenticated) = answer.ok_or(io::ErrorKind::InvalidData)?;
    let mark = u32::try_from(reply.len()).map_err(io::Error::other)? | LAST_FRAGMENT;
    let record = [mark.to_be_bytes().as_slice(), &reply].concat();
    stream.write_all(&record).await?;
    Ok(is_authenticated)
}

/// Reads one record. Memory is allocated as bytes arrive, not for the length that is claimed.
async fn receive(stream: &mut BufReader<TcpStream>) -> io::Result<Vec<u8>> {
    let mut message = Vec::new();
    loop {
        let mark = stream.read_u32().await?;
        let length = mark & !LAST_FRAGMENT;
        if message.len() + length as usize > MAX_MESSAGE {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut fragment = (&mut *stream).take(length.into());
        if fragment.read_to_end(&mut message).await? < length as usize {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if mark & LAST_FRAGMENT != 0 {
            return Ok(message);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use futures_util::FutureExt;
    use rustix::net::{Shutdown, shutdown};
    use tessera_node::VolumeFolder;

    use super::*;

    struct NoVolumes;

    impl Exports for NoVolumes {
        fn export(&self, _: Uuid) -> Option<Export> {
            None
        }
    }

    impl VolumeOpener for NoVolumes {
        fn open_volume(&self, _: Uuid) -> io::Result<VolumeFolder> {
            Err(io::ErrorKind::NotFound.into())
        }
    }

    #[tokio::test]
    async fn a_failed_listener_is_reported_and_a_closed_one_is_not() {
        let address = (Ipv4Addr::LOCALHOST, 0).into();
        let mut gateway = NfsGateway::new(address, Arc::new(NoVolumes), Arc::new(NoVolumes));
        assert!(gateway.open());
        gateway.close().await;
        assert!(gateway.failure().now_or_never().is_none());

        let socket = listener::bind(address).unwrap();
        shutdown(&socket, Shutdown::Read).unwrap();
        gateway.spawn_listener(socket);
        assert_eq!(gateway.failure().await.kind(), io::ErrorKind::InvalidInput);
    }
}
