//! One SSH connection to one node: its authentication, and the handlers of its requests.
//!
//! russh calls these methods from the connection's only task, so work that waits for a node is
//! spawned.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use russh::keys::{Algorithm, PublicKey};
use russh::server::{
    Auth, ChannelOpenHandle, Handler, Msg, PublicKeyOffer, Session, VerifiedPublicKey,
};
use russh::{Channel, ChannelId, ChannelOpenFailure, Error, Pty};
use tessera_model::ids::{NodeRef, SliceId};
use tessera_node::Duplex;
use tessera_node::client::{Blob, Endpoint, Program, Terminal};
use tessera_support::fairness::Share;
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Shared;
use super::admission::PreAuth;
use super::connection::{self, MAX_ATTEMPTS, RSA_SHA1};
use super::convert::window_size;
use super::forward::{self, Destination};
use super::scope::TaskScope;
use super::session::PendingSession;
use super::user::User;

const MAX_FORWARDS: usize = 32;

pub fn spawn(
    shared: &Arc<Shared>,
    node_scope: &TaskScope,
    node: NodeRef,
    stream: impl Duplex,
    pre_auth: PreAuth,
) {
    let Some(load) = shared.load.admit(node.slice).map(Arc::new) else {
        return;
    };
    let scope = node_scope.child();
    let (notify_login, logged_in) = oneshot::channel();
    let handler = Connection {
        notify_login: Some(notify_login),
        shared: shared.clone(),
        node,
        addresses: [pre_auth.from, pre_auth.to],
        authenticated: pre_auth.authenticated.clone(),
        load: load.clone(),
        attempts: 0,
        user: None,
        pending_sessions: HashMap::new(),
        forwards: HashMap::new(),
        _guard: scope.guard(),
        scope,
    };
    let running = connection::run(shared.config.clone(), stream, handler, pre_auth);
    let revoked = async {
        let user: Arc<User> = logged_in.await.ok()?;
        user.until_revoked().await;
        Some(user)
    };
    node_scope.spawn(async move {
        tokio::select! {
            () = running => {}
            () = load.evicted() => {}
            Some(user) = revoked => tracing::info!(
                slice = %node.slice, node = %node.node, login = %user.login,
                "cut an SSH login whose key no longer opens the node"
            ),
        }
    });
}

struct Connection {
    shared: Arc<Shared>,
    node: NodeRef,
    addresses: [SocketAddr; 2],
    authenticated: CancellationToken,
    load: Arc<Share<SliceId>>,
    attempts: usize,
    user: Option<Arc<User>>,
    notify_login: Option<oneshot::Sender<Arc<User>>>,
    pending_sessions: HashMap<ChannelId, PendingSession>,
    forwards: HashMap<(String, u32), DropGuard>,
    scope: TaskScope,
    _guard: DropGuard,
}

impl Connection {
    fn identify(&self, login: &str, key: &PublicKey, algorithm: &Algorithm) -> Option<User> {
        let key = key.to_bytes().ok().filter(|_| *algorithm != RSA_SHA1)?;
        let (shared, scope) = (self.shared.clone(), self.scope.clone());
        User::identify(
            shared,
            scope,
            self.node,
            self.addresses,
            login.parse().ok()?,
            key,
            self.load.clone(),
        )
    }

    fn user(&self) -> Result<Arc<User>, Error> {
        self.user.clone().ok_or(Error::NotAuthenticated)
    }

    fn start(
        &mut self,
        id: ChannelId,
        program: Program,
        session: &mut Session,
    ) -> Result<(), Error> {
        let Some(pending) = self.pending_sessions.remove(&id) else {
            return session.channel_failure(id);
        };
        let (user, client) = (self.user()?, session.handle());
        self.scope
            .spawn(async move { pending.run(&user, &client, program).await });
        session.channel_success(id)
    }
}

fn auth_result(accepted: bool) -> Auth {
    if accepted {
        return Auth::Accept;
    }
    Auth::Reject {
        proceed_with_methods: Some(connection::methods()),
        partial_success: false,
    }
}

fn reply_to_request(session: &mut Session, id: ChannelId, granted: bool) -> Result<(), Error> {
    match granted {
        true => session.channel_success(id),
        false => session.channel_failure(id),
    }
}

impl Handler for Connection {
    type Error = Error;

    /// russh does not count offers among its attempts.
    async fn auth_publickey_offered(
        &mut self,
        login: &str,
        offer: PublicKeyOffer<'_>,
    ) -> Result<Auth, Error> {
        self.attempts += 1;
        if self.attempts > MAX_ATTEMPTS {
            return Err(Error::NoAuthMethod);
        }
        Ok(auth_result(
            self.identify(login, offer.public_key, offer.algorithm)
                .is_some(),
        ))
    }

    async fn auth_publickey(
        &mut self,
        login: &str,
        key: VerifiedPublicKey<'_>,
    ) -> Result<Auth, Error> {
        self.user = self
            .identify(login, key.public_key, key.algorithm)
            .map(Arc::new);
        Ok(auth_result(self.user.is_some()))
    }

    async fn auth_succeeded(&mut self, _: &mut Session) -> Result<(), Error> {
        let (user, NodeRef { slice, node }) = (self.user()?, self.node);
        tracing::info!(%slice, %node, login = %user.login, from = %self.addresses[0], "SSH login");
        self.authenticated.cancel();
        if let Some(watcher) = self.notify_login.take() {
            watcher.send(user.clone()).ok();
        }
        self.load.set_busy(true);
        user.has_capacity().then_some(()).ok_or(Error::Disconnect)
    }

