//! The agent's side of `sudo`: it authorizes the client, runs the program and watches it.
//!
//! The worker leads the program's session itself. That lets the program be stopped from its
//! terminal, and lets what it leaves in the background outlive it.

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process;

use super::{SOCKET, SudoEvent, SudoRequest};
use crate::accounts::{User, read};
use crate::channel::{receive, send};
use crate::sys::{self, READABLE, Signals, watch};
use crate::{STATE, socket};

pub fn listen() -> io::Result<UnixListener> {
    socket::listen(SOCKET, 0o666)
}

/// Serves one client, in a worker.
pub fn serve(client: &UnixStream) {
    if let Err(error) = authorize(client).and_then(|()| run(client)) {
        fail(client, error.to_string());
    }
}

/// Tells a client that the agent could not fork a worker for it.
pub fn refuse(client: &UnixStream, cause: &io::Error) {
    fail(client, format!("cannot start a process: {cause}"));
}

fn fail(client: &UnixStream, reason: String) {
    let _ = send(client, &SudoEvent::Failed { reason });
}

fn authorize(client: &UnixStream) -> io::Result<()> {
    let uid = sys::peer_uid(client)?;
    let is_client = |login| User::named(login).is_ok_and(|user| user.uid == uid);
    if uid == 0 || read(format!("{STATE}/logins")).lines().any(is_client) {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "user {uid} may not use sudo: only the slice's own accounts may"
    )))
}

fn run(client: &UnixStream) -> io::Result<()> {
    let request: SudoRequest = receive(client)?;
    let next = || sys::receive_fd(client);
    let (folder, stdin, stdout, stderr) = (next()?, next()?, next()?, next()?);
    std::env::set_current_dir(format!("/proc/self/fd/{}", folder.as_raw_fd()))?;
    let user = User::named(&request.user)?;
    let signals = Signals::catch(&[sys::SIGCHLD, sys::SIGHUP])?;
    sys::new_session()?;
    let mut command = request.command(&user);
    let terminal = request.terminal.then(|| stdin.try_clone()).transpose()?;
    if let Some(terminal) = &terminal {
        sys::set_controlling_terminal(terminal)?;
        user.own_open(terminal)?;
        sys::before_exec(&mut command, || sys::take_foreground(&io::stdin()));
    }
    command.stdin(stdin).stdout(stdout).stderr(stderr);
    let child = command.process_group(0).spawn();
    let child = child.map_err(|error| io::Error::other(request.failure(&error)))?;
    drop(command);
    let _ = send(client, &SudoEvent::Started);
    let status = supervise(client, child.id() as i32, &signals)?;
    if let Some(terminal) = &terminal {
        // When a session's leader ends, its foreground group gets SIGHUP.
        let _ = sys::take_foreground(terminal);
    }
    let status = status.into_raw() as u32;
    send(client, &SudoEvent::Ended { status })
}

/// A program outlives a client that is killed, as it does with the usual sudo.
fn supervise(client: &UnixStream, pid: i32, signals: &Signals) -> io::Result<process::ExitStatus> {
    let mut listening = Some(client);
    loop {
        let client_watch = listening.and_then(|client| watch(client, READABLE));
        let [asked, signalled] = sys::poll([client_watch, watch(signals, READABLE)])?;
        if asked != 0 {
            let mut signal = [0];
            match (&*client).read_exact(&mut signal) {
                Ok(()) => _ = sys::kill(-pid, signal[0]),
                Err(_) => listening = None,
            }
        }
        if signalled != 0 && signals.take()? == sys::SIGHUP {
            let _ = sys::kill(-pid, sys::SIGHUP);
        }
        let Some(status) = sys::try_wait(pid)? else {
            continue;
        };
        match status.stopped_signal().map(|signal| signal as u8) {
            None => return Ok(status),
            // A freeze stops and continues the client too, so it is not reported.
            Some(sys::SIGSTOP) => {}
            Some(_) => _ = send(client, &SudoEvent::Stopped),
        }
    }
}
