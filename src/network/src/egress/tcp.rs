//! TCP. Each connection has a small stack of its own, which answers as the outside host.
//!
//! The node's SYN is answered only once the outside host has accepted, so a refusal looks like
//! one. Bytes move only when the other side has room, so each side's window holds back the other.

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
use super::frames::WayBack;

const WINDOW: usize = 128 << 10;
/// Several fit a window, so that neither side waits for a delayed acknowledgement.
const LARGEST_PACKET: usize = 16 << 10;
const CONNECT_WITHIN: Duration = Duration::from_secs(60);
const PROBE_EVERY: Duration = Duration::from_secs(60);
const SILENT_FOR: Duration = Duration::from_secs(180);

/// Fails if the connection cannot be made. Any later failure resets both sides.
pub async fn carry(
    back: &WayBack,
    to: SocketAddr,
    syn: &[u8],
    mut packets: Inbox,
) -> io::Result<()> {
    let connect = timeout(CONNECT_WITHIN, TcpStream::connect(to));
    let repeats = async { while packets.recv().await.is_some() {} };
    let outside = tokio::select! {
        connected = connect => connected??,
        () = repeats => return Ok(()),
    };
    outside.set_nodelay(true)?;
    sockopt::set_socket_keepalive(&outside, true)?;
    let mut connection = Connection::accept(back, outside)?;
    connection.step(Some(syn));
    if connection.run(packets).await.is_err() {
        connection.inside().abort();
        connection.step(None);
        sockopt::set_socket_linger(&connection.outside, Some(Duration::ZERO)).ok();
    }
    Ok(())
}

struct Connection<'a> {
    back: &'a WayBack,
    stack: Interface,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    outside: TcpStream,
    born: std::time::Instant,
}

impl<'a> Connection<'a> {
    fn accept(back: &'a WayBack, outside: TcpStream) -> io::Result<Self> {
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = fastrand::u64(..);
        let mut stack = Interface::new(
            config,
            &mut Wire {
                back,
                arrived: None,
            },
            Instant::ZERO,
        );
        let own = IpCidr::new((*back.flow.to.ip()).into(), 0);
        stack.update_ip_addrs(|addresses| addresses.extend([own]));

        let buffer = || SocketBuffer::new(vec![0; WINDOW]);
        let mut socket = Socket::new(buffer(), buffer());
        socket
            .listen(back.flow.to.port())
            .map_err(io::Error::other)?;
        socket.set_ack_delay(None);
        socket.set_nagle_enabled(false);
        socket.set_keep_alive(Some(PROBE_EVERY.into()));
        socket.set_timeout(Some(SILENT_FOR.into()));
        let mut sockets = SocketSet::new(Vec::new());
        Ok(Self {
            back,
            stack,
            handle: sockets.add(socket),
            sockets,
            outside,
            born: std::time::Instant::now(),
        })
    }

    async fn run(&mut self, mut packets: Inbox) -> io::Result<()> {
        let (mut node_finished, mut passed_on) = (false, false);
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
            if node_finished && !has_bytes && !passed_on {
                passed_on = true;
                shutdown(&self.outside, Shutdown::Write).ok();
            }
            let pause = self.stack.poll_delay(self.now(), &self.sockets);
            let mut arrived = None;
            tokio::select! {
                packet = packets.recv() => arrived = Some(packet.ok_or(ErrorKind::BrokenPipe)?),
                _ = self.outside.readable(), if has_room => self.bring_in()?,
                _ = self.outside.writable(), if has_bytes => self.send_out()?,
                () = sleep(pause.map_or(SILENT_FOR, Into::into)) => {}
            }
            self.step(arrived.as_deref());
        }
    }

    fn bring_in(&mut self) -> io::Result<()> {
        let inside: &mut Socket = self.sockets.get_mut(self.handle);
        let read = inside.send(|room| moved(self.outside.try_read(room)));
        if read.map_err(io::Error::other)?? == Some(0) {
            inside.close();
        }
        Ok(())
    }

    fn send_out(&mut self) -> io::Result<()> {
        let inside: &mut Socket = self.sockets.get_mut(self.handle);
        let written = inside.recv(|bytes| moved(self.outside.try_write(bytes)));
        written.map_err(io::Error::other)?.map(drop)
    }

    /// The node's side is over. What it sent last may still be waiting to go out.
    async fn finish(&mut self, node_finished: bool) -> io::Result<()> {
        if !node_finished {
            return Err(ErrorKind::ConnectionReset.into());
        }
        let mut rest = vec![0; self.inside().recv_queue()];
        let length = self.inside().recv_slice(&mut rest).unwrap_or(0);
        timeout(SILENT_FOR, self.outside.write_all(&rest[..length])).await?
    }

    /// Gives the stack a packet, if one has arrived, and lets it send what it has to.
    fn step(&mut self, arrived: Option<&[u8]>) {
        let mut wire = Wire {
            back: self.back,
            arrived,
        };
        self.stack.poll(self.now(), &mut wire, &mut self.sockets);
    }

    fn inside(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    fn now(&self) -> Instant {
        Instant::ZERO + self.born.elapsed().into()
    }
}

/// How many bytes moved, for the stack, and the outcome, which is `None` if none could yet.
fn moved(outcome: io::Result<usize>) -> (usize, io::Result<Option<usize>>) {
    match outcome {
        Ok(count) => (count, Ok(Some(count))),
        Err(error) if error.kind() == ErrorKind::WouldBlock => (0, Ok(None)),
        Err(error) => (0, Err(error)),
    }
}

/// The stack's device, for one step.
struct Wire<'a> {
    back: &'a WayBack,
    arrived: Option<&'a [u8]>,
}

struct Arrived<'a>(&'a [u8]);

impl phy::Device for Wire<'_> {
    type RxToken<'a>
        = Arrived<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = &'a WayBack
    where
        Self: 'a;

    fn receive(&mut self, _: Instant) -> Option<(Arrived<'_>, &WayBack)> {
        Some((Arrived(self.arrived.take()?), self.back))
    }

    fn transmit(&mut self, _: Instant) -> Option<&WayBack> {
        Some(self.back)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = LARGEST_PACKET;
        capabilities.checksum.tcp = Checksum::Tx;
        capabilities
    }
}

impl phy::RxToken for Arrived<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl phy::TxToken for &WayBack {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, fill: F) -> R {
        self.send(length, fill)
    }
}
