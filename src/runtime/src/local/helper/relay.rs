//! The relay's process. It has threads, so it is executed as a new program, not forked from the
//! spawner.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use tessera_network::relay;

/// The first argument of a relay.
pub const FLAG: &str = "--local-driver-relay";

/// Call this in a worker, so that the namespace holder adopts the relay and the relay ends with it.
pub fn start(listener: OwnedFd) -> io::Result<()> {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("tessera-relay").arg(FLAG);
    // The driver's folder is passed on so that `ps` shows it.
    command.args(std::env::args_os().nth(2));
    command.current_dir("/").stdin(listener).spawn().map(drop)
}

pub fn run() -> ExitCode {
    rustix::process::setsid().ok();
    rustix::thread::set_name(c"tessera-relay").ok();
    let listener = io::stdin().as_fd().try_clone_to_owned();
    let Err(_) = listener.and_then(|listener| relay::run(listener.into()));
    ExitCode::FAILURE
}
