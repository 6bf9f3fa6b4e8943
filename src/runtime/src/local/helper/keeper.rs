//! The process that keeps nodes and links alive between servers.
//!
//! It holds the fabric and, without root, the user namespace in which Tessera is privileged. It
//! is also the init of a PID namespace around all nodes. So it reaps them, and if it is killed
//! the kernel ends them all: no node is ever left running without its links.

use std::os::fd::OwnedFd;
use std::{fs, io};

use rustix::process::{chdir, getegid, geteuid, setsid};
use rustix::thread::{UnshareFlags, set_name};
use tessera_network::fabric;

use crate::DriverError;
use crate::local::channel::Channel;
use crate::local::error::{Context, Result};
use crate::local::ids::Ids;
use crate::local::sys::Alone;

pub fn start(alone: Alone, ids: Ids, server: Channel) {
    let mut server = Some(server);
    let keeper = make_namespaces(alone, ids).and_then(|()| {
        // As the server's child it is reaped even where the host's init reaps nothing.
        let flags = libc::CLONE_NEWPID | libc::CLONE_PARENT;
        let keep = || {
            if server.take().is_some_and(|server| server.released()) {
                keep(alone);
            }
        };
        alone.fork(flags, None, keep).doing("start the keeper")
    });
    if let Some(server) = server {
        server.answer(keeper.map(|pidfd: OwnedFd| vec![pidfd]));
    }
}

fn make_namespaces(alone: Alone, ids: Ids) -> Result<()> {
    let unshare = || {
        if ids == Ids::Single {
            become_root(alone)?;
        }
        alone.unshare(UnshareFlags::NEWNET)
    };
    unshare().map_err(|error| {
        let advice = advice(ids, |name| {
            fs::read_to_string(format!("/proc/sys/{name}")).ok()
        });
        DriverError::Unsupported(format!(
            "cannot make namespaces for nodes: {error}; {advice}"
        ))
    })?;
    fabric::prepare_namespace().doing("set the sysctls of the links' namespace")
}

fn become_root(alone: Alone) -> io::Result<()> {
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    alone.unshare(UnshareFlags::NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))
}

/// What to do on a system that refuses namespaces, given a way to read its sysctls.
fn advice(ids: Ids, sysctl: impl Fn(&str) -> Option<String>) -> String {
    const SWITCHES: [(&str, &str, &str); 4] = [
        ("kernel/apparmor_restrict_unprivileged_userns", "1", "0"),
        ("kernel/unprivileged_userns_clone", "0", "1"),
        ("user/max_user_namespaces", "0", "65536"),
        ("user/max_net_namespaces", "0", "65536"),
    ];
    let forbids = |(name, off, _): &&(&str, &str, &str)| {
        sysctl(name).is_some_and(|value| value.trim() == *off)
    };
    match SWITCHES.iter().find(forbids) {
        Some((name, _, on)) if ids == Ids::Single => format!(
            "this system forbids them to ordinary users: run Tessera as root, or allow them with \
             `sudo sysctl {}={on}`",
            name.replace('/', ".")
        ),
        _ => "run Tessera as root, and if it is in a container, make that a privileged one".into(),
    }
}

fn keep(alone: Alone) -> ! {
    alone.ignore_children();
    // None of these is needed to keep the namespaces.
    setsid().ok();
    chdir("/").ok();
    set_name(c"tessera-keeper").ok();
    loop {
        rustix::event::pause();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advice_names_the_switch_that_is_off() {
        let ubuntu = |_: &str| Some("1\n".to_owned());
        let switch = "sysctl kernel.apparmor_restrict_unprivileged_userns=0";
        assert!(advice(Ids::Single, ubuntu).contains(switch));
        let none_allowed = |name: &str| name.starts_with("user/").then(|| "0\n".to_owned());
        assert!(advice(Ids::Single, none_allowed).contains("user.max_user_namespaces=65536"));
        assert!(advice(Ids::Single, |_| None).contains("container"));
    }
}
