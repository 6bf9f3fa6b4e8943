//! Init's side of `sudo`: it checks the caller, runs the program and watches it.
//!
//! The worker leads the program's session itself. That lets the program be stopped from its
//! terminal, and lets what it leaves in the background outlive it.

use std::fs::{self, Permissions};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process;

use super::{Event, Order, SOCKET};
use crate::accounts::{User, read};
use crate::channel::{receive, send};
use crate::sys::{self, READABLE, Signals, watch};
use crate::{Context, STATE};

pub fn listen() -> io::Result<UnixListener> {
    let listener = UnixListener::bind(SOCKET).cannot(format_args!("listen on {SOCKET}"))?;
    fs::set_permissions(SOCKET, Permissions::from_mode(0o666))?;
    Ok(listener)
}

/// Serves one caller, if init could make a `worker` for it.
pub fn serve(caller: &UnixStream, worker: io::Result<()>) {
    let worker = worker.cannot("start a process");
    if let Err(error) = worker
        .and_then(|()| admit(caller))
        .and_then(|()| run(caller))
    {
        let reason = error.to_string();
        let _ = send(caller, &Event::Failed { reason });
    }
}

fn admit(caller: &UnixStream) -> io::Result<()> {
    let uid = sys::peer_uid(caller)?;
    let is_caller = |login| User::named(login).is_ok_and(|user| user.uid == uid);
    if uid == 0 || read(format!("{STATE}/logins")).lines().any(is_caller) {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "user {uid} may not use sudo: only the slice's own accounts may"
    )))
}

fn run(caller: &UnixStream) -> io::Result<()> {
    let order: Order = receive(caller)?;
    let next = || sys::receive_fd(caller);
    let (folder, stdin, stdout, stderr) = (next()?, next()?, next()?, next()?);
    std::env::set_current_dir(format!("/proc/self/fd/{}", folder.as_raw_fd()))?;
    let user = User::named(&order.user)?;
    let signals = Signals::catch(&[sys::SIGCHLD, sys::SIGHUP])?;
    sys::new_session()?;
    let mut command = order.command(&user);
    let terminal = order.terminal.then(|| stdin.try_clone()).transpose()?;
    if let Some(terminal) = &terminal {
        sys::control(terminal)?;
        user.own_open(terminal)?;
        sys::before_exec(&mut command, || sys::take_foreground(&io::stdin()));
    }
    command.stdin(stdin).stdout(stdout).stderr(stderr);
    let child = command.process_group(0).spawn();
    let child = child.map_err(|error| io::Error::other(order.failure(&error)))?;
    drop(command);
    let _ = send(caller, &Event::Started);
    let status = supervise(caller, child.id() as i32, &signals)?;
    if let Some(terminal) = &terminal {
        // When a session's leader ends, its foreground group is hung up on.
        let _ = sys::take_foreground(terminal);
    }
    let status = status.into_raw() as u32;
    send(caller, &Event::Ended { status })
}

/// A program outlives a caller that is killed, as it does with the usual sudo.
fn supervise(caller: &UnixStream, pid: i32, signals: &Signals) -> io::Result<process::ExitStatus> {
    let mut listening = Some(caller);
    loop {
        let caller_watch = listening.and_then(|caller| watch(caller, READABLE));
        let [asked, signalled] = sys::poll([caller_watch, watch(signals, READABLE)])?;
        if asked != 0 {
            let mut signal = [0];
            match (&*caller).read_exact(&mut signal) {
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
            // A freeze stops and continues everything by itself.
            Some(sys::SIGSTOP) => {}
            Some(_) => _ = send(caller, &Event::Stopped),
        }
    }
}
