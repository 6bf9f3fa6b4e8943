//! The port for `ssh -J`: it takes a host name, and hands the stream to that node's own login.
//!
//! Nobody proves anything to the jump itself, as the target is not yet known then, and `ssh` does
//! not pass its `-i` to a jump host. So it opens no socket and runs nothing, and it counts as not
//! logged in until a connection that it carries has.

use std::net::SocketAddr;
use std::sync::Arc;

use russh::server::{Auth, ChannelOpenHandle, Handler, Msg, Session};
use russh::{Channel, ChannelId, ChannelOpenFailure};
use tessera_node::client::MAX_CHUNK;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::admission::{Admission, Visitor};
use super::inbox::Backlog;
use super::prompt::Prompt;
use super::scope::Scope;
use super::{Shared, connection, forward, login};

const MAX_CHANNELS: usize = 64;
const BUDGET: usize = 1 << 20;

pub fn spawn(shared: &Arc<Shared>, tcp: Prompt, visitor: Visitor) {
    let scope = shared.scope.branch();
    let jump = Jump {
        shared: shared.clone(),
        ends: (visitor.from, visitor.to),
        known: visitor.known.clone(),
        admission: visitor.admission.clone(),
        backlog: shared.backlogs.open(BUDGET),
        _open: scope.guard(),
        scope,
    };
    let (known, jumps, from) = (jump.known.clone(), shared.jumps.clone(), visitor.from.ip());
    let serving = connection::run(shared.config.clone(), tcp, jump, visitor);
    let displaced = async move {
        known.cancelled().await;
        if let Some(place) = jumps.admit(from.into()) {
            place.set_busy(true);
            place.lost().await;
        }
    };
    shared.scope.spawn(async move {
        tokio::select! {
            () = serving => {}
            () = displaced => {}
        }
    });
}

struct Jump {
    shared: Arc<Shared>,
    ends: (SocketAddr, SocketAddr),
    known: CancellationToken,
    admission: Admission,
    backlog: Backlog,
    scope: Scope,
    _open: DropGuard,
}

impl Handler for Jump {
    type Error = russh::Error;

    async fn auth_none(&mut self, _: &str) -> Result<Auth, Self::Error> {
        Ok(Auth::Accept)
    }

    /// For clients that go straight to a key.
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
        let has_room = self.scope.load() < MAX_CHANNELS;
        let visitor = has_room.then(|| self.admission.admit(self.ends.0, self.ends.1));
        let Some(mut visitor) = visitor.flatten() else {
            reply.reject(ChannelOpenFailure::ResourceShortage).await;
            return Ok(());
        };
        visitor.carrier = Some(self.known.clone());
        let (outer, inner) = tokio::io::duplex(4 * MAX_CHUNK);
        let scope = self.shared.with_node(node, |entry| entry.scope.clone());
        login::spawn(&self.shared, &scope, node, inner, visitor);
        reply.accept().await;
        let backlog = self.backlog.clone();
        self.scope
            .spawn(async move { forward::join(channel, outer, &backlog).await });
        Ok(())
    }

    async fn data(
        &mut self,
        _: ChannelId,
        data: &[u8],
        _: &mut Session,
    ) -> Result<(), Self::Error> {
        self.backlog.pace(data).await
    }

    fn adjust_window(&mut self, _: ChannelId, _: u32) -> u32 {
        self.backlog.window()
    }
}
