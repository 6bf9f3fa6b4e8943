//! Packet sockets, for which no safe wrapper exists.
//!
//! A frame between virtual devices differs from one on a wire: its checksum may be offloaded, and
//! its VLAN tag is stored separately. So each frame here is preceded by a `virtio_net_hdr`, which
//! describes the offloaded work, and has its tag reinserted.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;

use libc::{BPF_ABS, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// The length of a `virtio_net_hdr`. A header of all zeros means that nothing is offloaded.
pub const VNET_HEADER: usize = 10;
/// Room for a frame that is not yet segmented, with its `virtio_net_hdr` and VLAN tag.
pub const FRAME_BUFFER: usize = (1 << 16) + 64;

const ADDRESSES: usize = 12;
const TAG: usize = 4;
const NEEDS_CHECKSUM: u8 = 1;
const PACKET_VNET_HDR: i32 = 15;
const PACKET_IGNORE_OUTGOING: i32 = 23;
const SIOCGSTAMP: libc::c_long = 0x8906;
const FRAME_OR_ERROR: Interest = Interest::READABLE.add(Interest::ERROR);
const QUEUE_BYTES: i32 = 4 << 20;

/// A non-blocking packet socket. Closing one takes the kernel some milliseconds.
pub struct PacketSocket(OwnedFd);

/// A socket that a task can wait on.
pub struct AsyncPacketSocket(AsyncFd<PacketSocket>);

pub struct Frame<'a> {
    /// The index of the device that received it.
    pub device: u32,
    /// The `virtio_net_hdr`, then the frame.
    pub bytes: &'a [u8],
}

