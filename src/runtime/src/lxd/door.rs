//! The way into instances, which share no file or socket with the server: the engine's exec.
//!
//! An exec costs a good part of a launch, and fails in a node that has used up its processes. So
//! each running instance has just one, which carries all connections to its init.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{TryFutureExt, stream};
use parking_lot::Mutex;
use tessera_node::PATH;
use tessera_node::trunk::{Outgoing, Trunk};
use tokio::net::UnixStream;
use tokio::sync::OnceCell;
use tokio::time::timeout;
use tokio_util::io::StreamReader;
use tokio_util::sync::CancellationToken;

use super::engine::{Engine, Exec, ExecInput, ExecOutput};

const OPEN_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Doors {
    engine: Arc<Engine>,
    /// By instance. Whoever finds a cell empty fills it, and the others wait for that.
    doors: Mutex<HashMap<String, Arc<OnceCell<Arc<Door>>>>>,
}

pub struct Door {
    /// Differs for each boot of the instance, on the instance's own word.
    pub boot: u64,
    trunk: Arc<Trunk>,
    closed: CancellationToken,
}

impl Doors {
    pub fn new(engine: Arc<Engine>) -> Self {
        Self {
            engine,
            doors: Mutex::default(),
        }
    }

    /// A new connection to the init of a running instance.
    pub async fn connect(&self, instance: &str) -> io::Result<UnixStream> {
        self.open(instance).await?.connect()
    }

    pub async fn open(&self, instance: &str) -> io::Result<Arc<Door>> {
        let cell = {
            let mut doors = self.doors.lock();
            let cell = doors.entry(instance.to_owned()).or_default();
            if cell.get().is_some_and(|door| door.closed.is_cancelled()) {
                *cell = Arc::default();
            }
            Arc::clone(cell)
        };
        // The engine drops an exec whose sockets take over 5 s to connect, as on a crowded member.
        let attempt = || Door::open(&self.engine, instance);
        let opening = cell.get_or_try_init(|| attempt().or_else(|_| attempt()));
        timeout(OPEN_TIMEOUT, opening).await?.cloned()
    }

    pub fn is_open(&self, instance: &str) -> bool {
        let doors = self.doors.lock();
        let door = doors.get(instance).and_then(|cell| cell.get());
        door.is_some_and(|door| !door.closed.is_cancelled())
    }

    /// Ends every connection to the instance.
    pub fn close(&self, instance: &str) {
        let cell = self.doors.lock().remove(instance);
        if let Some(door) = cell.as_deref().and_then(OnceCell::get) {
            door.closed.cancel();
        }
    }
}

impl Door {
    pub fn connect(&self) -> io::Result<UnixStream> {
        self.trunk.connect()
    }

    pub fn is_open(&self) -> bool {
        !self.closed.is_cancelled()
    }

    pub async fn closed(&self) {
        self.closed.cancelled().await;
    }

    async fn open(engine: &Engine, instance: &str) -> io::Result<Arc<Self>> {
        let Exec { input, output } = engine.exec(instance, &[PATH, "trunk"]).await?;
        let mut incoming = StreamReader::new(Box::pin(stream::unfold(output, read)));
        let boot = Trunk::greeting(&mut incoming).await?;
        let (trunk, outgoing) = Trunk::new();
        let closed = CancellationToken::new();
        let door = Self {
            boot,
            trunk: Arc::clone(&trunk),
            closed: closed.clone(),
        };
        tokio::spawn(async move {
            tokio::select! {
                _ = trunk.receive(incoming) => {}
                () = write(input, outgoing) => {}
                () = closed.cancelled() => {}
            }
            closed.cancel();
            trunk.hang_up();
        });
        Ok(Arc::new(door))
    }
}

impl Drop for Door {
    fn drop(&mut self) {
        self.closed.cancel();
    }
}

async fn read(mut output: ExecOutput) -> Option<(io::Result<Bytes>, ExecOutput)> {
    Some((Ok(output.next().await?), output))
}

async fn write(mut input: ExecInput, mut outgoing: Outgoing) {
    while let Some(bytes) = outgoing.next().await
        && input.send(bytes).await.is_ok()
    {}
}
