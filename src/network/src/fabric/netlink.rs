//! Just enough of rtnetlink: build a request, send many at once, read a device's attributes.
//!
//! The driver needs few kinds of message, and writing them takes less code than adapting a netlink
//! crate. The kernel does the work inside `send`, so replies are never waited for, and callers must
//! be on a thread that may block.

use std::io;
use std::os::fd::OwnedFd;

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

const HEADER: usize = 16;
const DEVICE_HEADER: usize = 16;
/// The most requests sent at once, so that their acknowledgements fit the socket's buffer.
const BATCH: usize = 64;
/// The largest datagram that the kernel sends in a dump.
const DATAGRAM: usize = 32 * 1024;
const NESTED: u16 = 1 << 15;
const IF_OPER_TESTING: u8 = 4;
const IF_OPER_UP: u8 = 6;
const SKIP_STATISTICS: u32 = 1 << 3;

/// A socket that acts on the network namespace in which it was opened, whichever process holds it.
pub struct Netlink {
    socket: OwnedFd,
    sequence: Mutex<u32>,
}

pub struct Request {
    kind: u16,
    flags: u16,
    body: Vec<u8>,
    tolerated: &'static [Errno],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    pub index: u32,
    pub name: String,
    pub alias: String,
    /// The index of a veth's other end, in that end's namespace.
    pub peer: u32,
    /// The id of the other end's network namespace, if that is not this one.
    pub peer_namespace: Option<u32>,
    pub up: bool,
    /// Whether the kernel has seen the carrier and acted on it. The operational state is then "up",
    /// unless the device's owner has made it "dormant" or "testing".
    pub operational: bool,
}

impl Netlink {
    /// A socket in the calling process's network namespace.
    pub fn socket() -> io::Result<OwnedFd> {
        let socket = net::socket_with(
            AddressFamily::NETLINK,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            None,
        )?;
        // A connected socket receives only from the kernel, so a node's root cannot forge replies.
        net::connect(&socket, &SocketAddrNetlink::new(0, 0))?;
        Ok(socket)
    }

    pub fn new(socket: OwnedFd) -> Self {
        Self {
            socket,
            sequence: Mutex::new(0),
        }
    }

    /// Makes the requests in order, and reports the first that fails.
    pub fn run(&self, requests: impl IntoIterator<Item = Request>) -> io::Result<()> {
        let requests: Vec<_> = requests.into_iter().collect();
        requests
            .chunks(BATCH)
            .try_for_each(|batch| self.exchange(batch).map(drop))
    }

    /// The devices that an `RTM_GETLINK` request selects.
    pub fn devices(&self, request: Request) -> io::Result<Vec<Device>> {
        let request = request.u32(libc::IFLA_EXT_MASK, SKIP_STATISTICS);
        self.exchange(&[request.tolerate(&[Errno::NODEV])])
    }

    fn exchange(&self, batch: &[Request]) -> io::Result<Vec<Device>> {
        let mut sequence = self.sequence.lock();
        let first = *sequence;
        let mut bytes = Vec::new();
        for request in batch {
            request.encode(*sequence, &mut bytes);
            *sequence = sequence.wrapping_add(1);
        }
        net::send(&self.socket, &bytes, SendFlags::empty())?;

        let (mut devices, mut failure, mut unanswered) = (Vec::new(), None, batch.len());
        let mut buffer = Vec::with_capacity(DATAGRAM);
        while unanswered > 0 {
            buffer.clear();
            let space = rustix::buffer::spare_capacity(&mut buffer);
            net::recv(&self.socket, space, RecvFlags::DONTWAIT)?;
            for (kind, number, body) in messages(&buffer) {
                let Some(request) = batch.get(number.wrapping_sub(first) as usize) else {
                    continue;
                };
                if matches!(i32::from(kind), libc::NLMSG_ERROR | libc::NLMSG_DONE) {
                    unanswered = unanswered.saturating_sub(1);
                    failure = failure.or(request.failure(body));
                } else {
                    devices.extend(Device::parse(body));
                }
            }
        }
        failure.map_or(Ok(devices), |errno| Err(errno.into()))
    }
}

