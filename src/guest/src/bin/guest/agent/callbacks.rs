//! Callbacks: connections in the node that the server must handle. They are SSH connections from
//! the node's neighbours, and queries from its programs.
//!
//! The server holds one connection open, the subscription, and the agent itself listens for
//! callbacks, so an idle node needs no second process. The agent reports one callback at a time.
//! Without a subscription, callbacks wait in the listen queues, and so survive a server restart.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};

use tessera_guest::capabilities::Capabilities;
use tessera_guest::protocol::{Callback, Reply};
use tessera_guest::wire::Tagged;

use crate::channel::{read_some, reply, send};
use crate::sys::{self, READABLE, Watch, watch};
use crate::{forward, query, socket};

pub struct CallbackListener {
    /// A worker passes a new subscription to the agent by writing to the second of these sockets.
    handover: (UnixStream, UnixStream),
    subscription: Option<UnixStream>,
    /// The callbacks that the subscribed server handles.
    capabilities: Capabilities,
    /// `None` if another program had port 22 first.
    ssh: Option<TcpListener>,
    queries: UnixListener,
    /// The connection that was last reported, until the server has accepted it.
    pending: Option<OwnedFd>,
}

/// The parts of the listener that a worker keeps until it has read its request.
pub struct WorkerHandle {
    handover: UnixStream,
    pending: Option<OwnedFd>,
}

impl CallbackListener {
    pub fn open() -> io::Result<Self> {
        let queries = socket::listen(query::SOCKET, 0o666)?;
        let ssh = TcpListener::bind((Ipv4Addr::UNSPECIFIED, 22)).ok();
        ssh.iter().try_for_each(sys::set_nonblocking)?;
        Ok(Self {
            handover: UnixStream::pair()?,
            subscription: None,
            capabilities: Capabilities::BASE_SERVER,
            ssh,
            queries,
            pending: None,
        })
    }

    pub fn watches(&self) -> [Watch<'_>; 4] {
        let is_idle = self.subscription.is_some() && self.pending.is_none();
        let ssh = self.ssh.as_ref().filter(|_| is_idle);
        [
            watch(&self.handover.0, READABLE),
            self.subscription
                .as_ref()
                .and_then(|it| watch(it, READABLE)),
            watch(&self.queries, READABLE).filter(|_| is_idle),
            ssh.and_then(|ssh| watch(ssh, READABLE)),
        ]
    }

    /// Handles the first event among those that `poll` returned for [`Self::watches`].
    pub fn handle(&mut self, events: [i16; 4]) -> io::Result<()> {
        match (events.map(|event| event != 0), &self.ssh) {
            ([true, ..], _) => {
                let (server, bits) = sys::receive_fd_with(&self.handover.0)?;
                self.subscribe(server.into(), Capabilities(u64::from_ne_bytes(bits)))?;
            }
            ([_, true, ..], _) => {
                self.subscription.take_if(|it| read_some(it).is_none());
                self.pending = None;
            }
            ([_, _, true, _], _) => {
                self.report(self.queries.accept()?.0.into(), &Callback::Query)?;
            }
            ([.., true], Some(ssh)) => {
                let (client, from) = ssh.accept()?;
                client.set_nodelay(true)?;
                let (address, port) = (from.ip().to_string(), from.port());
                self.report(client.into(), &Callback::Ssh { address, port })?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Makes this connection the subscription, in place of any earlier one.
    pub fn subscribe(&mut self, server: UnixStream, capabilities: Capabilities) -> io::Result<()> {
        reply(&server, Reply::Done)?;
        self.subscription = Some(server);
        self.capabilities = capabilities;
        self.pending = None;
        Ok(())
    }

    pub fn into_worker_handle(self) -> WorkerHandle {
        WorkerHandle {
            handover: self.handover.1,
            pending: self.pending,
        }
    }

    /// Closes the connection instead if the server is too old for this kind of callback.
    fn report(&mut self, client: OwnedFd, callback: &Callback) -> io::Result<()> {
        if !self.capabilities.contains(callback.tag()) {
            return Ok(());
        }
        self.pending = Some(client);
        self.subscription
            .iter()
            .try_for_each(|server| send(server, callback))
    }
}

impl WorkerHandle {
    /// Passes this connection to the agent as its subscription. The agent sends the reply.
    pub fn subscribe(self, server: &UnixStream, capabilities: Capabilities) -> io::Result<()> {
        sys::send_fd_with(&self.handover, server.as_fd(), capabilities.0.to_ne_bytes())
    }

    /// Joins this connection to the pending callback's.
    pub fn accept(self, server: &UnixStream) -> io::Result<()> {
        let client = self.pending.ok_or(ErrorKind::NotConnected)?;
        forward::join(server, client)
    }
}
