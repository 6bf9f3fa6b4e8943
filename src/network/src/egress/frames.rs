//! Parses the frames that a node sends to the NAT, and builds the frames that go back.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    Icmpv4DstUnreachable as Reason, Icmpv4Message, Icmpv4Packet, IpProtocol, Ipv4Packet, Ipv4Repr,
    TcpPacket, UdpPacket,
};
use tessera_model::egress::{GATEWAY, NODE};

use super::FrameSink;
use crate::packet::VNET_HEADER;

/// The Ethernet address of every node's uplink. Without ARP, the node also sends its frames to it.
pub const MAC: [u8; 6] = [0x06, 0x7e, 0x55, 0xe6, 0x7e, 0x55];
/// Large enough that no datagram needs fragments.
pub const MTU: u32 = 65_520;

const ETHERNET_HEADER: usize = 14;
const IPV4: [u8; 2] = [0x08, 0x00];
const IP_HEADER: usize = 20;
const TCP_HEADER: usize = 20;
const UDP_HEADER: usize = 8;
const ICMP_HEADER: usize = 8;
/// An ICMP error quotes this many bytes: the longest IP header and the ports after it.
const QUOTED: usize = 68;
const TTL: u8 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub protocol: Protocol,
    /// The node's port, or a ping's identifier.
    pub port: u16,
    pub to: SocketAddrV4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Tcp,
    Udp,
    Ping,
}

/// Sends one flow's packets to its node. A packet that cannot be sent is dropped.
pub struct ReturnPath {
    sink: Arc<dyn FrameSink>,
    device: u32,
    pub flow: Flow,
}

/// Returns a frame's flow and IP packet, if the NAT handles it. Checksums are not verified: the
/// node offloads them to its device, and a virtual link cannot corrupt a frame.
pub fn parse(frame: &[u8]) -> Option<(Flow, &[u8])> {
    let packet = frame.get(VNET_HEADER + ETHERNET_HEADER..)?;
    let ip = Ipv4Packet::new_checked(packet).ok()?;
    let is_whole = !ip.more_frags() && ip.frag_offset() == 0;
    if ip.version() != 4 || !is_whole || ip.src_addr() != NODE.addr() {
        return None;
    }
    let (protocol, port, to) = match ip.next_header() {
        IpProtocol::Tcp => {
            let tcp = TcpPacket::new_checked(ip.payload()).ok()?;
            (Protocol::Tcp, tcp.src_port(), tcp.dst_port())
        }
        IpProtocol::Udp => {
            let udp = UdpPacket::new_checked(ip.payload()).ok()?;
            (Protocol::Udp, udp.src_port(), udp.dst_port())
        }
        IpProtocol::Icmp => {
            let icmp = Icmpv4Packet::new_checked(ip.payload()).ok();
            let echo = icmp.filter(|it| it.msg_type() == Icmpv4Message::EchoRequest)?;
            (Protocol::Ping, echo.echo_ident(), 0)
        }
        _ => return None,
    };
    let to = SocketAddrV4::new(ip.dst_addr(), to);
    Some((Flow { protocol, port, to }, packet))
}

pub fn is_syn(packet: &[u8]) -> bool {
    TcpPacket::new_checked(ip_payload(packet)).is_ok_and(|tcp| tcp.syn() && !tcp.ack())
}

/// The payload to write to a socket in order to send the same datagram.
pub fn contents(protocol: Protocol, packet: &[u8]) -> &[u8] {
    let payload = ip_payload(packet);
    match protocol {
        Protocol::Udp => UdpPacket::new_checked(payload).map_or(&[], |udp| udp.payload()),
        Protocol::Tcp | Protocol::Ping => payload,
    }
}

impl ReturnPath {
    pub fn new(sink: Arc<dyn FrameSink>, device: u32, flow: Flow) -> Self {
        Self { sink, device, flow }
    }

    /// Sends the IP packet that `fill` writes.
    pub fn send<R>(&self, length: usize, fill: impl FnOnce(&mut [u8]) -> R) -> R {
        let mut frame = [&[0; VNET_HEADER][..], &MAC, &MAC, &IPV4].concat();
        let start = frame.len();
        frame.resize(start + length, 0);
        let filled = fill(&mut frame[start..]);
        self.sink.send(self.device, &frame);
        filled
    }

    /// Sends the node a datagram that the flow's socket received.
    pub fn datagram(&self, contents: &[u8]) {
        let Flow { protocol, port, to } = self.flow;
        if protocol == Protocol::Ping {
            return self.send_ip(*to.ip(), IpProtocol::Icmp, contents.len(), |bytes| {
                bytes.copy_from_slice(contents);
                if let Ok(mut echo) = Icmpv4Packet::new_checked(bytes) {
                    echo.set_echo_ident(port);
                    echo.fill_checksum();
                }
            });
        }
        let length = UDP_HEADER + contents.len();
        self.send_ip(*to.ip(), IpProtocol::Udp, length, |bytes| {
            let mut udp = UdpPacket::new_unchecked(bytes);
            udp.set_src_port(to.port());
            udp.set_dst_port(port);
            udp.set_len(length as u16);
            udp.payload_mut().copy_from_slice(contents);
            udp.fill_checksum(&(*to.ip()).into(), &NODE.addr().into());
        });
    }

