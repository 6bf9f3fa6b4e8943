//! The kernel, its limits, and the disk.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::process::{Resource, getrlimit};
use tessera_support::config::{DataFolder, Settings};
use tessera_support::kernel;

use super::{Observations, Verdict};

const OLDEST_KERNEL: (u32, u32) = (5, 12);
/// A node typically runs its init, a login shell and a few programs.
const PROCESSES_PER_NODE: u64 = 8;
const LARGE_LAB: u64 = 1000;
const LOW_DISK_MIB: u64 = 2048;
const FULL_DISK_MIB: u64 = 256;

pub(super) fn check_kernel(observations: &mut Observations) {
    let uname = rustix::system::uname();
    let release = uname.release().to_string_lossy();
    let mut numbers = release
        .split(['.', '-'])
        .map(|part| part.parse().unwrap_or(0));
    let version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    observations.add_with_remedy(
        "kernel",
        Verdict::Problem.unless(version >= OLDEST_KERNEL),
        format_args!("Linux {release}"),
        format_args!(
            "upgrade to {}.{} or later",
            OLDEST_KERNEL.0, OLDEST_KERNEL.1
        ),
    );
}

pub(super) fn check_limits(observations: &mut Observations, settings: &Settings) {
    // The default capacity is only a ceiling, which a small machine need not reach.
    let nodes = match settings.capacity.nodes {
        nodes if nodes == Settings::default().capacity.nodes => LARGE_LAB,
        nodes => nodes,
    };
    let mut check = |what: &str, limit: u64, needed: u64, remedy: &str| {
        observations.add_with_remedy(
            "limits",
            Verdict::Warning.unless(limit >= needed),
            format_args!("{what} is {limit}, and {nodes} nodes need {needed}"),
            format_args!("{remedy}, or lower capacity.nodes"),
        );
    };
    // A node uses one file descriptor for its process and one for its SSH port.
    let connections = settings.server.max_connections.get().into();
    check(
        "the hard limit on open files",
        getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX),
        nodes.saturating_mul(2).saturating_add(connections),
        "raise it with LimitNOFILE in the unit, or nofile in /etc/security/limits.conf",
    );
    let processes = nodes.saturating_mul(PROCESSES_PER_NODE);
    for (name, needed) in [
        ("user.max_user_namespaces", nodes),
        ("user.max_net_namespaces", nodes),
        ("kernel.pid_max", processes),
        ("kernel.threads-max", processes),
    ] {
        if let Some(&limit) = kernel::numbers(name).first() {
            check(
                name,
                limit,
                needed,
                &format!("run `sysctl -w {name}={needed}`"),
            );
        }
    }
}

/// `nearest` is the data folder, or the folder that it will be made in.
pub(super) fn check_disk(observations: &mut Observations, data: &DataFolder, nearest: &Path) {
    let path = nearest.display();
    match rustix::fs::statvfs(nearest) {
        Ok(disk) => {
            let free = disk.f_bavail.saturating_mul(disk.f_frsize) >> 20;
            let verdict = match free {
                ..FULL_DISK_MIB => Verdict::Problem,
                _ => Verdict::Warning.unless(free >= LOW_DISK_MIB),
            };
            let fact = format_args!("{free} MiB are free in {path}");
            observations.add_with_remedy(
                "disk",
                verdict,
                fact,
                "make room: on a full disk nodes cannot write, and changes are soon refused",
            );
        }
        Err(error) => {
            observations.add(
                "disk",
                Verdict::Problem,
                format_args!("cannot use {path}: {error}"),
            );
        }
    }
    let is_open = fs::metadata(nearest).is_ok_and(|it| it.permissions().mode() & 0o077 != 0);
    if is_open && data.keys().exists() {
        let text = format!("other users could enter {path}: keep its mode at 700");
        observations.add("disk", Verdict::Warning, text);
    }
}
