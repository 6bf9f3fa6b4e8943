//! One login: a program, and the loop that carries its input and output.
//!
//! Each direction holds one frame at most, and takes no more until that is delivered. So a slow
//! reader slows its writer, and neither direction waits on the other.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, ExitStatus};

use tessera_guest::protocol::{Blob, Input, Output, Program, Reply, Session, Terminal};
use tessera_guest::wire::{Wire, decode, frame};

use crate::accounts::User;
use crate::channel::{read_some, reply, write_some};
use crate::sys::{self, HUNG_UP, READABLE, Signals, WRITABLE, watch};
use crate::{Context, terminal};

/// The most reads of a terminal after its program has ended. They cover more than its buffer holds.
pub const MAX_DRAIN_READS: usize = 64;

pub fn serve(server: &UnixStream, session: &Session) -> io::Result<()> {
    let user = User::named(&session.login)?;
    let signals = Signals::catch(&[sys::SIGCHLD])?;
    let mut command = command(&user, session);
    let streams = match &session.terminal {
        Some(terminal) => attach_terminal(&mut command, &user, terminal)?,
        None => attach_pipes(&mut command, &user)?,
    };
    let child = command.spawn();
    let child = child.cannot(format_args!("start a program as {}", user.name))?;
    drop(command);
    reply(server, Reply::Done)?;
    let mut session = SessionLoop {
        server,
        child,
        streams,
        from_server: Vec::new(),
        to_server: Vec::new(),
        to_program: Vec::new(),
        status: None,
    };
    // An error here means that the server has hung up, so it cannot be reported.
    let _ = session.run(&signals);
    Ok(())
}

/// Makes a shell a login shell, by the dash before its name.
pub fn as_login_shell(command: &mut Command) {
    let name = Path::new(command.get_program()).file_name();
    let name = format!("-{}", name.unwrap_or_default().display());
    command.arg0(name);
}

fn exit_frame(status: ExitStatus) -> Output {
    match status.signal() {
        Some(signal) => Output::Killed {
            signal: signal as u8,
            core_dumped: status.core_dumped(),
        },
        None => Output::Exited {
            status: status.code().unwrap_or(1) as u8,
        },
    }
}

fn command(user: &User, session: &Session) -> Command {
    let mut command = user.command(match session.program {
        Program::Sftp => "/.tessera/bin/guest",
        Program::Shell | Program::Command { .. } => user.shell(),
    });
    match &session.program {
        Program::Shell => as_login_shell(&mut command),
        Program::Command { line } => _ = command.arg("-c").arg(OsStr::from_bytes(&line.0)),
        Program::Sftp => _ = command.arg("sftp-server"),
    }
    command.current_dir(user.start_folder());
    command.envs(session.environment.iter().cloned());
    sys::before_exec(&mut command, sys::new_session);
    command
}

/// The worker's ends of the program's standard streams. Each is `None` once it has closed.
struct Streams {
    stdin: Option<File>,
    stdout: Option<File>,
    stderr: Option<File>,
    master: Option<File>,
}

fn attach_terminal(command: &mut Command, user: &User, terminal: &Terminal) -> io::Result<Streams> {
    let (master, slave) = sys::open_pty().cannot("open a terminal")?;
    let mut modes = sys::modes(&slave)?;
    terminal::apply(&mut modes, &terminal.modes);
    sys::set_modes(&slave, &modes)?;
    sys::resize(&master, &terminal.size)?;
    sys::set_nonblocking(&master)?;
    user.own_open(&slave)?;
    if let Ok(name) = std::fs::read_link(format!("/proc/self/fd/{}", slave.as_raw_fd())) {
        command.env("SSH_TTY", name);
    }
    command.env("TERM", &terminal.kind);
    command.stdin(slave.try_clone()?).stdout(slave.try_clone()?);
    command.stderr(slave);
    sys::before_exec(command, || sys::set_controlling_terminal(&io::stdin()));
    Ok(Streams {
        stdin: Some(master.try_clone()?),
        stdout: Some(master.try_clone()?),
        stderr: None,
        master: Some(master),
    })
}

fn attach_pipes(command: &mut Command, user: &User) -> io::Result<Streams> {
    let (stdin, stdout, stderr) = (io::pipe()?, io::pipe()?, io::pipe()?);
    command.stdin(stdin.0).stdout(stdout.1).stderr(stderr.1);
    let ours = |end: OwnedFd| {
        // Only a pipe's owner can open it again as /dev/stdout.
        user.own_open(&end)?;
        sys::set_nonblocking(&end).map(|()| Some(File::from(end)))
    };
    Ok(Streams {
        stdin: ours(stdin.1.into())?,
        stdout: ours(stdout.0.into())?,
        stderr: ours(stderr.0.into())?,
        master: None,
    })
}

