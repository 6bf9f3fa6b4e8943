//! One connection to one node: who it is, and what each of its requests starts.
//!
//! russh calls these methods from the connection's only task, so what waits on a node is spawned.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use russh::keys::{Algorithm, PublicKey};
use russh::server::{
    Auth, ChannelOpenHandle, Handler, Msg, PublicKeyOffer, Session, VerifiedPublicKey,
};
use russh::{Channel, ChannelId, ChannelOpenFailure, Error, Pty};
use tessera_model::ids::{NodeRef, SliceId};
use tessera_node::client::{Blob, Endpoint, Program, Terminal};
use tessera_support::fairness::Share;
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Shared;
use super::admission::Visitor;
use super::connection::{self, MAX_ATTEMPTS, Stream, WEAK};
use super::forward::{self, Destination};
use super::scope::Scope;
use super::session::{Setup, window_size};
use super::user::User;

const MAX_FORWARDS: usize = 32;

pub fn spawn(
    shared: &Arc<Shared>,
    node_scope: &Scope,
    node: NodeRef,
    stream: impl Stream,
    visitor: Visitor,
) {
    let Some(load) = shared.load.admit(node.slice).map(Arc::new) else {
        return;
    };
    let scope = node_scope.child();
    let (tell_user, logged_in) = oneshot::channel();
    let handler = Connection {
        tell_user: Some(tell_user),
        shared: shared.clone(),
        node,
        ends: [visitor.from, visitor.to],
        known: visitor.known.clone(),
        load: load.clone(),
        attempts: 0,
        user: None,
        setups: HashMap::new(),
        forwards: HashMap::new(),
        _open: scope.guard(),
        scope,
    };
    let running = connection::run(shared.config.clone(), stream, handler, visitor);
    let barred = async {
        let user: Arc<User> = logged_in.await.ok()?;
        user.until_barred().await;
        Some(user)
    };
    node_scope.spawn(async move {
        tokio::select! {
            () = running => {}
            () = load.lost() => {}
            Some(user) = barred => tracing::info!(
                slice = %node.slice, node = %node.node, login = %user.login,
                "cut an SSH login whose key no longer opens the node"
            ),
        }
    });
}

struct Connection {
    shared: Arc<Shared>,
    node: NodeRef,
    ends: [SocketAddr; 2],
    known: CancellationToken,
    load: Arc<Share<SliceId>>,
    attempts: usize,
    user: Option<Arc<User>>,
    tell_user: Option<oneshot::Sender<Arc<User>>>,
    setups: HashMap<ChannelId, Setup>,
    forwards: HashMap<(String, u32), DropGuard>,
    scope: Scope,
    _open: DropGuard,
}

impl Connection {
    fn identify(&self, login: &str, key: &PublicKey, algorithm: &Algorithm) -> Option<User> {
        let key = key.to_bytes().ok().filter(|_| *algorithm != WEAK)?;
        let (shared, scope) = (self.shared.clone(), self.scope.clone());
        User::identify(
            shared,
            scope,
            self.node,
            self.ends,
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
        let Some(setup) = self.setups.remove(&id) else {
            return session.channel_failure(id);
        };
        let (user, client) = (self.user()?, session.handle());
        self.scope
            .spawn(async move { setup.run(&user, &client, program).await });
        session.channel_success(id)
    }
}

fn verdict(accepted: bool) -> Auth {
    if accepted {
        return Auth::Accept;
    }
    Auth::Reject {
        proceed_with_methods: Some(connection::methods()),
        partial_success: false,
    }
}

fn answer(session: &mut Session, id: ChannelId, granted: bool) -> Result<(), Error> {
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
        Ok(verdict(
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
        Ok(verdict(self.user.is_some()))
    }

    async fn auth_succeeded(&mut self, _: &mut Session) -> Result<(), Error> {
        let (user, NodeRef { slice, node }) = (self.user()?, self.node);
        tracing::info!(%slice, %node, login = %user.login, from = %self.ends[0], "SSH login");
        self.known.cancel();
        if let Some(watcher) = self.tell_user.take() {
            watcher.send(user.clone()).ok();
        }
        self.load.set_busy(true);
        user.has_room().then_some(()).ok_or(Error::Disconnect)
    }

    async fn channel_open_session(
        &mut self,
        channel: Channel<Msg>,
        reply: ChannelOpenHandle,
        _: &mut Session,
    ) -> Result<(), Error> {
        let user = self.user()?;
        match user.new_channel() {
            Ok(place) => {
                self.setups
                    .insert(channel.id(), Setup::new(&user, channel, place));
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
            (Ok(place), Ok(port)) => self.scope.spawn(async move {
                forward::dial(&user, (host, port), channel, reply).await;
                drop(place);
            }),
            (Err(refusal), _) => reply.reject(refusal).await,
            (_, Err(_)) => reply.reject(ChannelOpenFailure::ConnectFailed).await,
        }
        Ok(())
    }

    async fn channel_close(&mut self, id: ChannelId, _: &mut Session) -> Result<(), Error> {
        self.setups.remove(&id);
        Ok(())
    }

    async fn data(&mut self, _: ChannelId, data: &[u8], _: &mut Session) -> Result<(), Error> {
        self.user()?.backlog.pace(data).await
    }

    fn adjust_window(&mut self, _: ChannelId, current: u32) -> u32 {
        self.user
            .as_ref()
            .map_or(current, |user| user.backlog.window())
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
            .setups
            .get_mut(&id)
            .map(|setup| setup.terminal = Some(terminal));
        answer(session, id, set.is_some())
    }

    async fn env_request(
        &mut self,
        id: ChannelId,
        name: &str,
        value: &str,
        session: &mut Session,
    ) -> Result<(), Error> {
        let setup = self.setups.get_mut(&id);
        answer(
            session,
            id,
            setup.is_some_and(|setup| setup.set_variable(name, value)),
        )
    }

    async fn agent_request(&mut self, id: ChannelId, _: &mut Session) -> Result<bool, Error> {
        Ok(self
            .setups
            .get_mut(&id)
            .map(|setup| setup.agent = true)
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

    /// This one waits on the node, as russh wants its answer at once.
    async fn tcpip_forward(
        &mut self,
        address: &str,
        port: &mut u32,
        session: &mut Session,
    ) -> Result<bool, Error> {
        let user = self.user()?;
        let allowed = self.forwards.len() < MAX_FORWARDS && user.door().is_some();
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
        scope.spawn(async move { forward::pass_callers(&user, &client, listener, to).await });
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
