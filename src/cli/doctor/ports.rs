//! Whether the server could listen where its settings say.

use std::net::{SocketAddr, TcpListener};

use tessera_support::config::Settings;
use tessera_support::kernel;

use super::{Observations, Verdict};
use crate::server::other_server::OtherServer;

pub(super) fn check(observations: &mut Observations, settings: &Settings, is_serving: bool) {
    if is_serving {
        observations.add(
            "ports",
            Verdict::Ok,
            "the server is running, and holds its ports",
        );
    } else {
        check_listeners(observations, settings);
    }
    let (first, last) = settings.gateway.ports;
    let (first, last) = (u64::from(first), u64::from(last));
    if let [low, high] = kernel::numbers("net.ipv4.ip_local_port_range")[..] {
        observations.add_with_remedy(
            "ports",
            Verdict::Warning.unless(last < low || first > high),
            format_args!(
                "nodes get ports {first} to {last}, and outgoing connections {low} to {high}"
            ),
            "move gateway.ports, or list them in the sysctl net.ipv4.ip_local_reserved_ports",
        );
    }
}

fn check_listeners(observations: &mut Observations, settings: &Settings) {
    let Settings {
        server, gateway, ..
    } = settings;
    let jump = SocketAddr::new(settings.gateway_address(), gateway.jump_port);
    // The server starts even if it cannot bind the last two, so they are only warnings.
    for (setting, address, failure) in [
        ("server.listen", Some(server.listen), Verdict::Problem),
        ("web.listen", settings.web.listen, Verdict::Problem),
        (
            "gateway.jump_port",
            (jump.port() != 0).then_some(jump),
            Verdict::Warning,
        ),
        (
            "volumes.nfs_port",
            settings.volumes.nfs_address(),
            Verdict::Warning,
        ),
    ] {
        let Some(address) = address else { continue };
        if !address.ip().is_loopback() && !rustix::process::geteuid().is_root() {
            let text = format!("only root may serve {address}: run as root, or listen on loopback");
            observations.add("ports", Verdict::Problem, text);
            continue;
        }
        match TcpListener::bind(address) {
            Ok(_) => observations.add(
                "ports",
                Verdict::Ok,
                format_args!("{address} is free for {setting}"),
            ),
            Err(error) => observations.add_with_remedy(
                "ports",
                failure,
                format_args!("cannot listen on {address} ({error})"),
                match OtherServer::on(address.port()) {
                    Some(server) => format!("{server}. For a second site, change {setting}"),
                    None => {
                        format!("change {setting}, or stop the program that `ss -ltnp` shows there")
                    }
                },
            ),
        }
    }
}
