//! The namespace holder: the process that keeps nodes and links alive while no server runs.
//!
//! It holds the fabric's network namespace and, without root, the user namespace in which Tessera
//! is privileged. It is also the init of a PID namespace that contains all nodes. So it reaps them,
//! and if it is killed the kernel ends them all: no node is ever left running without its links.
//!
//! It stays in the driver's folder, so that `/proc` shows whether that has been moved or deleted.
//!
//! When the host shuts down, every process gets SIGTERM, and each node ends by itself. The holder
//! ends after the last of them. A SIGTERM that reaches no node, as from `pkill tessera`, therefore
//! ends nothing.

use std::os::fd::OwnedFd;
use std::thread::sleep;
use std::time::{Duration, Instant};
use std::{fs, io};

use rustix::io::Errno;
use rustix::process::{Signal, WaitOptions, getegid, geteuid, setsid, wait};
use rustix::thread::{UnshareFlags, set_name};
use tessera_network::fabric;

use crate::DriverError;
use crate::error::{Context, Result};
use crate::local::channel::Channel;
use crate::local::ids::Ids;
use crate::local::sys::SingleThreaded;

/// A node takes up to 5 seconds to end, and longer on a host that is busy ending many.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(15);

pub fn start(single_threaded: SingleThreaded, ids: Ids, server: Channel) {
    let mut server = Some(server);

    let holder = make_namespaces(single_threaded, ids).and_then(|()| {
        // The holder is made the server's child, so it is reaped even if the host's init reaps
        // nothing.
        let flags = libc::CLONE_NEWPID | libc::CLONE_PARENT;
        let hold = || {
            if server.take().is_some_and(|server| server.released()) {
                hold_namespaces(single_threaded);
            }
        };
        single_threaded
            .fork(flags, None, hold)
            .doing("start the keeper")
    });
    if let Some(server) = server {
        server.reply(holder.map(|pidfd: OwnedFd| vec![pidfd]));
    }
}

fn make_namespaces(single_threaded: SingleThreaded, ids: Ids) -> Result<()> {
    let unshare = || {
        if ids == Ids::Single {
            become_root(single_threaded)?;
        }
        single_threaded.unshare(UnshareFlags::NEWNET)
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

fn become_root(single_threaded: SingleThreaded) -> io::Result<()> {
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    single_threaded.unshare(UnshareFlags::NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))
}

/// Returns advice for a system that refuses namespaces. `sysctl` reads one of its settings.
fn advice(ids: Ids, sysctl: impl Fn(&str) -> Option<String>) -> String {
    const SYSCTLS: [(&str, &str, &str); 4] = [
        ("kernel/apparmor_restrict_unprivileged_userns", "1", "0"),
        ("kernel/unprivileged_userns_clone", "0", "1"),
        ("user/max_user_namespaces", "0", "65536"),
        ("user/max_net_namespaces", "0", "65536"),
    ];
    let forbids = |(name, off, _): &&(&str, &str, &str)| {
        sysctl(name).is_some_and(|value| value.trim() == *off)
    };
    match SYSCTLS.iter().find(forbids) {
        Some((name, _, on)) if ids == Ids::Single => format!(
            "this system forbids them to ordinary users: run Tessera as root, or allow them with \
             `sudo sysctl {}={on}`",
            name.replace('/', ".")
        ),
        _ => "run Tessera as root, and if it is in a container, make that a privileged one".into(),
    }
}

/// Returns once the host has asked this process to end, and every node has ended.
fn hold_namespaces(single_threaded: SingleThreaded) {
    single_threaded.ignore_children();
    // Failures are ignored, as the namespaces stay alive without these calls.
    setsid().ok();
    set_name(c"tessera-keeper").ok();
    loop {
        fabric::disable_filtering().ok();
        if single_threaded.await_signal(Signal::TERM, fabric::FILTERING_CHECK_INTERVAL)
            && children_end_within(SHUTDOWN_TIMEOUT)
        {
            return;
        }
    }
}

fn children_end_within(timeout: Duration) -> bool {
    let deadline = Instant::now() + timeout;
    while !matches!(wait(WaitOptions::NOHANG), Err(Errno::CHILD)) {
        if Instant::now() >= deadline {
            return false;
        }
        sleep(Duration::from_millis(20));
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advice_names_the_sysctl_that_forbids_namespaces() {
        let ubuntu = |_: &str| Some("1\n".to_owned());
        let switch = "sysctl kernel.apparmor_restrict_unprivileged_userns=0";
        assert!(advice(Ids::Single, ubuntu).contains(switch));
        let none_allowed = |name: &str| name.starts_with("user/").then(|| "0\n".to_owned());
        assert!(advice(Ids::Single, none_allowed).contains("user.max_user_namespaces=65536"));
        assert!(advice(Ids::Single, |_| None).contains("container"));
    }
}
