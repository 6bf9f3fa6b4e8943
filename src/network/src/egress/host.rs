//! Reads the host's network configuration. It can change, as on a laptop, so nothing is cached.

use std::fs;
use std::net::{IpAddr, Ipv4Addr};

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};

/// Whether `address` is one of the host's own. If the check fails, the answer is yes.
pub fn has_address(address: Ipv4Addr) -> bool {
    // The kernel looks this option up among the local routes, and sends nothing. `bind` would
    // succeed for any address on a host with `ip_nonlocal_bind`.
    let socket = net::socket_with(
        AddressFamily::INET,
        SocketType::DGRAM,
        SocketFlags::CLOEXEC,
        None,
    );
    socket.and_then(|it| sockopt::set_ip_multicast_if(it, &address)) != Err(Errno::ADDRNOTAVAIL)
}

/// The host's name server of this rank, counting from 0.
pub fn resolver(rank: usize) -> IpAddr {
    resolver_in(
        &fs::read_to_string("/etc/resolv.conf").unwrap_or_default(),
        rank,
    )
}

/// If there are too few name servers, the last is used. If there is none, the host itself is, as in
/// the C library.
fn resolver_in(resolv_conf: &str, rank: usize) -> IpAddr {
    let listed = resolv_conf.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|word| *word == "nameserver")?;
        words.next()?.parse().ok()
    });
    let chosen = listed.take(rank + 1).last();
    chosen.unwrap_or(Ipv4Addr::LOCALHOST.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resolvers_go_by_rank() {
        let two = "#nameserver 192.0.2.9\nsearch x\nnameserver 192.0.2.1 # a\r\nnameserver ::1\n";
        let chosen = |text, rank| resolver_in(text, rank).to_string();
        assert_eq!(
            [0, 1, 2].map(|rank| chosen(two, rank)),
            ["192.0.2.1", "::1", "::1"]
        );
        assert_eq!(chosen("nameserver\n", 0), "127.0.0.1");
    }
}
