//! The port for `ssh -J`, which resolves a host name and passes the stream to that node's login.
//!
//! The jump connection itself is not authenticated: its target is not known at that point, and
//! `ssh` does not pass its `-i` to a jump host. So it opens no socket and runs nothing, and it
//! counts as unauthenticated until a connection that it carries has logged in.

use std::net::SocketAddr;
use std::sync::Arc;

use russh::server::{Auth, ChannelOpenHandle, Handler, Msg, Session};
use russh::{Channel, ChannelId, ChannelOpenFailure};
use tessera_node::client::MAX_CHUNK;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::admission::{AdmissionControl, PreAuth};
use super::input_queue::InputBudget;
use super::quick_ack::QuickAckStream;
use super::scope::TaskScope;
use super::{Shared, connection, forward, login};

const MAX_CHANNELS: usize = 64;
/// Bytes of input that may be queued before the client is slowed.
const BUDGET: usize = 1 << 20;

pub fn spawn(shared: &Arc<Shared>, tcp: QuickAckStream, pre_auth: PreAuth) {
    let scope = shared.scope.untracked_child();
    let jump = Jump {
        shared: shared.clone(),
        addresses: (pre_auth.from, pre_auth.to),
        authenticated: pre_auth.authenticated.clone(),
        admission: pre_auth.admission.clone(),
        budget: shared.total_input.open(BUDGET),
        _guard: scope.guard(),
        scope,
    };
    let (authenticated, jumps, from) = (
        jump.authenticated.clone(),
        shared.jumps.clone(),
        pre_auth.from.ip(),
    );
    let serving = connection::run(shared.config.clone(), tcp, jump, pre_auth);
    let evicted = async move {
        authenticated.cancelled().await;
        if let Some(slot) = jumps.admit(from.into()) {
            slot.set_busy(true);
            slot.evicted().await;
        }
    };
    shared.scope.spawn(async move {
        tokio::select! {
            () = serving => {}
            () = evicted => {}
        }
    });
}

struct Jump {
    shared: Arc<Shared>,
    addresses: (SocketAddr, SocketAddr),
    authenticated: CancellationToken,
    admission: AdmissionControl,
    budget: InputBudget,
    scope: TaskScope,
    _guard: DropGuard,
}

impl Handler for Jump {
    type Error = russh::Error;

    async fn auth_none(&mut self, _: &str) -> Result<Auth, Self::Error> {
        Ok(Auth::Accept)
    }

    /// Some clients offer a key without trying the `none` method first.
    async fn auth_publickey(
        &mut self,
        _: &str,
        _: russh::server::VerifiedPublicKey<'_>,
    ) -> Result<Auth, Self::Error> {
        Ok(Auth::Accept)
    }

    async fn channel_open_direct_tcpip(
        &mut self,
        channel: Channel<Msg>,
        host: &str,
        _port: u32,
        _: &str,
        _: u32,
        reply: ChannelOpenHandle,
        _: &mut Session,
    ) -> Result<(), Self::Error> {
        let Some(node) = self.shared.directory.resolve(host) else {
            reply
                .reject(forward::refusal("no node has that name".into()))
                .await;
            return Ok(());
        };
        let has_capacity = self.scope.load() < MAX_CHANNELS;
        let pre_auth =
            has_capacity.then(|| self.admission.admit(self.addresses.0, self.addresses.1));
        let Some(mut pre_auth) = pre_auth.flatten() else {
            reply.reject(ChannelOpenFailure::ResourceShortage).await;
            return Ok(());
        };
        pre_auth.jump_authenticated = Some(self.authenticated.clone());
        let (outer, inner) = tokio::io::duplex(4 * MAX_CHUNK);
        let scope = self.shared.with_node(node, |entry| entry.scope.clone());
        login::spawn(&self.shared, &scope, node, inner, pre_auth);
        reply.accept().await;
        let budget = self.budget.clone();
        self.scope
            .spawn(async move { forward::join(channel, outer, &budget).await });
        Ok(())
    }

    async fn data(
        &mut self,
        _: ChannelId,
        data: &[u8],
        _: &mut Session,
    ) -> Result<(), Self::Error> {
        self.budget.throttle(data).await
    }

    fn adjust_window(&mut self, _: ChannelId, _: u32) -> u32 {
        self.budget.window()
    }
}