impl Request {
    pub fn new(kind: u16, flags: i32, header: &[u8]) -> Self {
        let flags = (flags | libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
        Self {
            kind,
            flags,
            body: header.to_vec(),
            tolerated: &[],
        }
    }

    /// Treats these errors as success, because they mean that there is nothing to do.
    pub fn tolerate(mut self, errors: &'static [Errno]) -> Self {
        self.tolerated = errors;
        self
    }

    pub fn bytes(self, kind: u16, value: &[u8]) -> Self {
        self.attribute(kind, |request| request.raw(value))
    }

    pub fn u32(self, kind: u16, value: u32) -> Self {
        self.bytes(kind, &value.to_ne_bytes())
    }

    pub fn text(self, kind: u16, value: &str) -> Self {
        self.attribute(kind, |request| request.raw(value.as_bytes()).raw(&[0]))
    }

    pub fn nest(self, kind: u16, fill: impl FnOnce(Self) -> Self) -> Self {
        self.attribute(kind | NESTED, fill)
    }

    pub fn raw(mut self, bytes: &[u8]) -> Self {
        self.body.extend_from_slice(bytes);
        self
    }

    fn attribute(self, kind: u16, fill: impl FnOnce(Self) -> Self) -> Self {
        let start = self.body.len();
        let mut filled = fill(self.raw(&[0, 0]).raw(&kind.to_ne_bytes()));
        let end = filled.body.len();
        filled.body[start..start + 2].copy_from_slice(&((end - start) as u16).to_ne_bytes());
        filled.body.resize(end.next_multiple_of(4), 0);
        filled
    }

    fn encode(&self, sequence: u32, out: &mut Vec<u8>) {
        out.extend(((HEADER + self.body.len()) as u32).to_ne_bytes());
        out.extend(self.kind.to_ne_bytes());
        out.extend(self.flags.to_ne_bytes());
        out.extend(sequence.to_ne_bytes());
        out.extend([0; 4]);
        out.extend(&self.body);
    }

    fn failure(&self, acknowledgement: &[u8]) -> Option<Errno> {
        let code = i32::from_ne_bytes(field(acknowledgement, 0)?);
        let errno = (-4095..0)
            .contains(&code)
            .then(|| Errno::from_raw_os_error(-code))?;
        (!self.tolerated.contains(&errno)).then_some(errno)
    }
}

/// A `struct ifinfomsg`. With index 0, a name among the attributes selects the device.
pub fn device_header(index: u32, up: Option<bool>) -> Vec<u8> {
    let flag = |set: bool| if set { libc::IFF_UP as u32 } else { 0 };
    let words = [0, index, flag(up == Some(true)), flag(up.is_some())];
    words.into_iter().flat_map(u32::to_ne_bytes).collect()
}

impl Device {
    fn parse(body: &[u8]) -> Option<Self> {
        let index = u32::from_ne_bytes(field(body, 4)?);
        let up = i32::from_ne_bytes(field(body, 8)?) & libc::IFF_UP != 0;
        let mut device = Self {
            index,
            name: String::new(),
            alias: String::new(),
            peer: index,
            peer_namespace: None,
            up,
            operational: false,
        };
        for (kind, value) in attributes(body.get(DEVICE_HEADER..)?) {
            match kind {
                libc::IFLA_IFNAME => device.name = text(value),
                libc::IFLA_IFALIAS => device.alias = text(value),
                libc::IFLA_LINK => device.peer = u32::from_ne_bytes(field(value, 0)?),
                libc::IFLA_LINK_NETNSID => {
                    device.peer_namespace = field(value, 0).map(u32::from_ne_bytes);
                }
                libc::IFLA_OPERSTATE => {
                    device.operational = matches!(value, [IF_OPER_TESTING..=IF_OPER_UP])
                }
                _ => {}
            }
        }
        Some(device)
    }
}

/// Each message's kind, sequence number and body.
fn messages(mut bytes: &[u8]) -> impl Iterator<Item = (u16, u32, &[u8])> {
    std::iter::from_fn(move || {
        let length = u32::from_ne_bytes(field(bytes, 0)?) as usize;
        let kind = u16::from_ne_bytes(field(bytes, 4)?);
        let sequence = u32::from_ne_bytes(field(bytes, 8)?);
        let body = bytes.get(HEADER..length)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((kind, sequence, body))
    })
}

fn attributes(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let length = usize::from(u16::from_ne_bytes(field(bytes, 0)?));
        let kind = u16::from_ne_bytes(field(bytes, 2)?) & !NESTED;
        let value = bytes.get(4..length)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((kind, value))
    })
}

fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value.strip_suffix(&[0]).unwrap_or(value)).into_owned()
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(name: &str) -> Request {
        Request::new(libc::RTM_GETLINK, 0, &device_header(0, None)).text(libc::IFLA_IFNAME, name)
    }

    #[test]
    fn a_length_leaves_out_its_own_padding_but_not_that_of_what_it_nests() {
        let request = Request::new(0, 0, &[]).nest(18, |info| info.text(1, "veth"));
        let (kind, nested) = attributes(&request.body).next().unwrap();
        assert_eq!((kind, nested.len()), (18, 12));
        assert_eq!(
            attributes(nested).collect::<Vec<_>>(),
            [(1, &b"veth\0"[..])]
        );
    }

    #[test]
    fn the_kernel_answers_and_a_failure_in_a_batch_leaves_the_socket_usable() {
        let netlink = Netlink::new(Netlink::socket().unwrap());
        let error = netlink
            .run([request("lo"), request("no-such-device"), request("lo")])
            .unwrap_err();
        assert_eq!(Errno::from_io_error(&error), Some(Errno::NODEV));
        assert_eq!(netlink.devices(request("no-such-device")).unwrap(), []);
        assert_eq!(netlink.devices(request("lo")).unwrap()[0].index, 1);
    }
}
