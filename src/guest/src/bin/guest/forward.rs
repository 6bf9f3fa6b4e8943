//! Connections out of and into the node, for port and agent forwarding.
//!
//! Each forwarded connection has its own connection from the server, so the kernel does the flow
//! control. A listener reports a client, the server connects again to accept it, and the
//! listener's worker passes the socket to the new worker.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;
use std::{process, thread};

use tessera_guest::protocol::{Endpoint, Reply};

use crate::accounts::{User, read};
use crate::channel::{read_some, reply, send};
use crate::sys::{self, READABLE, watch};
use crate::{Context, STATE, socket};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub fn dial(server: &UnixStream, host: &str, port: u16) -> io::Result<()> {
    let mut result = Err(io::Error::other("the node does not know that name"));
    for address in resolve(host) {
        result = TcpStream::connect_timeout(&SocketAddr::new(address, port), CONNECT_TIMEOUT);
        if result.is_ok() {
            break;
        }
    }
    let peer = result.cannot(format_args!("connect to {host} port {port}"))?;
    peer.set_nodelay(true)?;
    join(server, peer.into())
}

pub fn listen(server: &UnixStream, login: &str, endpoint: &Endpoint) -> io::Result<()> {
    let user = User::named(login)?;
    let folder = folder(process::id());
    // A worker that was killed leaves its folder, and process ids are reused.
    let _ = fs::remove_dir_all(&folder);
    DirBuilder::new().mode(0o711).create(&folder)?;
    let result = match endpoint {
        Endpoint::Tcp { address, port } => listen_tcp(server, &user, address, *port),
        Endpoint::Agent => listen_agent(server, &user, format!("{folder}/agent")),
    };
    let _ = fs::remove_dir_all(&folder);
    result
}

pub fn accept(server: &UnixStream, listener: u32) -> io::Result<()> {
    let handover = UnixStream::connect(handover_path(listener))?;
    join(server, sys::receive_fd(&handover)?)
}

fn listen_tcp(server: &UnixStream, user: &User, address: &str, port: u16) -> io::Result<()> {
    if (1..1024).contains(&port) && user.uid != 0 {
        return Err(io::Error::other("only root can forward a port below 1024"));
    }
    let ip = match address {
        "" | "*" => Some(Ipv4Addr::UNSPECIFIED.into()),
        name => resolve(name).first().copied(),
    };
    let ip = ip.ok_or_else(|| io::Error::other(format!("the node has no address {address}")))?;
    let socket = TcpListener::bind(SocketAddr::new(ip, port));
    let socket = socket.cannot(format_args!("listen on port {port}"))?;
    let port = socket.local_addr()?.port();
    report_clients(server, &socket, (port, String::new()), || {
        let (client, from) = socket.accept()?;
        client.set_nodelay(true)?;
        Ok((client.into(), from.ip().to_string(), from.port()))
    })
}

fn listen_agent(server: &UnixStream, user: &User, path: String) -> io::Result<()> {
    let socket = socket::listen(&path, 0o600)?;
    user.own(&path)?;
    report_clients(server, &socket, (0, path), || {
        Ok((socket.accept()?.0.into(), String::new(), 0))
    })
}

/// Reports clients one at a time until the server hangs up.
fn report_clients(
    server: &UnixStream,
    socket: &impl AsFd,
    (port, path): (u16, String),
    accept: impl Fn() -> io::Result<(OwnedFd, String, u16)>,
) -> io::Result<()> {
    let listener = process::id();
    let handover = socket::listen(&handover_path(listener), 0o600)?;
    let listening = Reply::Listening {
        listener,
        port,
        path,
    };
    reply(server, listening)?;
    let wait_for = |socket| {
        sys::poll([watch(server, READABLE), Some((socket, READABLE))]).map(|[gone, _]| gone == 0)
    };
    while wait_for(socket.as_fd())? {
        let Ok((client, address, port)) = accept() else {
            continue;
        };
        send(server, &Reply::Incoming { address, port })?;
        if wait_for(handover.as_fd())? {
            let _ = sys::send_fd(&handover.accept()?.0, client.as_fd());
        }
    }
    Ok(())
}

fn folder(listener: u32) -> String {
    format!("{STATE}/listener.{listener}")
}

fn handover_path(listener: u32) -> String {
    format!("{}/handover", folder(listener))
}

/// Replies, then copies both ways until both have ended or the server has gone.
pub fn join(server: &UnixStream, peer: OwnedFd) -> io::Result<()> {
    let (to_server, from_peer) = (server.try_clone()?, File::from(peer.try_clone()?));
    thread::Builder::new().spawn(move || {
        if reply(&to_server, Reply::Done).is_ok() {
            copy(&from_peer, &to_server);
        }
        let _ = to_server.shutdown(Shutdown::Write);
    })?;
    // Writing and shutting down are the same for every kind of stream socket.
    let peer = UnixStream::from(peer);
    copy(server, &peer);
    let _ = peer.shutdown(Shutdown::Write);
    let _ = server.shutdown(Shutdown::Read);
    let _ = sys::poll([watch(server, 0)]);
    Ok(())
}

fn copy(mut from: impl Read, mut to: impl Write) {
    while read_some(&mut from).is_some_and(|bytes| to.write_all(&bytes).is_ok()) {}
}

/// Parses an address, or looks a name up in `/etc/hosts` and then with the image's `getent`.
fn resolve(host: &str) -> Vec<IpAddr> {
    if let Ok(address) = host.parse() {
        return vec![address];
    }
    let listed = look_up(&read("/etc/hosts"), host);
    if !listed.is_empty() {
        return listed;
    }
    let asked = User::named("root").and_then(|root| {
        root.command("getent")
            .args(["ahostsv4", "--", host])
            .output()
    });
    let answer = asked.map(|output| output.stdout).unwrap_or_default();
    let answer = String::from_utf8_lossy(&answer);
    let first = answer.split_whitespace().next();
    Vec::from_iter(first.and_then(|address| address.parse().ok()))
}

fn look_up(hosts: &str, host: &str) -> Vec<IpAddr> {
    let matching = hosts.lines().filter_map(|line| {
        let mut words = line.split('#').next()?.split_whitespace();
        let address = words.next()?.parse().ok()?;
        words
            .any(|name| name.eq_ignore_ascii_case(host))
            .then_some(address)
    });
    matching.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_match_whole_in_any_case_and_not_in_comments() {
        let hosts = "10.0.0.1 webby # web\n10.0.0.2\tx WEB\nnonsense web\n::1 web\n";
        let found = Vec::from_iter(look_up(hosts, "web").iter().map(IpAddr::to_string));
        assert_eq!(found, ["10.0.0.2", "::1"]);
    }
}
