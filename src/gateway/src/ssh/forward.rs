//! Channels that carry another connection: `-L`, `-R`, `-A` and `-J`.

use std::io;

use russh::server::{ChannelOpenHandle, Handle, Msg};
use russh::{Channel, ChannelOpenFailure};
use tessera_model::ids::NodeRef;
use tessera_node::client::{self, Input, Listener, MAX_CHUNK};
use tessera_node::{Duplex, NodeConnector, NodeStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::input_queue::{InputBudget, InputQueue};
use super::user::User;

/// Where the SSH client sends the connections that a listener accepts.
#[derive(Clone)]
pub enum Destination {
    Agent,
    /// The address as the client wrote it, by which it identifies the forwarding.
    Remote {
        address: String,
        port: u16,
    },
}

/// A connection that a listener inside a node has accepted.
struct Accepted {
    stream: NodeStream,
    address: String,
    port: u16,
}

pub async fn dial(
    user: &User,
    (host, port): (String, u16),
    channel: Channel<Msg>,
    reply: ChannelOpenHandle,
) {
    let connecting =
        async { Ok::<_, io::Error>(client::dial(user.connect().await?, &host, port).await?) };
    match connecting.await {
        Ok(stream) => {
            reply.accept().await;
            join(channel, stream, &user.budget).await;
        }
        Err(error) => reply.reject(refusal(error.to_string())).await,
    }
}

/// SSH's "connect failed", with a reason that the client shows.
pub fn refusal(reason: String) -> ChannelOpenFailure {
    ChannelOpenFailure::Other { code: 2, reason }
}

/// Forwards a listener's connections to the SSH client, until the listener ends.
pub async fn forward_clients(
    user: &User,
    client: &Handle,
    mut listener: Listener,
    to: Destination,
) {
    while let Ok(accepted) = accept_next(&mut listener, &*user.shared.connector, user.node).await {
        let Ok(slot) = user.new_channel() else {
            continue;
        };
        let (client, to, budget) = (client.clone(), to.clone(), user.budget.clone());
        user.scope.spawn(async move {
            let _slot = slot;
            let opened = match to {
                Destination::Agent => client.channel_open_agent().await,
                Destination::Remote { address, port } => {
                    let (from, from_port) = (accepted.address, accepted.port.into());
                    client
                        .channel_open_forwarded_tcpip(address, port.into(), from, from_port)
                        .await
                }
            };
            if let Ok(channel) = opened {
                join(channel, accepted.stream, &budget).await;
            }
        });
    }
}

async fn accept_next(
    listener: &mut Listener,
    connector: &dyn NodeConnector,
    node: NodeRef,
) -> io::Result<Accepted> {
    let (address, port) = listener.next().await?;
    let stream = listener.accept(connector.connect(node).await?).await?;
    Ok(Accepted {
        stream,
        address,
        port,
    })
}

/// Copies both ways. Each direction ends by itself, and the channel closes when both have.
pub async fn join(channel: Channel<Msg>, stream: impl Duplex, budget: &InputBudget) {
    let (from_client, to_client) = channel.split();
    let queue = InputQueue::new(from_client, budget);
    let (mut reader, mut writer) = tokio::io::split(stream);
    let to_node = async {
        while let Some(Input::Data { bytes }) = queue.next().await {
            if writer.write_all(&bytes.0).await.is_err() {
                break;
            }
        }
        let _ = writer.shutdown().await;
    };
    let sending = async {
        let mut chunk = vec![0; MAX_CHUNK];
        while let Ok(count @ 1..) = reader.read(&mut chunk).await {
            to_client.data_bytes(chunk[..count].to_vec()).await?;
        }
        to_client.eof().await
    };
    let from_node = async {
        tokio::select! {
            _ = sending => {}
            () = queue.closed() => {}
        }
    };
    tokio::select! {
        _ = async { tokio::join!(to_node, from_node) } => {}
        () = queue.linger_expired() => {}
    }
    let _ = to_client.close().await;
}
