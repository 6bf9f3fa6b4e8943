//! The duties of PID 1 in a node that has no other init: early set-up and reaping orphans.
//!
//! Init then runs the agent in the same process, so an idle node has only one. It installs no
//! signal handler, because the kernel then discards the signals that the node sends to PID 1. The
//! agent reads SIGTERM from a descriptor, and obeys it only if it comes from the host.

use std::os::unix::net::UnixListener;
use std::process::{self, ExitCode};
use std::{fs, io};

use crate::agent::{self, Agent, ProcessScope};
use crate::{Context, STATE, container, sys};

/// `guest init`: the runtime has made the mounts, and passes the agent's socket as descriptor 3.
pub fn run() -> io::Result<ExitCode> {
    require_pid_1()?;
    let server = sys::inherited_listener().cannot("take the listening socket")?;
    boot(server)
}

/// `guest container`: init makes the mounts and the agent's socket itself.
pub fn run_in_container() -> io::Result<ExitCode> {
    require_pid_1()?;
    container::mount_file_systems()?;
    boot(agent::listen_for_server()?)
}

fn require_pid_1() -> io::Result<()> {
    match process::id() {
        1 => Ok(()),
        _ => Err(io::Error::other("only a node's first process can be init")),
    }
}

fn boot(server: UnixListener) -> io::Result<ExitCode> {
    sys::reap_children_automatically();
    // An image may contain the state of the node that it was saved from.
    let _ = fs::remove_dir_all(STATE);
    Agent::new(ProcessScope::Namespace)?.serve(server)
}
