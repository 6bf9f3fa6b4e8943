//! UDP and ping. Each flow has a connected socket, so only its own peer can answer.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use rustix::net::{self, AddressFamily, SocketFlags, SocketType, ipproto};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::time::sleep;

use super::frames::{Protocol, WayBack, contents};
use super::{DNS, Inbox};

const IDLE: Duration = Duration::from_secs(120);
/// Each look-up and each `ping` is a new flow, and must not hold its place for long.
const BRIEF_IDLE: Duration = Duration::from_secs(5);
const LARGEST: usize = 1 << 16;

pub async fn carry(
    back: &WayBack,
    to: SocketAddr,
    first: &[u8],
    mut packets: Inbox,
) -> io::Result<()> {
    let protocol = back.flow.protocol;
    let is_brief = protocol == Protocol::Ping || to.port() == DNS;
    let socket = connect(protocol, to)?;
    socket.send(contents(protocol, first)).await?;
    loop {
        tokio::select! {
            packet = packets.recv() => {
                let Some(packet) = packet else { break };
                socket.send(contents(protocol, &packet)).await?;
            }
            answer = receive(&socket) => {
                back.datagram(&answer?);
            }
            () = sleep(if is_brief { BRIEF_IDLE } else { IDLE }) => break,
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

/// Holds no buffer while it waits.
async fn receive(socket: &UdpSocket) -> io::Result<Vec<u8>> {
    loop {
        if socket
            .ready(Interest::READABLE | Interest::ERROR)
            .await?
            .is_error()
        {
            return Err(socket.take_error()?.unwrap_or(ErrorKind::Other.into()));
        }
        let mut datagram = Vec::with_capacity(LARGEST);
        match socket.try_recv_buf(&mut datagram) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            received => return received.map(|_| datagram),
        }
    }
}