struct SessionLoop<'a> {
    server: &'a UnixStream,
    child: Child,
    streams: Streams,
    from_server: Vec<u8>,
    to_server: Vec<u8>,
    to_program: Vec<u8>,
    status: Option<ExitStatus>,
}

impl SessionLoop<'_> {
    /// As with OpenSSH, a session on pipes lasts until they close, and one on a terminal ends with
    /// its program.
    fn run(&mut self, signals: &Signals) -> io::Result<()> {
        self.server.set_nonblocking(true)?;
        let status = loop {
            let streams = &self.streams;
            let closed = streams.stdout.is_none() && streams.stderr.is_none();
            match self.status {
                Some(status) if closed || streams.master.is_some() => break status,
                _ => self.step(signals)?,
            }
        };
        self.server.set_nonblocking(false)?;
        for _ in 0..MAX_DRAIN_READS {
            match self.streams.stdout.as_ref().and_then(read_some) {
                Some(bytes) if !bytes.is_empty() => {
                    self.queue(Output::Stdout { bytes: Blob(bytes) })
                }
                _ => break,
            }
        }
        self.queue(exit_frame(status));
        io::Write::write_all(&mut self.server, &self.to_server)
    }

    fn step(&mut self, signals: &Signals) -> io::Result<()> {
        let (has_input, has_output) = (!self.to_program.is_empty(), !self.to_server.is_empty());
        let server_events =
            if has_input { 0 } else { READABLE } | if has_output { WRITABLE } else { 0 };
        let [server, stdin, stdout, stderr, signal] = sys::poll([
            watch(self.server, server_events),
            watch_if(has_input, &self.streams.stdin, WRITABLE),
            watch_if(!has_output, &self.streams.stdout, READABLE),
            watch_if(!has_output, &self.streams.stderr, READABLE),
            watch(signals, READABLE),
        ])?;
        if server & (READABLE | HUNG_UP) != 0 {
            let bytes = read_some(self.server).ok_or(io::ErrorKind::UnexpectedEof)?;
            self.from_server.extend(bytes);
        }
        if stdin != 0 {
            self.write_stdin(stdin & HUNG_UP != 0);
        }
        if let Some(bytes) = read_if(stdout != 0, &mut self.streams.stdout) {
            self.queue(Output::Stdout { bytes });
        }
        if let Some(bytes) = read_if(stderr != 0, &mut self.streams.stderr) {
            self.queue(Output::Stderr { bytes });
        }
        if signal != 0 {
            signals.take()?;
            self.status = self.child.try_wait()?;
        }
        self.handle_input()?;
        if !self.to_server.is_empty() {
            write_some(self.server, &mut self.to_server)?;
        }
        Ok(())
    }

    fn write_stdin(&mut self, hung_up: bool) {
        let Some(stdin) = &self.streams.stdin else {
            return;
        };
        if hung_up || write_some(stdin, &mut self.to_program).is_err() {
            self.streams.stdin = None;
            self.to_program.clear();
        }
    }

    /// Acts on the whole frames that have arrived, up to the first that must wait for the program.
    fn handle_input(&mut self) -> io::Result<()> {
        while self.to_program.is_empty() {
            let mut rest = self.from_server.as_slice();
            let Some(Blob(body)) = Blob::take(&mut rest) else {
                break;
            };
            self.from_server = rest.to_vec();
            match decode(&body).ok_or(io::ErrorKind::InvalidData)? {
                Input::Data { bytes } if self.streams.stdin.is_some() => self.to_program = bytes.0,
                Input::Eof => self.streams.stdin = None,
                Input::Resize { size } => {
                    if let Some(master) = &self.streams.master {
                        sys::resize(master, &size)?;
                    }
                }
                Input::Signal { number } if self.status.is_none() => {
                    let _ = sys::kill(-(self.child.id() as i32), number);
                }
                Input::Data { .. } | Input::Signal { .. } => {}
            }
        }
        Ok(())
    }

    fn queue(&mut self, output: Output) {
        self.to_server.extend(frame(&output));
    }
}

fn watch_if(wanted: bool, stream: &Option<File>, events: i16) -> sys::Watch<'_> {
    watch(stream.as_ref().filter(|_| wanted)?, events)
}

/// Reads a stream that is ready, and closes it at end of file.
fn read_if(ready: bool, stream: &mut Option<File>) -> Option<Blob> {
    let bytes = read_some(stream.as_ref().filter(|_| ready)?);
    if bytes.is_none() {
        *stream = None;
    }
    bytes.filter(|bytes| !bytes.is_empty()).map(Blob)
}
