//! UDP and ping. Each flow has a connected socket, so only its own peer can answer.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use rustix::net::{self, AddressFamily, SocketFlags, SocketType, ipproto};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::time::sleep;

use super::frames::{Protocol, ReturnPath, contents};
use super::{DNS, Inbox};

const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
/// Each DNS query and each `ping` is a new flow, and must not hold a flow slot for long.
const SHORT_IDLE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_DATAGRAM: usize = 1 << 16;

pub async fn proxy(
    return_path: &ReturnPath,
    to: SocketAddr,
    first: &[u8],
    mut packets: Inbox,
) -> io::Result<()> {
    let protocol = return_path.flow.protocol;
    let is_short_lived = protocol == Protocol::Ping || to.port() == DNS;
    let socket = connect(protocol, to)?;
    socket.send(contents(protocol, first)).await?;
    loop {
        tokio::select! {
            packet = packets.recv() => {
                let Some(packet) = packet else { break };
                socket.send(contents(protocol, &packet)).await?;
            }
            answer = receive(&socket) => {
                return_path.datagram(&answer?);
            }
            () = sleep(if is_short_lived { SHORT_IDLE_TIMEOUT } else { IDLE_TIMEOUT }) => break,
        }
    }
    Ok(())
}

fn connect(protocol: Protocol, to: SocketAddr) -> io::Result<UdpSocket> {
    let family = if to.is_ipv4() {
        AddressFamily::INET
    } else {
        AddressFamily::INET6
    };
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let ping = (protocol == Protocol::Ping).then_some(ipproto::ICMP);
    let socket = net::socket_with(family, SocketType::DGRAM, flags, ping)?;
    net::connect(&socket, &to)?;
    UdpSocket::from_std(socket.into())
}

/// Allocates its buffer only once a datagram has arrived, so an idle flow uses little memory.
async fn receive(socket: &UdpSocket) -> io::Result<Vec<u8>> {
    loop {
        if socket
            .ready(Interest::READABLE | Interest::ERROR)
            .await?
            .is_error()
        {
            return Err(socket.take_error()?.unwrap_or(ErrorKind::Other.into()));
        }
        let mut datagram = Vec::with_capacity(MAX_DATAGRAM);
        match socket.try_recv_buf(&mut datagram) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            received => return received.map(|_| datagram),
        }
    }
}
