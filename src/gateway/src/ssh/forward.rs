//! Channels that carry another connection: `-L`, `-R`, `-A` and `-J`.

use std::io;

use russh::server::{ChannelOpenHandle, Handle, Msg};
use russh::{Channel, ChannelOpenFailure};
use tessera_model::ids::NodeRef;
use tessera_node::NodeConnector;
use tessera_node::NodeStream;
use tessera_node::client::{self, Input, Listener, MAX_CHUNK};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::connection::Stream;
use super::inbox::{Backlog, Inbox};
use super::user::User;

/// Where a listener's callers go.
#[derive(Clone)]
pub enum Destination {
    Agent,
    /// The address as the client wrote it, by which it knows its forward.
    Remote {
        address: String,
        port: u16,
    },
}

/// A connection that a listener inside a node has accepted.
struct Caller {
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
    let dialled =
        async { Ok::<_, io::Error>(client::dial(user.init().await?, &host, port).await?) };
    match dialled.await {
        Ok(stream) => {
            reply.accept().await;
            join(channel, stream, &user.backlog).await;
        }
        Err(error) => reply.reject(refusal(error.to_string())).await,
    }
}

/// SSH's "connect failed", with a reason that the client shows.
pub fn refusal(reason: String) -> ChannelOpenFailure {
    ChannelOpenFailure::Other { code: 2, reason }
}

/// Passes a listener's callers to the client, for as long as the listener lasts.
pub async fn pass_callers(user: &User, client: &Handle, mut listener: Listener, to: Destination) {
    while let Ok(caller) = next_caller(&mut listener, &*user.shared.connector, user.node).await {
        let Ok(place) = user.new_channel() else {
            continue;
        };
        let (client, to, backlog) = (client.clone(), to.clone(), user.backlog.clone());
        user.scope.spawn(async move {
            let _place = place;
            let opened = match to {
                Destination::Agent => client.channel_open_agent().await,
                Destination::Remote { address, port } => {
                    let (from, from_port) = (caller.address, caller.port.into());
                    client
                        .channel_open_forwarded_tcpip(address, port.into(), from, from_port)
                        .await
                }
            };
            if let Ok(channel) = opened {
                join(channel, caller.stream, &backlog).await;
            }
        });
    }
}

async fn next_caller(
    listener: &mut Listener,
    connector: &dyn NodeConnector,
    node: NodeRef,
) -> io::Result<Caller> {
    let (address, port) = listener.next().await?;
    let stream = listener.accept(connector.connect(node).await?).await?;
    Ok(Caller {
        stream,
        address,
        port,
    })
}

/// Copies both ways. Each direction ends by itself, and the channel closes when both have.
pub async fn join(channel: Channel<Msg>, stream: impl Stream, backlog: &Backlog) {
    let (from_client, to_client) = channel.split();
    let inbox = Inbox::new(from_client, backlog);
    let (mut reader, mut writer) = tokio::io::split(stream);
    let inward = async {
        while let Some(Input::Data { bytes }) = inbox.next().await {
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
    let outward = async {
        tokio::select! {
            _ = sending => {}
            () = inbox.closed() => {}
        }
    };
    tokio::select! {
        _ = async { tokio::join!(inward, outward) } => {}
        () = inbox.abandoned() => {}
    }
    let _ = to_client.close().await;
}