impl PacketSocket {
    /// Opens a socket in the calling thread's network namespace. It receives nothing until it is
    /// bound.
    pub fn open() -> io::Result<OwnedFd> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = net::socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None);
        Ok(socket?)
    }

    /// Receives every frame that arrives on a device, with timestamps.
    pub fn on_device(socket: OwnedFd, device: u32) -> io::Result<Self> {
        let socket = Self::prepare(socket)?;
        // The first query fails, but turns timestamps on.
        socket.last_arrival().ok();
        socket.bind(device, libc::ETH_P_ALL)?;
        Ok(socket)
    }

    /// Receives every frame that crosses a bridge, with timestamps.
    pub fn on_bridge(socket: OwnedFd, bridge: u32) -> io::Result<Self> {
        let socket = Self::on_device(socket, bridge)?;
        let promiscuous = libc::packet_mreq {
            mr_ifindex: bridge.cast_signed(),
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        socket.set(libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &promiscuous)?;
        Ok(socket)
    }

    /// Receives the IPv4 frames for one Ethernet address, from every device that is on no bridge.
    pub fn for_ipv4_to(socket: OwnedFd, [a, b, c, d, e, f]: [u8; 6]) -> io::Result<Self> {
        let mut program = [
            instruction(BPF_LD | BPF_W | BPF_ABS, 0, 0),
            instruction(BPF_JMP | BPF_JEQ, u32::from_be_bytes([a, b, c, d]), 3),
            instruction(BPF_LD | BPF_H | BPF_ABS, 4, 0),
            instruction(BPF_JMP | BPF_JEQ, u32::from_be_bytes([0, 0, e, f]), 1),
            instruction(BPF_RET, u32::MAX, 0),
            instruction(BPF_RET, 0, 0),
        ];
        let socket = Self::prepare(socket)?;
        socket.filter(&mut program)?;
        socket.bind(0, libc::ETH_P_IP)?;
        Ok(socket)
    }

    /// Receives every frame that arrives on the devices given to [`Self::filter_devices`], with
    /// timestamps.
    pub fn on_chosen_devices(socket: OwnedFd) -> io::Result<Self> {
        let socket = Self(socket);
        socket.filter_devices(&[])?;
        Self::on_device(socket.0, 0)
    }

    pub fn filter_devices(&self, devices: &[u32]) -> io::Result<()> {
        let arrived_on = (libc::SKF_AD_OFF + libc::SKF_AD_IFINDEX).cast_unsigned();
        let mut program = vec![instruction(BPF_LD | BPF_W | BPF_ABS, arrived_on, 0)];
        for &device in devices {
            program.extend([
                instruction(BPF_JMP | BPF_JEQ, device, 1),
                instruction(BPF_RET, u32::MAX, 0),
            ]);
        }
        program.push(instruction(BPF_RET, 0, 0));
        self.filter(&mut program)
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        self.0.try_clone().map(Self)
    }

    pub fn listen(self) -> io::Result<AsyncPacketSocket> {
        // SAFETY: a `PacketSocket` is one open descriptor for as long as it lives.
        Ok(AsyncPacketSocket(unsafe {
            AsyncFd::register_with_interest(self, FRAME_OR_ERROR)
        }?))
    }

    /// When the last frame received arrived, as the time since the Unix epoch.
    pub fn last_arrival(&self) -> io::Result<Duration> {
        let mut time: [libc::c_long; 2] = [0; 2];
        let socket = self.0.as_raw_fd();
        // SAFETY: the kernel writes a `struct __kernel_old_timeval`, which is two longs.
        let asked = unsafe { libc::syscall(libc::SYS_ioctl, socket, SIOCGSTAMP, &raw mut time) };
        check(asked as isize)?;
        let [seconds, microseconds] = time.map(|part| part as u64);
        Ok(Duration::from_secs(seconds) + Duration::from_micros(microseconds))
    }

    /// Returns the next frame, or the error `WouldBlock`. A frame that does not fit `buffer` is
    /// truncated.
    pub fn receive<'a>(&self, buffer: &'a mut [u8; FRAME_BUFFER]) -> io::Result<Frame<'a>> {
        let room = &mut buffer[TAG..];
        let mut part = libc::iovec {
            iov_base: room.as_mut_ptr().cast(),
            iov_len: room.len(),
        };
        // SAFETY: both are plain data, for which all zeros is a value.
        let (mut message, mut aux): (libc::msghdr, AuxData) = unsafe { std::mem::zeroed() };
        let mut from = address(0, 0);
        message.msg_name = (&raw mut from).cast();
        message.msg_namelen = size_of_val(&from) as _;
        message.msg_iov = &raw mut part;
        message.msg_iovlen = 1;
        message.msg_control = (&raw mut aux).cast();
        message.msg_controllen = size_of::<AuxData>() as _;
        // SAFETY: each pointer is to memory of the stated length that outlives the call.
        let length = check(unsafe { libc::recvmsg(self.0.as_raw_fd(), &raw mut message, 0) })?;

        let frame = &mut buffer[..TAG + length];
        let aux = aux.data;
        let tagged = aux.tp_status & libc::TP_STATUS_VLAN_VALID != 0;
        let bytes = if tagged && length >= VNET_HEADER + ADDRESSES {
            restore_tag(frame, aux.tp_vlan_tpid, aux.tp_vlan_tci)
        } else {
            &frame[TAG..]
        };
        let device = from.sll_ifindex.cast_unsigned();
        Ok(Frame { device, bytes })
    }

    /// Sends a frame out of a device. `bytes` starts with a `virtio_net_hdr`.
    pub fn send(&self, device: u32, bytes: &[u8]) -> io::Result<()> {
        let to = address(device, 0);
        // SAFETY: each pointer is to memory of the stated length that outlives the call.
        let sent = unsafe {
            libc::sendto(
                self.0.as_raw_fd(),
                bytes.as_ptr().cast(),
                bytes.len(),
                0,
                (&raw const to).cast(),
                size_of_val(&to) as _,
            )
        };
        check(sent).map(drop)
    }

    fn prepare(socket: OwnedFd) -> io::Result<Self> {
        let socket = Self(socket);
        for option in [
            PACKET_VNET_HDR,
            libc::PACKET_AUXDATA,
            PACKET_IGNORE_OUTGOING,
        ] {
            socket.set(libc::SOL_PACKET, option, &1)?;
        }
        // Only the host's root may go beyond the host's limits.
        for (forced, capped) in [
            (libc::SO_RCVBUFFORCE, libc::SO_RCVBUF),
            (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF),
        ] {
            let set = |option| socket.set(libc::SOL_SOCKET, option, &QUEUE_BYTES);
            set(forced).or_else(|_| set(capped))?;
        }
        Ok(socket)
    }

    fn filter(&self, program: &mut [libc::sock_filter]) -> io::Result<()> {
        let filter = libc::sock_fprog {
            len: u16::try_from(program.len()).map_err(io::Error::other)?,
            filter: program.as_mut_ptr(),
        };
        self.set(libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &filter)
    }

    fn bind(&self, device: u32, protocol: i32) -> io::Result<()> {
        let at = address(device, protocol);
        let length = size_of_val(&at) as _;
        // SAFETY: the pointer is to memory of the stated length that outlives the call.
        let bound = unsafe { libc::bind(self.0.as_raw_fd(), (&raw const at).cast(), length) };
        check(bound as isize).map(drop)
    }

    fn set<T>(&self, level: i32, option: i32, value: &T) -> io::Result<()> {
        let (value, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as _);
        // SAFETY: the kernel only reads, and the pointer is to memory of the stated length.
        let set = unsafe { libc::setsockopt(self.0.as_raw_fd(), level, option, value, length) };
        check(set as isize).map(drop)
    }
}

