//! Sends and answers the probes that test the network between switches.
//!
//! A probe travels as a link's frames do: it is a UDP datagram to the site's multicast group, and
//! its answer is a unicast one. A ping would not do, as many firewalls pass ICMPv6 and drop UDP.
//! An answer is the responder's name, padded with zero bytes to the size of the probe.

use std::collections::BTreeSet;
use std::io;
use std::net::Ipv6Addr;
use std::time::Duration;

use rustix::net::sockopt::set_socket_reuseaddr;
use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with};
use tokio::net::UdpSocket;
use tokio::time::{interval, timeout};

use super::tunnel::Underlay;
use crate::lxd::net::ETHERNET_MTU;
use crate::lxd::net::protocol::ProbeReport;

const RESEND_INTERVAL: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_secs(3);
/// The headers of VXLAN and Ethernet, which a tunnel's datagram has beside a node's packet.
const HEADERS: usize = 22;
/// The size of a small probe, which has room for any member's name.
const SMALL: usize = 256;
const MAX_SIZE: usize = ETHERNET_MTU as usize + HEADERS;

pub struct Responder(UdpSocket);

impl Responder {
    /// Several responders can be bound at once, as two administrators may probe at the same time.
    pub fn bind(underlay: Underlay) -> io::Result<Self> {
        let (group, flags) = (underlay.probe_address(), SocketFlags::NONBLOCK);
        let socket = socket_with(AddressFamily::INET6, SocketType::DGRAM, flags, None)?;
        set_socket_reuseaddr(&socket, true)?;
        bind(&socket, &group)?;
        let socket = UdpSocket::from_std(socket.into())?;
        socket.join_multicast_v6(group.ip(), group.scope_id())?;
        Ok(Self(socket))
    }

    /// Answers every probe. It returns only if the socket fails.
    pub async fn run(&self, name: &str) -> io::Result<()> {
        let mut buffer = [0; MAX_SIZE];
        loop {
            let (size, prober) = self.0.recv_from(&mut buffer).await?;
            let mut answer = name.as_bytes().to_vec();
            answer.resize(size, 0);
            // An answer that cannot be sent is lost, which is what the prober measures.
            self.0.send_to(&answer, prober).await.ok();
        }
    }
}

/// Sends small and large probes, until all of `names` have answered a large one or time runs out.
pub async fn send(underlay: Underlay, names: &BTreeSet<String>) -> io::Result<ProbeReport> {
    let socket = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).await?;
    let mut report = ProbeReport {
        mtu: underlay.mtu.min(ETHERNET_MTU),
        answered: BTreeSet::new(),
        answered_large: BTreeSet::new(),
    };
    let large = report.mtu as usize + HEADERS;
    let exchange = async {
        let (mut resend, mut buffer) = (interval(RESEND_INTERVAL), [0; MAX_SIZE]);
        while report.answered_large != *names {
            tokio::select! {
                _ = resend.tick() => for size in [SMALL, large] {
                    socket.send_to(&vec![0; size], underlay.probe_address()).await.ok();
                },
                size = socket.recv(&mut buffer) => {
                    let answer = &buffer[..size?];
                    let name = String::from_utf8_lossy(answer);
                    let name = names.get(name.trim_end_matches('\0'));
                    report.answered.extend(name.cloned());
                    report.answered_large.extend(name.filter(|_| answer.len() == large).cloned());
                }
            }
        }
        io::Result::Ok(())
    };
    timeout(TIMEOUT, exchange).await.unwrap_or(Ok(()))?;
    Ok(report)
}
