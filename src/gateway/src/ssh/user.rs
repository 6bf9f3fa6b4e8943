//! An authenticated user. Opening a channel needs one, so no channel can skip the key check.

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

use super::input_queue::InputBudget;
use super::scope::TaskScope;
use super::{LoginPolicy, Shared};

/// The most channels on one connection.
const MAX_CHANNELS: usize = 128;

/// The most connections and channels to one node. Each holds one of the server's descriptors.
const MAX_NODE_LOAD: usize = 1024;

/// Bytes of input that may wait for the node before the client is slowed.
const BUDGET: usize = 8 << 20;

/// How soon an open login ends after its key has been revoked.
const RECHECK_INTERVAL: Duration = Duration::from_secs(2);

pub struct User {
    pub shared: Arc<Shared>,
    /// Ends with the connection.
    pub scope: TaskScope,
    pub node: NodeRef,
    /// The client's address, then ours.
    pub addresses: [SocketAddr; 2],
    pub login: Login,
    pub budget: InputBudget,
    key: Vec<u8>,
    channels: Arc<Semaphore>,
    /// This connection's share of the gateway: 1 plus its channels, counted when one is opened.
    load: Arc<Share<SliceId>>,
}

impl User {
    /// `None` unless this login's account on the node lists this key.
    pub fn identify(
        shared: Arc<Shared>,
        scope: TaskScope,
        node: NodeRef,
        addresses: [SocketAddr; 2],
        login: Login,
        key: Vec<u8>,
        load: Arc<Share<SliceId>>,
    ) -> Option<Self> {
        let user = Self {
            budget: shared.total_input.open(BUDGET),
            shared,
            scope,
            node,
            addresses,
            login,
            key,
            channels: Arc::new(Semaphore::new(MAX_CHANNELS)),
            load,
        };
        user.policy().map(|_| user)
    }

    /// The node's login policy, if it still lists the key.
    pub fn policy(&self) -> Option<LoginPolicy> {
        let policy = self.shared.directory.login_policy(self.node)?;
        let own = policy
            .accounts
            .iter()
            .filter(|account| account.login == self.login);
        let listed = own
            .flat_map(|account| &account.keys)
            .any(|key| key.blob() == self.key);
        listed.then_some(policy)
    }

    /// Returns once the policy no longer lists the key.
    pub async fn until_revoked(&self) {
        loop {
            tokio::time::sleep(RECHECK_INTERVAL).await;
            if self.policy().is_none() {
                return;
            }
        }
    }

    pub fn has_capacity(&self) -> bool {
        self.scope.load() <= MAX_NODE_LOAD
    }

    /// Checks the key again, and takes a slot that the channel holds while it is open.
    pub fn new_channel(&self) -> Result<(LoginPolicy, OwnedSemaphorePermit), ChannelOpenFailure> {
        let policy = self.policy().ok_or_else(|| ChannelOpenFailure::Other {
            code: 1,
            reason: "this key no longer opens the node".into(),
        })?;
        let slot = self.channels.clone().try_acquire_owned().ok();
        let open = MAX_CHANNELS - self.channels.available_permits();
        let slot = slot.filter(|_| self.has_capacity() && self.load.resize(1 + open));
        Ok((policy, slot.ok_or(ChannelOpenFailure::ResourceShortage)?))
    }

    /// A new connection to the node's agent.
    pub async fn connect(&self) -> io::Result<NodeStream> {
        self.shared
            .connector
            .connect(self.node)
            .await
            .map_err(|error| {
                io::Error::new(error.kind(), format!("the node is not running ({error})"))
            })
    }

    pub async fn listen(&self, endpoint: Endpoint) -> io::Result<Listener> {
        Ok(client::listen(self.connect().await?, &self.login, endpoint).await?)
    }
}
