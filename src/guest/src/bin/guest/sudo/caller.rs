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
use super::{Event, Order, SOCKET};
use crate::Context;
use crate::accounts::{self, User};
use crate::channel::{read_some, receive, send, write_some};
use crate::session::LAST_READS;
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
    let mut order = order(&options, &user);
    if sys::ids().0 == 0 && !options.background {
        // Root needs no help, and so stays in whatever namespaces it has entered.
        let error = order.command(&user).exec();
        return Err(io::Error::other(order.failure(&error)));
    }
    let relay = (!options.background).then(Relay::open).flatten();
    order.terminal = relay.is_some();
    let signals = catch_signals()?;
    let init = UnixStream::connect(SOCKET).cannot("reach the node's init")?;
    // A refusal may cut the sending short, and is then what there is to say.
    let sent = hand_over(&init, &order, relay.as_ref().map(|relay| &relay.slave));
    if let Event::Failed { reason } = receive(&init).or_else(|error| sent.and(Err(error)))? {
        return Err(io::Error::other(reason));
    }
    if options.background {
        return Ok(ExitCode::SUCCESS);
    }
    Ok(end_like(stand_in(&init, &signals, relay)?))
}

fn target(name: &str) -> io::Result<User> {
    let uid = name.strip_prefix('#').and_then(|uid| uid.parse().ok());
    uid.and_then(numbered).map_or_else(|| User::named(name), Ok)
}

fn numbered(uid: u32) -> Option<User> {
    accounts::users().into_iter().find(|user| user.uid == uid)
}

fn order(options: &Options, user: &User) -> Order {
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
    Order {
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
    let heeded = FORWARDED.into_iter().filter(|&signal| {
        let ignored = sys::ignore(signal, true);
        sys::ignore(signal, ignored);
        !ignored
    });
    Signals::catch(&Vec::from_iter(heeded))
}

fn hand_over(init: &UnixStream, order: &Order, slave: Option<&File>) -> io::Result<()> {
    send(init, order)?;
    sys::send_fd(init, sys::working_folder()?.as_fd())?;
    for stream in [
        io::stdin().as_fd(),
        io::stdout().as_fd(),
        io::stderr().as_fd(),
    ] {
        let relayed = slave.filter(|_| stream.is_terminal());
        sys::send_fd(init, relayed.map_or(stream, File::as_fd))?;
    }
    Ok(())
}

fn stand_in(
    mut init: &UnixStream,
    signals: &Signals,
    mut relay: Option<Relay>,
) -> io::Result<ExitStatus> {
    loop {
        relay.iter_mut().for_each(Relay::claim_keyboard);
        let [keyboard, master] = relay.as_ref().map_or([None; 2], Relay::watches);
        let watches = [
            watch(init, READABLE),
            watch(signals, READABLE),
            keyboard,
            master,
        ];
        let [event, signal, typed, shown] = sys::poll(watches)?;
        if let Some(relay) = &mut relay {
            relay.carry(typed != 0, shown != 0);
        }
        if signal != 0 {
            match (signals.take()?, &relay) {
                (sys::SIGWINCH, Some(relay)) => relay.copy_size(),
                // If the program has just ended, the next event says so.
                (signal, _) => _ = init.write_all(&[signal]),
            }
        }
        if event == 0 {
            continue;
        }
        let event = receive(init);
        relay.iter_mut().for_each(Relay::release);
        match event.cannot("hear from the node's init")? {
            Event::Ended { status } => return Ok(ExitStatus::from_raw(status as i32)),
            Event::Failed { reason } => return Err(io::Error::other(reason)),
            Event::Stopped => sys::kill(process::id() as i32, sys::SIGSTOP)?,
            Event::Started => {}
        }
    }
}

/// Dies of the program's signal, if it had one: a shell ends a loop only on seeing that.
fn end_like(status: ExitStatus) -> ExitCode {
    if let Some(signal) = status.signal() {
        if !status.core_dumped() && sys::reset_signals().is_ok() {
            let _ = sys::kill(process::id() as i32, signal as u8);
        }
        return ExitCode::from(128 + signal as u8);
    }
    ExitCode::from(status.code().unwrap_or(1) as u8)
}

/// Joins the caller's terminal to the program's.
struct Relay {
    keyboard: File,
    master: File,
    slave: File,
    /// The modes to go back to, while the caller's terminal is raw.
    saved: Option<Modes>,
    typed: Vec<u8>,
    hung_up: bool,
}

impl Relay {
    fn open() -> Option<Self> {
        let keyboard = File::from(io::stdin().as_fd().try_clone_to_owned().ok()?);
        if !io::stdout().is_terminal() || !sys::is_foreground(&keyboard) {
            return None;
        }
        let (master, slave) = sys::open_pty().ok()?;
        sys::set_modes(&slave, &sys::modes(&keyboard).ok()?).ok()?;
        sys::set_nonblocking(&master).ok()?;
        let relay = Self {
            keyboard,
            master,
            slave,
            saved: None,
            typed: Vec::new(),
            hung_up: false,
        };
        relay.copy_size();
        Some(relay)
    }

    fn copy_size(&self) {
        let _ = sys::size(&self.keyboard).and_then(|size| sys::resize(&self.master, &size));
    }

    /// Makes the caller's terminal raw, unless it has been given to another job.
    fn claim_keyboard(&mut self) {
        if self.saved.is_some() || self.hung_up || !sys::is_foreground(&self.keyboard) {
            return;
        }
        self.saved = sys::modes(&self.keyboard).ok();
        if let Some(modes) = self.saved {
            let _ = sys::set_modes(&self.keyboard, &modes.raw());
        }
    }

    fn watches(&self) -> [sys::Watch<'_>; 2] {
        let reading = self.saved.is_some() && self.typed.is_empty() && !self.hung_up;
        let writing = if self.typed.is_empty() { 0 } else { WRITABLE };
        [
            watch(&self.keyboard, READABLE).filter(|_| reading),
            watch(&self.master, READABLE | writing),
        ]
    }

    fn carry(&mut self, typed: bool, shown: bool) {
        if typed {
            let bytes = read_some(&self.keyboard);
            self.hung_up = bytes.is_none();
            self.typed = bytes.unwrap_or_default();
        }
        if !self.typed.is_empty() && write_some(&self.master, &mut self.typed).is_err() {
            self.typed.clear();
        }
        if shown {
            self.show();
        }
    }

    /// Copies some of the program's output, and says whether there was any.
    fn show(&self) -> bool {
        let bytes = read_some(&self.master).unwrap_or_default();
        let _ = io::stdout().write_all(&bytes).and(io::stdout().flush());
        !bytes.is_empty()
    }

    /// Shows what is left and gives the caller's terminal back as it was.
    fn release(&mut self) {
        let _ = (0..LAST_READS).all(|_| self.show());
        if let Some(modes) = self.saved.take() {
            let _ = sys::set_modes(&self.keyboard, &modes);
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.release();
    }
}
