//! Someone whose key opens a node. Channels take one of these, so none can skip the check.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use russh::ChannelOpenFailure;
use tessera_model::account::Login;
use tessera_model::ids::{NodeRef, SliceId};
use tessera_node::NodeStream;
use tessera_node::client::{self, Endpoint, Listener};
use tessera_support::fairness::Share;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::inbox::Backlog;
use super::scope::Scope;
use super::{LoginPolicy, Shared};

/// Channels on one connection.
const MAX_CHANNELS: usize = 128;

/// Connections and channels to one node. Each holds one of the server's descriptors.
const MAX_NODE_LOAD: usize = 1024;

/// Bytes of input that may wait for the node before the client is slowed.
const BUDGET: usize = 8 << 20;

/// How soon an open login ends once its key no longer opens the node.
const RECHECK: Duration = Duration::from_secs(2);

pub struct User {
    pub shared: Arc<Shared>,
    /// Ends with the connection.
    pub scope: Scope,
    pub node: NodeRef,
    /// The client's address, then ours.
    pub ends: [SocketAddr; 2],
    pub login: Login,
    pub backlog: Backlog,
    key: Vec<u8>,
    channels: Arc<Semaphore>,
    /// Its size is the connection and its channels, as of the last one opened.
    load: Arc<Share<SliceId>>,
}

impl User {
    /// `None` unless this login's account on the node lists this key.
    pub fn identify(
        shared: Arc<Shared>,
        scope: Scope,
        node: NodeRef,
        ends: [SocketAddr; 2],
        login: Login,
        key: Vec<u8>,
        load: Arc<Share<SliceId>>,
    ) -> Option<Self> {
        let user = Self {
            backlog: shared.backlogs.open(BUDGET),
            shared,
            scope,
            node,
            ends,
            login,
            key,
            channels: Arc::new(Semaphore::new(MAX_CHANNELS)),
            load,
        };
        user.door().map(|_| user)
    }

    /// The node's door, if the key still opens it.
    pub fn door(&self) -> Option<LoginPolicy> {
        let door = self.shared.directory.login_policy(self.node)?;
        let own = door
            .accounts
            .iter()
            .filter(|account| account.login == self.login);
        let listed = own
            .flat_map(|account| &account.keys)
            .any(|key| key.blob() == self.key);
        listed.then_some(door)
    }

    /// Returns once the key no longer opens the node.
    pub async fn until_barred(&self) {
        loop {
            tokio::time::sleep(RECHECK).await;
            if self.door().is_none() {
                return;
            }
        }
    }

    pub fn has_room(&self) -> bool {
        self.scope.load() <= MAX_NODE_LOAD
    }

    /// Checks the key again, and takes a place that the channel holds while it is open.
    pub fn new_channel(&self) -> Result<(LoginPolicy, OwnedSemaphorePermit), ChannelOpenFailure> {
        let door = self.door().ok_or_else(|| ChannelOpenFailure::Other {
            code: 1,
            reason: "this key no longer opens the node".into(),
        })?;
        let place = self.channels.clone().try_acquire_owned().ok();
        let open = MAX_CHANNELS - self.channels.available_permits();
        let place = place.filter(|_| self.has_room() && self.load.resize(1 + open));
        Ok((door, place.ok_or(ChannelOpenFailure::ResourceShortage)?))
    }

    /// A new connection to the node's init.
    pub async fn init(&self) -> io::Result<NodeStream> {
        self.shared
            .connector
            .connect(self.node)
            .await
            .map_err(|error| {
                io::Error::new(error.kind(), format!("the node is not running ({error})"))
            })
    }

    pub async fn listen(&self, endpoint: Endpoint) -> io::Result<Listener> {
        Ok(client::listen(self.init().await?, &self.login, endpoint).await?)
    }
}
