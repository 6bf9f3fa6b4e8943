//! `tessera stop`: ends the server, and with `--destroy` all that it made.

use anyhow::{Context, Result, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use tessera_support::config::DataFolder;
use tokio::net::UnixStream;

use super::output::note;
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
}

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    match control::connect(data)
        .await
        .context("cannot reach the server")?
    {
        Some(connection) => {
            terminate(connection)?;
            note("Stopped the server.");
        }
        None => note("No server is running."),
    }
    if args.destroy && data.store().exists() {
        server::destroy(data).await?;
        note("Deleted every slice.");
    } else if server::move_nodes_out_of_unit(data).await? {
        note("Moved the running nodes out of the service, so that systemd can start it again.");
    }
    Ok(())
}

/// Sends SIGTERM to the process at the other end of the socket, and waits until it exits.
fn terminate(connection: UnixStream) -> Result<()> {
    let pid = connection.peer_cred()?.pid().and_then(Pid::from_raw);
    let server = pidfd_open(
        pid.context("the server runs in another PID namespace: stop it from there")?,
        PidfdFlags::empty(),
    )?;
    drop(connection);
    pidfd_send_signal(&server, Signal::TERM).context("cannot signal the server")?;
    let ended = poll(
        &mut [PollFd::new(&server, PollFlags::IN)],
        Some(&STOP_TIMEOUT),
    )?;
    ensure!(ended > 0, "the server has not stopped: its log may say why");
    Ok(())
}