    /// Sends an ICMP "destination unreachable" for a packet, so that the node's program fails at
    /// once.
    pub fn refuse(&self, packet: &[u8], why: &io::Error) {
        let reason = match why.kind() {
            ErrorKind::ConnectionRefused => Reason::PortUnreachable,
            ErrorKind::PermissionDenied => Reason::CommProhibited,
            ErrorKind::NetworkUnreachable => Reason::NetUnreachable,
            _ => Reason::HostUnreachable,
        };
        let quoted = packet.get(..QUOTED).unwrap_or(packet);
        self.send_ip(
            GATEWAY,
            IpProtocol::Icmp,
            ICMP_HEADER + quoted.len(),
            |bytes| {
                bytes[ICMP_HEADER..].copy_from_slice(quoted);
                let mut icmp = Icmpv4Packet::new_unchecked(bytes);
                icmp.set_msg_type(Icmpv4Message::DstUnreachable);
                icmp.set_msg_code(reason.into());
                icmp.fill_checksum();
            },
        );
    }

    /// Answers a segment of an unknown connection, such as an earlier server's, with a reset.
    pub fn reset(&self, packet: &[u8]) {
        let stray = TcpPacket::new_checked(ip_payload(packet)).ok();
        let Some(stray) = stray.filter(|stray| stray.ack() && !stray.rst()) else {
            return;
        };
        let from = *self.flow.to.ip();
        self.send_ip(from, IpProtocol::Tcp, TCP_HEADER, |bytes| {
            let mut tcp = TcpPacket::new_unchecked(bytes);
            tcp.set_src_port(stray.dst_port());
            tcp.set_dst_port(stray.src_port());
            tcp.set_seq_number(stray.ack_number());
            tcp.set_header_len(TCP_HEADER as u8);
            tcp.set_rst(true);
            tcp.fill_checksum(&from.into(), &NODE.addr().into());
        });
    }

    fn send_ip(
        &self,
        from: Ipv4Addr,
        protocol: IpProtocol,
        length: usize,
        fill: impl FnOnce(&mut [u8]),
    ) {
        if IP_HEADER + length > MTU as usize {
            return;
        }
        let header = Ipv4Repr {
            src_addr: from,
            dst_addr: NODE.addr(),
            next_header: protocol,
            payload_len: length,
            hop_limit: TTL,
        };
        self.send(IP_HEADER + length, |bytes| {
            let mut ip = Ipv4Packet::new_unchecked(bytes);
            header.emit(&mut ip, &ChecksumCapabilities::default());
            fill(ip.payload_mut());
        });
    }
}

fn ip_payload(packet: &[u8]) -> &[u8] {
    Ipv4Packet::new_checked(packet).map_or(&[], |ip| ip.payload())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A datagram from the node's port 7 to 203.0.113.5:53.
    fn frame() -> Vec<u8> {
        let ip = [
            0x45, 0, 0, 30, 0, 0, 0, 0, 64, 17, 0, 0, 192, 0, 0, 2, 203, 0, 113, 5,
        ];
        let udp = [0, 7, 0, 53, 0, 10, 0, 0, b'h', b'i'];
        [&[0; VNET_HEADER + ETHERNET_HEADER][..], &ip, &udp].concat()
    }

    #[test]
    fn only_a_whole_packet_from_the_nodes_own_address_is_a_flow() {
        let good = frame();
        let (flow, packet) = parse(&good).unwrap();
        assert_eq!((flow.port, flow.to), (7, "203.0.113.5:53".parse().unwrap()));
        assert_eq!(contents(flow.protocol, packet), b"hi");
        for (offset, value) in [(6, 0x20), (7, 1), (9, 47), (15, 9)] {
            let mut other = frame();
            other[VNET_HEADER + ETHERNET_HEADER + offset] = value;
            assert_eq!(parse(&other), None, "byte {offset}");
        }
        assert!((0..good.len()).all(|length| parse(&good[..length]).is_none()));
    }

    #[test]
    fn contents_stay_within_a_damaged_frame() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..20_000 {
            let mut frame = frame();
            frame[VNET_HEADER + ETHERNET_HEADER + 9] = random.choice([1, 6, 17]).unwrap();
            frame.extend(std::iter::repeat_with(|| random.u8(..)).take(30));
            for _ in 0..3 {
                let at = random.usize(VNET_HEADER + ETHERNET_HEADER..frame.len());
                frame[at] = random.u8(..);
            }
            if let Some((flow, packet)) = parse(&frame) {
                assert!(contents(flow.protocol, packet).len() <= packet.len() - IP_HEADER);
                assert!(!is_syn(packet) || packet.len() >= IP_HEADER + TCP_HEADER);
            }
        }
    }
}