impl AsyncPacketSocket {
    pub fn socket(&self) -> &PacketSocket {
        self.0.get_ref()
    }

    /// Calls `receive` whenever there may be a frame, until it returns other than `WouldBlock`.
    pub async fn when_readable<T>(
        &self,
        receive: impl FnMut(&PacketSocket) -> io::Result<T>,
    ) -> io::Result<T> {
        self.0.async_io(FRAME_OR_ERROR, receive).await
    }
}

impl AsRawFd for PacketSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The one control message that these sockets ask for.
#[repr(C)]
struct AuxData {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

/// Reinserts a VLAN tag. `frame` holds room for the tag, then a `virtio_net_hdr` and the frame.
fn restore_tag(frame: &mut [u8], protocol: u16, tag: u16) -> &[u8] {
    const AT: usize = VNET_HEADER + ADDRESSES;
    const CHECKSUM_START: usize = 6;
    frame.copy_within(TAG..TAG + AT, 0);
    frame[AT..AT + 2].copy_from_slice(&protocol.to_be_bytes());
    frame[AT + 2..AT + TAG].copy_from_slice(&tag.to_be_bytes());
    if frame[0] & NEEDS_CHECKSUM != 0 {
        let field = &mut frame[CHECKSUM_START..CHECKSUM_START + 2];
        let start = u16::from_ne_bytes([field[0], field[1]]).wrapping_add(TAG as u16);
        field.copy_from_slice(&start.to_ne_bytes());
    }
    frame
}

/// One instruction of a filter. A comparison that fails skips `skipped` further ones.
fn instruction(code: u32, operand: u32, skipped: u8) -> libc::sock_filter {
    libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: skipped,
        k: operand,
    }
}

fn address(device: u32, protocol: i32) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (protocol as u16).to_be(),
        sll_ifindex: device.cast_signed(),
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    }
}

fn check(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_goes_after_the_addresses_and_moves_the_checksum() {
        let header = |start: u16| [&[1, 0, 0, 0, 0, 0], &start.to_ne_bytes()[..], &[0; 2]].concat();
        let mut frame = [&[0; TAG], &header(34)[..], &[7; ADDRESSES], &[8, 0]].concat();
        let tagged = [&header(38)[..], &[7; ADDRESSES], &[0x81, 0, 0, 5, 8, 0]].concat();
        assert_eq!(restore_tag(&mut frame, 0x8100, 5), tagged);
    }
}
