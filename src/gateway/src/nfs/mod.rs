//! Volumes over NFS version 3: MOUNT and NFS on one TCP port, with no port mapper.
//!
//! NFS believes whatever a client says of itself, so access rests on knowledge instead. An export's
//! path holds the volume's key, every file handle is sealed with it, and no call lists either.
//!
//! The `nfs3_server` crate serves one tree and bounds neither messages nor connections, so only
//! its types are used. Calls are blocking code, and those of one connection run in turn.

mod attributes;
mod files;
mod handle;
mod mount;
mod reading;
mod rpc;
mod whereabouts;
mod writing;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tessera_model::volume::Key;
use tessera_node::VolumeOpener;
use tessera_support::fairness::{FairPool, Share, Source};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use self::whereabouts::Whereabouts;

/// Connections that have shown a volume's key or handle, and those that have not. They are counted
/// apart, so that no stranger can push a client out.
const MAX_CLIENTS: usize = 256;
const MAX_STRANGERS: usize = 128;
/// The most that one call reads or writes.
const MAX_TRANSFER: u32 = 1 << 20;
const MAX_MESSAGE: usize = MAX_TRANSFER as usize + 4096;
/// How long a connection may last before it has shown a volume's key or handle.
const STRANGER_TIMEOUT: Duration = Duration::from_secs(10);
/// Clients connect again by themselves.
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
    has_complained: bool,
}

struct Server {
    exports: Arc<dyn Exports>,
    opener: Arc<dyn VolumeOpener>,
    whereabouts: Whereabouts,
    /// New for each run, which tells clients to send again the writes that they had not committed.
    run: [u8; 8],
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
            whereabouts: Whereabouts::default(),
            run: Uuid::new_v4().as_u64_pair().0.to_be_bytes(),
        };
        Self {
            address,
            server: Arc::new(server),
            listening: JoinSet::new(),
            has_complained: false,
        }
    }

    /// What to tell the operator if the gateway, not yet open, could not be opened now.
    pub fn notice(&self) -> Option<String> {
        let error = std::net::TcpListener::bind(self.address).err()?;
        Some(self.complaint(&error))
    }

    /// Listens, if it does not already. False if it cannot.
    pub fn open(&mut self) -> bool {
        if self.listening.is_empty() {
            match bind(self.address) {
                Ok(listener) => drop(self.listening.spawn(accept(listener, self.server.clone()))),
                Err(_) if self.has_complained => {}
                Err(error) => tracing::warn!("{}", self.complaint(&error)),
            }
        }
        self.has_complained = self.listening.is_empty();
        !self.has_complained
    }

    /// Stops listening, and ends every connection.
    pub async fn close(&mut self) {
        self.listening.shutdown().await;
    }

    fn complaint(&self, error: &io::Error) -> String {
        format!(
            "Volumes cannot be reached over NFS, as {} cannot be used ({error}): set volumes.nfs_port",
            self.address
        )
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let listener = std::net::TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

async fn accept(listener: TcpListener, server: Arc<Server>) {
    let [strangers, clients] = [MAX_STRANGERS, MAX_CLIENTS].map(FairPool::of_connections);
    let mut connections = JoinSet::new();
    loop {
        let Ok((stream, from)) = listener.accept().await else {
            // Most likely out of descriptors, which trying again at once would not mend.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        let from = Source::from(from.ip());
        let Some(place) = strangers.admit(from) else {
            continue;
        };
        let (server, clients) = (Arc::clone(&server), clients.clone());
        connections.spawn(async move {
            let stream = holding(&place, introduce(stream, &server)).await?;
            drop(place);
            let place = clients.admit(from)?;
            holding(&place, converse(stream, &server, &place)).await
        });
    }
}

async fn holding<T>(place: &Share<Source>, talk: impl Future<Output = io::Result<T>>) -> Option<T> {
    tokio::select! {
        outcome = talk => outcome.ok(),
        () = place.lost() => None,
    }
}

/// Answers calls until one proves that the client knows a volume.
async fn introduce(stream: TcpStream, server: &Arc<Server>) -> io::Result<BufReader<TcpStream>> {
    stream.set_nodelay(true)?;
    let mut stream = BufReader::new(stream);
    let introduction = async {
        while !exchange(&mut stream, server).await? {}
        Ok(stream)
    };
    timeout(STRANGER_TIMEOUT, introduction).await?
}

async fn converse(
    mut stream: BufReader<TcpStream>,
    server: &Arc<Server>,
    place: &Share<Source>,
) -> io::Result<()> {
    loop {
        timeout(IDLE_TIMEOUT, exchange(&mut stream, server)).await??;
        place.set_busy(false);
    }
}

/// Answers one call, and says whether it proved that the client knows a volume.
async fn exchange(stream: &mut BufReader<TcpStream>, server: &Arc<Server>) -> io::Result<bool> {
    let (call, server) = (receive(stream).await?, Arc::clone(server));
    let answer = spawn_blocking(move || rpc::answer(&server, &call)).await?;
    let (reply, is_proof) = answer.ok_or(io::ErrorKind::InvalidData)?;
    let mark = u32::try_from(reply.len()).map_err(io::Error::other)? | LAST_FRAGMENT;
    let record = [mark.to_be_bytes().as_slice(), &reply].concat();
    stream.write_all(&record).await?;
    Ok(is_proof)
}

/// Memory is taken as bytes arrive, not as they are announced.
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
