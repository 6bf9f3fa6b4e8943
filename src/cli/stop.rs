//! `tessera stop`: ends the server, and with `--destroy` all that it made.

use std::os::fd::OwnedFd;

use anyhow::{Context, Result, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use tessera_support::config::DataFolder;
use tessera_support::shell_word;
use tokio::net::UnixStream;

use super::output::note;
use crate::server::leftovers::{Leftovers, Server};
use crate::server::{self, control};

const STOP_TIMEOUT: Timespec = Timespec {
    tv_sec: 90,
    tv_nsec: 0,
};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Also delete every slice, with its nodes and their files. Users and keys stay
    #[arg(long)]
    pub(super) destroy: bool,
    /// Only remove what a deleted data folder has left running. A site that is at its path now
    /// keeps its server and its slices
    #[arg(long, conflicts_with = "destroy")]
    leftovers: bool,
}

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    if args.leftovers {
        let had_server = stop_orphaned_servers(data)?;
        if !handle_leftovers(data, true)? && !had_server {
            note("Found nothing to remove.");
        }
        return Ok(());
    }
    let connection = control::connect(data).await;
    let connection = connection.context("cannot reach the server")?;
    let server = connection.map(peer).transpose()?;
    if let Some(server) = &server {
        terminate(server)?;
        note("Stopped the server.");
    }
    if !stop_orphaned_servers(data)? && server.is_none() {
        note("No server is running.");
    }
    // A server may boot nodes until it has ended, so they are looked for only now.
    handle_leftovers(data, args.destroy)?;
    if args.destroy && data.store().exists() {
        server::destroy(data).await?;
        note("Deleted every slice.");
    } else if server::move_nodes_out_of_unit(data).await? {
        note("Moved the running nodes out of the service, so that systemd can start it again.");
    }
    Ok(())
}

/// Stops the servers whose data folder has been deleted, and returns whether there were any.
fn stop_orphaned_servers(data: &DataFolder) -> Result<bool> {
    let orphaned = Leftovers::of(data).servers;
    for Server { pid, pidfd } in &orphaned {
        terminate(pidfd)?;
        note(format_args!(
            "Stopped the server, process {pid}, whose data folder had been deleted."
        ));
    }
    Ok(!orphaned.is_empty())
}

/// Names what a deleted folder has left behind, and removes it if `remove` is set. Returns whether
/// there was anything.
fn handle_leftovers(data: &DataFolder, remove: bool) -> Result<bool> {
    let leftovers = Leftovers::of(data);
    for doubt in leftovers.doubts() {
        note(format_args!("note: {doubt}"));
    }
    let things = leftovers.describe();
    if things.is_empty() {
        return Ok(false);
    }
    let (path, things) = (data.path().to_string_lossy(), things.join("\n  "));
    note(format_args!("{path} was deleted, and left:\n  {things}"));
    if remove {
        leftovers.nodes.remove()?;
        note("Removed them.");
    } else {
        note(format_args!(
            "`tessera stop --leftovers --data {}` removes them.",
            shell_word(&path)
        ));
    }
    Ok(true)
}

/// The pidfd of the process at the other end of the socket.
fn peer(connection: UnixStream) -> Result<OwnedFd> {
    let pid = connection.peer_cred()?.pid().and_then(Pid::from_raw);
    let pid = pid.context("the server runs in another PID namespace: stop it from there")?;
    Ok(pidfd_open(pid, PidfdFlags::empty())?)
}

/// Sends SIGTERM to a server, and waits until it exits.
fn terminate(server: &OwnedFd) -> Result<()> {
    pidfd_send_signal(server, Signal::TERM).context("cannot signal the server")?;
    let ended = poll(
        &mut [PollFd::new(server, PollFlags::IN)],
        Some(&STOP_TIMEOUT),
    )?;
    ensure!(ended > 0, "the server has not stopped: its log may say why");
    Ok(())
}
