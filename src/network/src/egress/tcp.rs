//! TCP. Each connection has a small stack of its own, which answers as the outside host.
//!
//! The node's SYN is answered only once the outside host has accepted, so the node sees a refused
//! connection as refused. Bytes move only when the other side has room, so each side's window holds
//! back the other.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use rustix::net::{Shutdown, shutdown, sockopt};
use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{self, Checksum, DeviceCapabilities, Medium};
use smoltcp::socket::tcp::{Socket, SocketBuffer, State};
use smoltcp::time::Instant;
use smoltcp::wire::{HardwareAddress, IpCidr};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::Inbox;
use super::frames::ReturnPath;

const WINDOW: usize = 128 << 10;
/// Several packets fit a window, so that neither side waits for a delayed acknowledgement.
const LARGEST_PACKET: usize = 16 << 10;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(60);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(60);
const IDLE_TIMEOUT: Duration = Duration::from_secs(180);

/// Fails if the connection cannot be made. Any later failure resets both sides.
pub async fn proxy(
    return_path: &ReturnPath,
    to: SocketAddr,
    syn: &[u8],
    mut packets: Inbox,
) -> io::Result<()> {
    let connect = timeout(CONNECT_TIMEOUT, TcpStream::connect(to));
    let retransmissions = async { while packets.recv().await.is_some() {} };
    let outside = tokio::select! {
        connected = connect => connected??,
        () = retransmissions => return Ok(()),
    };
    outside.set_nodelay(true)?;
    sockopt::set_socket_keepalive(&outside, true)?;
    let mut connection = Connection::accept(return_path, outside)?;
    connection.poll(Some(syn));
    if connection.run(packets).await.is_err() {
        connection.inside().abort();
        connection.poll(None);
        sockopt::set_socket_linger(&connection.outside, Some(Duration::ZERO)).ok();
    }
    Ok(())
}

struct Connection<'a> {
    return_path: &'a ReturnPath,
    stack: Interface,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    outside: TcpStream,
    started: std::time::Instant,
}

impl<'a> Connection<'a> {
    fn accept(return_path: &'a ReturnPath, outside: TcpStream) -> io::Result<Self> {
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = fastrand::u64(..);
        let mut stack = Interface::new(
            config,
            &mut StackDevice {
                return_path,
                arrived: None,
            },
            Instant::ZERO,
        );
        let own = IpCidr::new((*return_path.flow.to.ip()).into(), 0);
        stack.update_ip_addrs(|addresses| addresses.extend([own]));

        let buffer = || SocketBuffer::new(vec![0; WINDOW]);
        let mut socket = Socket::new(buffer(), buffer());
        socket
            .listen(return_path.flow.to.port())
            .map_err(io::Error::other)?;
        socket.set_ack_delay(None);
        socket.set_nagle_enabled(false);
        socket.set_keep_alive(Some(KEEPALIVE_INTERVAL.into()));
        socket.set_timeout(Some(IDLE_TIMEOUT.into()));
        let mut sockets = SocketSet::new(Vec::new());
        Ok(Self {
            return_path,
            stack,
            handle: sockets.add(socket),
            sockets,
            outside,
            started: std::time::Instant::now(),
        })
    }

    async fn run(&mut self, mut packets: Inbox) -> io::Result<()> {
        let (mut node_finished, mut fin_forwarded) = (false, false);
        loop {
            let state = self.inside().state();
            node_finished |= !matches!(
                state,
                State::Closed
                    | State::Listen
                    | State::SynReceived
                    | State::Established
                    | State::FinWait1
                    | State::FinWait2
            );
            if matches!(state, State::Closed | State::Listen | State::TimeWait) {
                drop(packets);
                return self.finish(node_finished).await;
            }
            let (has_room, has_bytes) = (self.inside().can_send(), self.inside().can_recv());
            if node_finished && !has_bytes && !fin_forwarded {
                fin_forwarded = true;
                shutdown(&self.outside, Shutdown::Write).ok();
            }
            let delay = self.stack.poll_delay(self.now(), &self.sockets);
            let mut arrived = None;
            tokio::select! {
                packet = packets.recv() => arrived = Some(packet.ok_or(ErrorKind::BrokenPipe)?),
                _ = self.outside.readable(), if has_room => self.copy_to_node()?,
                _ = self.outside.writable(), if has_bytes => self.copy_from_node()?,
                () = sleep(delay.map_or(IDLE_TIMEOUT, Into::into)) => {}
            }
            self.poll(arrived.as_deref());
        }
    }

    fn copy_to_node(&mut self) -> io::Result<()> {
        let inside: &mut Socket = self.sockets.get_mut(self.handle);
        let read = inside.send(|room| transferred(self.outside.try_read(room)));
        if read.map_err(io::Error::other)?? == Some(0) {
            inside.close();
        }
        Ok(())
    }

    fn copy_from_node(&mut self) -> io::Result<()> {
        let inside: &mut Socket = self.sockets.get_mut(self.handle);
        let written = inside.recv(|bytes| transferred(self.outside.try_write(bytes)));
        written.map_err(io::Error::other)?.map(drop)
    }

    /// Writes out the data that is still queued once the node's side has closed.
    async fn finish(&mut self, node_finished: bool) -> io::Result<()> {
        if !node_finished {
            return Err(ErrorKind::ConnectionReset.into());
        }
        let mut rest = vec![0; self.inside().recv_queue()];
        let length = self.inside().recv_slice(&mut rest).unwrap_or(0);
        timeout(IDLE_TIMEOUT, self.outside.write_all(&rest[..length])).await?
    }

    /// Gives the stack a packet, if one has arrived, and lets it send what it has to.
    fn poll(&mut self, arrived: Option<&[u8]>) {
        let mut device = StackDevice {
            return_path: self.return_path,
            arrived,
        };
        self.stack.poll(self.now(), &mut device, &mut self.sockets);
    }

    fn inside(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    fn now(&self) -> Instant {
        Instant::ZERO + self.started.elapsed().into()
    }
}

/// Returns the byte count that smoltcp needs, and the outcome, which is `None` for `WouldBlock`.
fn transferred(outcome: io::Result<usize>) -> (usize, io::Result<Option<usize>>) {
    match outcome {
        Ok(count) => (count, Ok(Some(count))),
        Err(error) if error.kind() == ErrorKind::WouldBlock => (0, Ok(None)),
        Err(error) => (0, Err(error)),
    }
}

/// The device that smoltcp reads and writes during one poll.
struct StackDevice<'a> {
    return_path: &'a ReturnPath,
    arrived: Option<&'a [u8]>,
}

struct RxPacket<'a>(&'a [u8]);

impl phy::Device for StackDevice<'_> {
    type RxToken<'a>
        = RxPacket<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = &'a ReturnPath
    where
        Self: 'a;

    fn receive(&mut self, _: Instant) -> Option<(RxPacket<'_>, &ReturnPath)> {
        Some((RxPacket(self.arrived.take()?), self.return_path))
    }

    fn transmit(&mut self, _: Instant) -> Option<&ReturnPath> {
        Some(self.return_path)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = LARGEST_PACKET;
        capabilities.checksum.tcp = Checksum::Tx;
        capabilities
    }
}

impl phy::RxToken for RxPacket<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl phy::TxToken for &ReturnPath {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, fill: F) -> R {
        self.send(length, fill)
    }
}
