//! The SSH gateway: it ends SSH outside the nodes, so images need no sshd and hold no keys.
//!
//! It keeps no copy of who may log in. It asks its [`Directory`] at each authentication and for
//! each new channel, then opens a stream to the node's init, which does the rest.

mod admission;
mod connection;
mod forward;
mod inbox;
mod jump;
mod keys;
mod login;
mod prompt;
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

use self::admission::{Admission, Visitor};
use self::inbox::Backlogs;
pub use self::keys::{HostKey, new_user_key};
use self::prompt::Prompt;
use self::scope::Scope;
use crate::listener;

/// Connections that have not logged in yet: on all the host's ports, and inside one node. A login
/// through the jump port is two, and the largest slice's may all come at once.
const MAX_VISITORS: usize = 2048;
const MAX_VISITORS_INSIDE: usize = 128;
/// Connections and channels to all nodes, which the slices share.
const MAX_LOAD: usize = 16_384;
/// Connections to the jump port that have carried a login.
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
    /// The names by which a login is greeted.
    pub slice: String,
    pub node: String,
    pub expires: Option<Timestamp>,
}

/// Dropping it closes every port and connection.
pub struct Gateway {
    shared: Arc<Shared>,
    listen: IpAddr,
    admission: Admission,
    _open: DropGuard,
}

impl Gateway {
    pub fn new(
        host_key: HostKey,
        listen: IpAddr,
        directory: Arc<dyn Directory>,
        connector: Arc<dyn NodeConnector>,
    ) -> Self {
        let scope = Scope::default();
        Self {
            listen,
            admission: Admission::new(MAX_VISITORS),
            _open: scope.guard(),
            shared: Arc::new(Shared {
                config: Arc::new(connection::config(host_key)),
                directory,
                connector,
                scope,
                nodes: Mutex::default(),
                load: FairPool::of_connections(MAX_LOAD),
                jumps: FairPool::of_connections(MAX_JUMPS),
                backlogs: Backlogs::default(),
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
            let serve = self.admitting(move |tcp, visitor| {
                login::spawn(&shared, &scope, node, tcp, visitor);
            });
            listening.spawn(listener::run_and_reopen(socket, address, serve));
            entry.port = Some((port, listening.guard()));
            Ok(())
        })
    }

    /// Takes a login that came to port 22 inside a node, as its neighbours' do.
    pub fn admit_inside(&self, node: NodeRef, stream: NodeStream, from: SocketAddr) {
        let (scope, admission) = self
            .shared
            .with_node(node, |entry| (entry.scope.clone(), entry.inside.clone()));
        if let Some(visitor) = admission.admit(from, (Ipv4Addr::UNSPECIFIED, 22).into()) {
            login::spawn(&self.shared, &scope, node, stream, visitor);
        }
    }

    /// When this returns, the node's port is free and all its connections are cut.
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
        let serve = self.admitting(move |tcp, visitor| jump::spawn(&shared, tcp, visitor));
        Ok(listener::run(bind((self.listen, port).into())?, serve))
    }

    // SHIM
    pub fn open_jump(&self, port: u16) -> io::Result<()> {
        let accepting = self.bind_jump(port)?;
        self.shared.scope.spawn(async { drop(accepting.await) });
        Ok(())
    }

    /// Wraps `serve` so that it gets only the connections that admission control lets in.
    fn admitting<F: Fn(Prompt, Visitor)>(
        &self,
        serve: F,
    ) -> impl Fn(TcpStream, SocketAddr) + use<F> {
        let admission = self.admission.clone();
        move |tcp, from| {
            let to = tcp.set_nodelay(true).and_then(|()| tcp.local_addr());
            if let Some(visitor) = to.ok().and_then(|to| admission.admit(from, to)) {
                serve(Prompt(tcp), visitor);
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
    scope: Scope,
    nodes: Mutex<HashMap<NodeRef, Entry>>,
    load: FairPool<SliceId>,
    jumps: FairPool<Source>,
    backlogs: Backlogs,
}

/// All that the gateway holds for one node.
struct Entry {
    scope: Scope,
    port: Option<(u16, DropGuard)>,
    /// For the visitors to port 22 inside the node.
    inside: Admission,
}

impl Shared {
    fn with_node<T>(&self, node: NodeRef, act: impl FnOnce(&mut Entry) -> T) -> T {
        let fresh = || Entry {
            scope: self.scope.branch(),
            port: None,
            inside: Admission::new(MAX_VISITORS_INSIDE),
        };
        let mut nodes = self.nodes.lock();
        let entry = nodes.entry(node).or_insert_with(fresh);
        if entry.scope.has_ended() {
            *entry = fresh();
        }
        act(entry)
    }
}
