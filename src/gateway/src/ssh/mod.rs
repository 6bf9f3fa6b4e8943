//! The SSH gateway: it terminates SSH outside the nodes, so images need no sshd and hold no keys.
//!
//! It keeps no copy of who may log in. It asks its [`Directory`] at each authentication and for
//! each new channel, then opens a stream to the node's agent, which runs the session.

mod admission;
mod connection;
mod convert;
mod forward;
mod input_queue;
mod jump;
mod keys;
mod login;
mod quick_ack;
mod scope;
mod session;
#[cfg(test)]
mod tests;
mod user;

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use russh::server::Config;
use tessera_model::account::Account;
use tessera_model::ids::{NodeRef, SliceId};
use tessera_model::time::Timestamp;
use tessera_node::{NodeConnector, NodeStream};
use tessera_support::fairness::{FairPool, Source};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::DropGuard;

use self::admission::{AdmissionControl, PreAuth};
use self::input_queue::TotalInput;
pub use self::keys::{HostKey, new_user_key};
use self::quick_ack::QuickAckStream;
use self::scope::TaskScope;
use crate::listener;

/// The most unauthenticated connections on all the host's ports, and inside one node. A login
/// through the jump port counts twice, and all the logins of the largest slice may come at once.
const MAX_PRE_AUTH: usize = 2048;
const MAX_PRE_AUTH_INSIDE: usize = 128;
/// The most connections and channels to all nodes. The slices share them fairly.
const MAX_LOAD: usize = 16_384;
/// The most connections to the jump port that have carried a login.
const MAX_JUMPS: usize = 4096;

/// Who may log in where, at this moment.
pub trait Directory: Send + Sync {
    /// `None` if nobody may log in to the node.
    fn login_policy(&self, node: NodeRef) -> Option<LoginPolicy>;

    /// The node that `ssh -J` means by a host name.
    fn resolve(&self, host: &str) -> Option<NodeRef>;
}

#[derive(Clone, Debug)]
pub struct LoginPolicy {
    pub accounts: Vec<Account>,
    /// The names that the login banner shows.
    pub slice: String,
    pub node: String,
    pub expires: Option<Timestamp>,
}

/// Dropping it closes every port and connection.
pub struct Gateway {
    shared: Arc<Shared>,
    listen: IpAddr,
    admission: AdmissionControl,
    _guard: DropGuard,
}

impl Gateway {
    pub fn new(
        host_key: HostKey,
        listen: IpAddr,
        directory: Arc<dyn Directory>,
        connector: Arc<dyn NodeConnector>,
    ) -> Self {
        let scope = TaskScope::default();
        Self {
            listen,
            admission: AdmissionControl::new(MAX_PRE_AUTH),
            _guard: scope.guard(),
            shared: Arc::new(Shared {
                config: Arc::new(connection::config(host_key)),
                directory,
                connector,
                scope,
                nodes: Mutex::default(),
                load: FairPool::of_connections(MAX_LOAD),
                jumps: FairPool::of_connections(MAX_JUMPS),
                total_input: TotalInput::default(),
            }),
        }
    }

    /// Accepts logins to a node on `port`, and closes any other port that the node had. If the
    /// listener later fails, the gateway reopens it.
    pub fn open(&self, port: u16, node: NodeRef) -> io::Result<()> {
        self.shared.with_node(node, |entry| {
            if entry.port.as_ref().is_some_and(|(open, _)| *open == port) {
                return Ok(());
            }
            let address = SocketAddr::new(self.listen, port);
            let socket = bind(address)?;
            let (shared, scope) = (self.shared.clone(), entry.scope.clone());
            let listening = entry.scope.child();
            let serve = self.admitting(move |tcp, pre_auth| {
                login::spawn(&shared, &scope, node, tcp, pre_auth);
            });
            listening.spawn(listener::run_and_reopen(socket, address, serve));
            entry.port = Some((port, listening.guard()));
            Ok(())
        })
    }

    /// Serves a connection that came to port 22 inside a node, such as one from a neighbour.
    pub fn admit_inside(&self, node: NodeRef, stream: NodeStream, from: SocketAddr) {
        let (scope, admission) = self
            .shared
            .with_node(node, |entry| (entry.scope.clone(), entry.inside.clone()));
        if let Some(pre_auth) = admission.admit(from, (Ipv4Addr::UNSPECIFIED, 22).into()) {
            login::spawn(&self.shared, &scope, node, stream, pre_auth);
        }
    }

    /// When this returns, the node's port is free and all its connections are closed.
    pub async fn close(&self, node: NodeRef) {
        let scope = self.shared.nodes.lock().get(&node).map(|e| e.scope.clone());
        let Some(scope) = scope else { return };
        scope.end().await;
        let mut nodes = self.shared.nodes.lock();
        if nodes
            .get(&node)
            .is_some_and(|entry| entry.scope.has_ended())
        {
            nodes.remove(&node);
        }
    }

    /// Binds the port that accepts `ssh -J` to any node, and returns its accept loop for the caller
    /// to run. The loop ends only if the listener fails, and dropping it closes the port.
    pub fn bind_jump(&self, port: u16) -> io::Result<impl Future<Output = io::Error> + use<>> {
        let shared = self.shared.clone();
        let serve = self.admitting(move |tcp, pre_auth| jump::spawn(&shared, tcp, pre_auth));
        Ok(listener::run(bind((self.listen, port).into())?, serve))
    }

    /// Wraps `serve` so that it gets only the connections that admission control lets in.
    fn admitting<F: Fn(QuickAckStream, PreAuth)>(
        &self,
        serve: F,
    ) -> impl Fn(TcpStream, SocketAddr) + use<F> {
        let admission = self.admission.clone();
        move |tcp, from| {
            let to = tcp.set_nodelay(true).and_then(|()| tcp.local_addr());
            if let Some(pre_auth) = to.ok().and_then(|to| admission.admit(from, to)) {
                serve(QuickAckStream(tcp), pre_auth);
            }
        }
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    listener::bind(address).map_err(|error| {
        let message = format!("cannot listen for SSH on {address}: {error}");
        io::Error::new(error.kind(), message)
    })
}

struct Shared {
    config: Arc<Config>,
    directory: Arc<dyn Directory>,
    connector: Arc<dyn NodeConnector>,
    scope: TaskScope,
    nodes: Mutex<HashMap<NodeRef, NodeEntry>>,
    load: FairPool<SliceId>,
    jumps: FairPool<Source>,
    total_input: TotalInput,
}

/// The gateway's state for one node.
struct NodeEntry {
    scope: TaskScope,
    port: Option<(u16, DropGuard)>,
    /// Limits the unauthenticated connections to port 22 inside the node.
    inside: AdmissionControl,
}

impl Shared {
    fn with_node<T>(&self, node: NodeRef, act: impl FnOnce(&mut NodeEntry) -> T) -> T {
        let fresh = || NodeEntry {
            scope: self.scope.untracked_child(),
            port: None,
            inside: AdmissionControl::new(MAX_PRE_AUTH_INSIDE),
        };
        let mut nodes = self.nodes.lock();
        let entry = nodes.entry(node).or_insert_with(fresh);
        if entry.scope.has_ended() {
            *entry = fresh();
        }
        act(entry)
    }
}
