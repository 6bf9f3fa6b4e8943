//! The `sudo` command itself.
//!
//! A process cannot join another's session, so a program that is run at a terminal gets a new one,
//! relayed from here. In a pipeline or in the background it gets the caller's streams as they are.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{self, ExitCode, ExitStatus};

use tessera_guest::wire::Blob;

use super::options::{Options, Shell};
use super::{SOCKET, SudoEvent, SudoRequest};
use crate::Context;
use crate::accounts::{self, User};
use crate::channel::{read_some, receive, send, write_some};
use crate::session::MAX_DRAIN_READS;
use crate::sys::{self, Modes, READABLE, Signals, WRITABLE, watch};

/// HUP, INT, QUIT, USR1, USR2, ALRM, TERM, CONT, TSTP and WINCH.
const FORWARDED: [u8; 10] = [1, 2, 3, 10, 12, 14, 15, 18, 20, 28];

const ALWAYS_KEPT: [&str; 6] = ["TERM", "COLORTERM", "LANG", "LANGUAGE", "TZ", "DISPLAY"];

pub fn run(arguments: &[OsString]) -> io::Result<ExitCode> {
    let mut options = Options::parse(arguments).map_err(io::Error::other)?;
    if options.list {
        options.shell = None;
        options.command = vec!["echo".into(), "(ALL) NOPASSWD: ALL".into()];
    } else if options.command.is_empty() && options.shell.is_none() {
        options.command = vec!["true".into()];
    }
    let user = target(options.user.as_deref().unwrap_or("root"))?;
    let mut request = build_request(&options, &user);
    if sys::ids().0 == 0 && !options.background {
        // Root runs the program directly, and so stays in whatever namespaces it has entered.
        let error = request.command(&user).exec();
        return Err(io::Error::other(request.failure(&error)));
    }
    let proxy = (!options.background).then(TerminalProxy::open).flatten();
    request.terminal = proxy.is_some();
    let signals = catch_signals()?;
    let agent = UnixStream::connect(SOCKET).cannot("reach the node's init")?;
    // A refusal can make the sending fail, so the refusal is reported in preference to that error.
    let sent = send_request(&agent, &request, proxy.as_ref().map(|proxy| &proxy.slave));
    if let SudoEvent::Failed { reason } = receive(&agent).or_else(|error| sent.and(Err(error)))? {
        return Err(io::Error::other(reason));
    }
    if options.background {
        return Ok(ExitCode::SUCCESS);
    }
    Ok(exit_like(wait_for_program(&agent, &signals, proxy)?))
}

fn target(name: &str) -> io::Result<User> {
    let uid = name.strip_prefix('#').and_then(|uid| uid.parse().ok());
    uid.and_then(numbered).map_or_else(|| User::named(name), Ok)
}

fn numbered(uid: u32) -> Option<User> {
    accounts::users().into_iter().find(|user| user.uid == uid)
}

fn build_request(options: &Options, user: &User) -> SudoRequest {
    let blob = |text: &OsStr| Blob(text.as_bytes().to_vec());
    let shell = options.shell.map(|_| OsString::from(user.shell()));
    let words = Vec::from_iter(shell.iter().chain(&options.command).cloned());
    let mut environment = Vec::from_iter(std::env::vars_os().filter(|(k, _)| keeps(options, k)));
    let (uid, gid) = sys::ids();
    let caller = numbered(uid).map(|user| user.name).unwrap_or_default();
    environment.extend([
        ("SUDO_USER".into(), caller.into()),
        ("SUDO_UID".into(), uid.to_string().into()),
        ("SUDO_GID".into(), gid.to_string().into()),
    ]);
    environment.extend(options.variables.iter().cloned());
    let mut words = words.iter().map(|word| blob(word));
    SudoRequest {
        user: user.name.clone(),
        login: options.shell == Some(Shell::Login),
        program: words.next().unwrap_or_default(),
        arguments: words.collect(),
        environment: Vec::from_iter(environment.iter().map(|(k, v)| (blob(k), blob(v)))),
        umask: sys::umask(0o022),
        terminal: false,
    }
}

fn keeps(options: &Options, name: &OsStr) -> bool {
    let name = name.to_string_lossy();
    match &*name {
        name if options.keep.iter().any(|kept| kept == name) => true,
        "PATH" | "USER" | "LOGNAME" => false,
        "HOME" if options.set_home || options.shell == Some(Shell::Login) => false,
        name => options.keep_environment || ALWAYS_KEPT.contains(&name) || name.starts_with("LC_"),
    }
}

/// A signal that the caller ignores, as `nohup` makes it do, is not passed on.
fn catch_signals() -> io::Result<Signals> {
    let forwarded = FORWARDED.into_iter().filter(|&signal| {
        let ignored = sys::ignore(signal, true);
        sys::ignore(signal, ignored);
        !ignored
    });
    Signals::catch(&Vec::from_iter(forwarded))
}