    async fn channel_open_session(
        &mut self,
        channel: Channel<Msg>,
        reply: ChannelOpenHandle,
        _: &mut Session,
    ) -> Result<(), Error> {
        let user = self.user()?;
        match user.new_channel() {
            Ok(slot) => {
                self.pending_sessions
                    .insert(channel.id(), PendingSession::new(&user, channel, slot));
                reply.accept().await;
            }
            Err(refusal) => reply.reject(refusal).await,
        }
        Ok(())
    }

    async fn channel_open_direct_tcpip(
        &mut self,
        channel: Channel<Msg>,
        host: &str,
        port: u32,
        _: &str,
        _: u32,
        reply: ChannelOpenHandle,
        _: &mut Session,
    ) -> Result<(), Error> {
        let (user, host) = (self.user()?, host.to_owned());
        match (user.new_channel(), u16::try_from(port)) {
            (Ok(slot), Ok(port)) => self.scope.spawn(async move {
                forward::dial(&user, (host, port), channel, reply).await;
                drop(slot);
            }),
            (Err(refusal), _) => reply.reject(refusal).await,
            (_, Err(_)) => reply.reject(ChannelOpenFailure::ConnectFailed).await,
        }
        Ok(())
    }

    async fn channel_close(&mut self, id: ChannelId, _: &mut Session) -> Result<(), Error> {
        self.pending_sessions.remove(&id);
        Ok(())
    }

    async fn data(&mut self, _: ChannelId, data: &[u8], _: &mut Session) -> Result<(), Error> {
        self.user()?.budget.throttle(data).await
    }

    fn adjust_window(&mut self, _: ChannelId, current: u32) -> u32 {
        self.user
            .as_ref()
            .map_or(current, |user| user.budget.window())
    }

    async fn pty_request(
        &mut self,
        id: ChannelId,
        kind: &str,
        columns: u32,
        rows: u32,
        _: u32,
        _: u32,
        modes: &[(Pty, u32)],
        session: &mut Session,
    ) -> Result<(), Error> {
        let terminal = Terminal {
            kind: kind
                .chars()
                .filter(char::is_ascii_graphic)
                .take(64)
                .collect(),
            size: window_size(columns, rows),
            modes: modes
                .iter()
                .map(|&(mode, value)| (mode as u8, value))
                .collect(),
        };
        let set = self
            .pending_sessions
            .get_mut(&id)
            .map(|pending| pending.terminal = Some(terminal));
        reply_to_request(session, id, set.is_some())
    }

    async fn env_request(
        &mut self,
        id: ChannelId,
        name: &str,
        value: &str,
        session: &mut Session,
    ) -> Result<(), Error> {
        let pending = self.pending_sessions.get_mut(&id);
        reply_to_request(
            session,
            id,
            pending.is_some_and(|pending| pending.set_variable(name, value)),
        )
    }

    async fn agent_request(&mut self, id: ChannelId, _: &mut Session) -> Result<bool, Error> {
        Ok(self
            .pending_sessions
            .get_mut(&id)
            .map(|pending| pending.agent = true)
            .is_some())
    }

    async fn x11_request(
        &mut self,
        id: ChannelId,
        _: bool,
        _: &str,
        _: &str,
        _: u32,
        session: &mut Session,
    ) -> Result<(), Error> {
        session.channel_failure(id)
    }

    async fn shell_request(&mut self, id: ChannelId, session: &mut Session) -> Result<(), Error> {
        self.start(id, Program::Shell, session)
    }

    async fn exec_request(
        &mut self,
        id: ChannelId,
        line: &[u8],
        session: &mut Session,
    ) -> Result<(), Error> {
        let line = Blob(line.to_vec());
        self.start(id, Program::Command { line }, session)
    }

    async fn subsystem_request(
        &mut self,
        id: ChannelId,
        name: &str,
        session: &mut Session,
    ) -> Result<(), Error> {
        match name {
            "sftp" => self.start(id, Program::Sftp, session),
            _ => session.channel_failure(id),
        }
    }

    /// This handler waits for the node, because russh needs the answer as its return value.
    async fn tcpip_forward(
        &mut self,
        address: &str,
        port: &mut u32,
        session: &mut Session,
    ) -> Result<bool, Error> {
        let user = self.user()?;
        let allowed = self.forwards.len() < MAX_FORWARDS && user.policy().is_some();
        let Some(asked) = u16::try_from(*port).ok().filter(|_| allowed) else {
            return Ok(false);
        };
        let endpoint = Endpoint::Tcp {
            address: address.to_owned(),
            port: asked,
        };
        let Ok(listener) = user.listen(endpoint).await else {
            return Ok(false);
        };
        *port = listener.port.into();
        let to = Destination::Remote {
            address: address.to_owned(),
            port: listener.port,
        };
        let (scope, client) = (self.scope.child(), session.handle());
        scope.spawn(async move { forward::forward_clients(&user, &client, listener, to).await });
        self.forwards
            .insert((address.to_owned(), *port), scope.guard());
        Ok(true)
    }

    async fn cancel_tcpip_forward(
        &mut self,
        address: &str,
        port: u32,
        _: &mut Session,
    ) -> Result<bool, Error> {
        Ok(self.forwards.remove(&(address.to_owned(), port)).is_some())
    }
}
