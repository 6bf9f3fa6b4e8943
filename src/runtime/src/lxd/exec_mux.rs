//! Multiplexes connections to an instance over one exec, since instances share no socket with the
//! server.
//!
//! An exec costs a good part of a launch, and fails in a node that has used up its processes. So
//! each running instance has just one, which carries all connections to its agent.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{TryFutureExt, stream};
use parking_lot::Mutex;
use tessera_node::PATH;
use tessera_node::mux::{Multiplexer, Outgoing};
use tokio::net::UnixStream;
use tokio::sync::OnceCell;
use tokio::time::timeout;
use tokio_util::io::StreamReader;
use tokio_util::sync::CancellationToken;

use super::engine::{Engine, Exec, ExecInput, ExecOutput};

const OPEN_TIMEOUT: Duration = Duration::from_secs(60);

pub struct ExecMuxCache {
    engine: Arc<Engine>,
    /// One cell for each instance. The first caller fills it, and concurrent callers wait for that.
    muxes: Mutex<HashMap<String, Arc<OnceCell<Arc<ExecMux>>>>>,
}

pub struct ExecMux {
    /// Differs for each boot of the instance. The instance itself reports it.
    pub boot: u64,
    multiplexer: Arc<Multiplexer>,
    closed: CancellationToken,
}

impl ExecMuxCache {
    pub fn new(engine: Arc<Engine>) -> Self {
        Self {
            engine,
            muxes: Mutex::default(),
        }
    }

    /// Opens a new connection to the agent of a running instance.
    pub async fn connect(&self, instance: &str) -> io::Result<UnixStream> {
        self.open(instance).await?.connect()
    }

    pub async fn open(&self, instance: &str) -> io::Result<Arc<ExecMux>> {
        let cell = {
            let mut muxes = self.muxes.lock();
            let cell = muxes.entry(instance.to_owned()).or_default();
            if cell.get().is_some_and(|mux| mux.closed.is_cancelled()) {
                *cell = Arc::default();
            }
            Arc::clone(cell)
        };
        // There are two attempts, because the engine drops an exec whose sockets take over 5 s to
        // connect, as on a busy member.
        let attempt = || ExecMux::open(&self.engine, instance);
        let opening = cell.get_or_try_init(|| attempt().or_else(|_| attempt()));
        timeout(OPEN_TIMEOUT, opening).await?.cloned()
    }

    pub fn is_open(&self, instance: &str) -> bool {
        let muxes = self.muxes.lock();
        let mux = muxes.get(instance).and_then(|cell| cell.get());
        mux.is_some_and(|mux| !mux.closed.is_cancelled())
    }

    /// Ends every connection to the instance.
    pub fn close(&self, instance: &str) {
        let cell = self.muxes.lock().remove(instance);
        if let Some(mux) = cell.as_deref().and_then(OnceCell::get) {
            mux.closed.cancel();
        }
    }
}

impl ExecMux {
    pub fn connect(&self) -> io::Result<UnixStream> {
        self.multiplexer.connect()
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
        let boot = Multiplexer::read_hello(&mut incoming).await?;
        let (multiplexer, outgoing) = Multiplexer::new();
        let closed = CancellationToken::new();
        let mux = Self {
            boot,
            multiplexer: Arc::clone(&multiplexer),
            closed: closed.clone(),
        };
        tokio::spawn(async move {
            tokio::select! {
                _ = multiplexer.receive(incoming) => {}
                () = write(input, outgoing) => {}
                () = closed.cancelled() => {}
            }
            closed.cancel();
            multiplexer.hang_up();
        });
        Ok(Arc::new(mux))
    }
}

impl Drop for ExecMux {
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