fn send_request(agent: &UnixStream, request: &SudoRequest, slave: Option<&File>) -> io::Result<()> {
    send(agent, request)?;
    sys::send_fd(agent, sys::working_folder()?.as_fd())?;
    for stream in [
        io::stdin().as_fd(),
        io::stdout().as_fd(),
        io::stderr().as_fd(),
    ] {
        let relayed = slave.filter(|_| stream.is_terminal());
        sys::send_fd(agent, relayed.map_or(stream, File::as_fd))?;
    }
    Ok(())
}

fn wait_for_program(
    mut agent: &UnixStream,
    signals: &Signals,
    mut proxy: Option<TerminalProxy>,
) -> io::Result<ExitStatus> {
    loop {
        proxy.iter_mut().for_each(TerminalProxy::enter_raw_mode);
        let [terminal, master] = proxy.as_ref().map_or([None; 2], TerminalProxy::watches);
        let watches = [
            watch(agent, READABLE),
            watch(signals, READABLE),
            terminal,
            master,
        ];
        let [event, signal, input, output] = sys::poll(watches)?;
        if let Some(proxy) = &mut proxy {
            proxy.copy(input != 0, output != 0);
        }
        if signal != 0 {
            match (signals.take()?, &proxy) {
                (sys::SIGWINCH, Some(proxy)) => proxy.copy_size(),
                // If the program has just ended, the next event says so.
                (signal, _) => _ = agent.write_all(&[signal]),
            }
        }
        if event == 0 {
            continue;
        }
        let event = receive(agent);
        proxy.iter_mut().for_each(TerminalProxy::restore);
        match event.cannot("hear from the node's init")? {
            SudoEvent::Ended { status } => return Ok(ExitStatus::from_raw(status as i32)),
            SudoEvent::Failed { reason } => return Err(io::Error::other(reason)),
            SudoEvent::Stopped => sys::kill(process::id() as i32, sys::SIGSTOP)?,
            SudoEvent::Started => {}
        }
    }
}

/// Raises the signal that killed the program, if any, because a shell ends a loop only on that.
fn exit_like(status: ExitStatus) -> ExitCode {
    if let Some(signal) = status.signal() {
        if !status.core_dumped() && sys::reset_signals().is_ok() {
            let _ = sys::kill(process::id() as i32, signal as u8);
        }
        return ExitCode::from(128 + signal as u8);
    }
    ExitCode::from(status.code().unwrap_or(1) as u8)
}

/// Copies between the caller's terminal and the program's.
struct TerminalProxy {
    terminal: File,
    master: File,
    slave: File,
    /// The modes to go back to, while the caller's terminal is raw.
    saved: Option<Modes>,
    input: Vec<u8>,
    hung_up: bool,
}

impl TerminalProxy {
    fn open() -> Option<Self> {
        let terminal = File::from(io::stdin().as_fd().try_clone_to_owned().ok()?);
        if !io::stdout().is_terminal() || !sys::is_foreground(&terminal) {
            return None;
        }
        let (master, slave) = sys::open_pty().ok()?;
        sys::set_modes(&slave, &sys::modes(&terminal).ok()?).ok()?;
        sys::set_nonblocking(&master).ok()?;
        let proxy = Self {
            terminal,
            master,
            slave,
            saved: None,
            input: Vec::new(),
            hung_up: false,
        };
        proxy.copy_size();
        Some(proxy)
    }

    fn copy_size(&self) {
        let _ = sys::size(&self.terminal).and_then(|size| sys::resize(&self.master, &size));
    }

    /// Makes the caller's terminal raw, unless it has been given to another job.
    fn enter_raw_mode(&mut self) {
        if self.saved.is_some() || self.hung_up || !sys::is_foreground(&self.terminal) {
            return;
        }
        self.saved = sys::modes(&self.terminal).ok();
        if let Some(modes) = self.saved {
            let _ = sys::set_modes(&self.terminal, &modes.raw());
        }
    }

    fn watches(&self) -> [sys::Watch<'_>; 2] {
        let reading = self.saved.is_some() && self.input.is_empty() && !self.hung_up;
        let writing = if self.input.is_empty() { 0 } else { WRITABLE };
        [
            watch(&self.terminal, READABLE).filter(|_| reading),
            watch(&self.master, READABLE | writing),
        ]
    }

    fn copy(&mut self, has_input: bool, has_output: bool) {
        if has_input {
            let bytes = read_some(&self.terminal);
            self.hung_up = bytes.is_none();
            self.input = bytes.unwrap_or_default();
        }
        if !self.input.is_empty() && write_some(&self.master, &mut self.input).is_err() {
            self.input.clear();
        }
        if has_output {
            self.copy_output();
        }
    }

    /// Copies some of the program's output, and says whether there was any.
    fn copy_output(&self) -> bool {
        let bytes = read_some(&self.master).unwrap_or_default();
        let _ = io::stdout().write_all(&bytes).and(io::stdout().flush());
        !bytes.is_empty()
    }

    /// Copies the remaining output, and restores the modes of the caller's terminal.
    fn restore(&mut self) {
        let _ = (0..MAX_DRAIN_READS).all(|_| self.copy_output());
        if let Some(modes) = self.saved.take() {
            let _ = sys::set_modes(&self.terminal, &modes);
        }
    }
}

impl Drop for TerminalProxy {
    fn drop(&mut self) {
        self.restore();
    }
}
