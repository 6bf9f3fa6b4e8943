//! The node's end of a trunk: it joins connections on its standard input and output to init.
//!
//! The engine starts it from outside. It has one thread and forks nothing, so it goes on working
//! in a node that has used up its processes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use tessera_guest::protocol::{Blob, Carried, DOOR, MAX_CHUNK, WINDOW};

use crate::channel::{read_some, receive, send, write_some};
use crate::sys::{self, HUNG_UP, READABLE, WRITABLE, Watch, watch};

const LOOK_EVERY: Duration = Duration::from_millis(10);
const LOOKS: usize = 3000;

struct Connection {
    init: UnixStream,
    /// What the server has sent, and init has yet to take.
    queue: Vec<u8>,
    /// Bytes that init has taken, of which the server has not been told.
    passed: usize,
    /// Bytes sent to the server that it has not passed on.
    owed: usize,
    init_is_done: bool,
    server_is_done: bool,
    server_is_gone: bool,
}

pub fn run() -> io::Result<ExitCode> {
    // A service's shutdown asks every process to end, and is asked for through this one.
    sys::ignore(sys::SIGTERM, true);
    // The standard library's handles have buffers, which `poll` cannot see into.
    let input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    send(&output, &Carried::Greeting { boot: boot()? })?;
    let mut connections = BTreeMap::<u64, Connection>::new();
    loop {
        let watches = connections.values().map(Connection::watch);
        let mut events = sys::poll_all(watches.chain([watch(&input, READABLE)]))?.into_iter();
        let mut frames = Vec::new();
        connections.retain(|&number, connection| {
            connection.work(number, events.next().unwrap_or(0), &mut frames)
        });
        if events.next() != Some(0) {
            frames.extend(obey(receive(&input)?, &mut connections));
        }
        frames.iter().try_for_each(|frame| send(&output, frame))?;
    }
}

/// Waits for init to listen. The time at which it began to stands for this boot.
fn boot() -> io::Result<u64> {
    for _ in 0..LOOKS {
        if let Ok(door) = fs::metadata(DOOR) {
            return Ok((door.mtime() as u64) << 30 | door.mtime_nsec() as u64);
        }
        thread::sleep(LOOK_EVERY);
    }
    Err(io::Error::other("init is not listening"))
}

/// Returns the frame to answer with.
fn obey(frame: Carried, connections: &mut BTreeMap<u64, Connection>) -> Option<Carried> {
    match frame {
        Carried::Open { connection } => match Connection::open() {
            Ok(opened) => drop(connections.insert(connection, opened)),
            Err(_) => return Some(Carried::Close { connection }),
        },
        Carried::Data { connection, bytes } => {
            connections.get_mut(&connection)?.queue.extend(bytes.0);
        }
        Carried::Passed { connection, count } => {
            let owed = &mut connections.get_mut(&connection)?.owed;
            *owed = owed.saturating_sub(count as usize);
        }
        Carried::Eof { connection } => connections.get_mut(&connection)?.server_is_done = true,
        Carried::Close { connection } => {
            let connection = connections.get_mut(&connection)?;
            connection.server_is_gone = true;
            let _ = connection.init.shutdown(Shutdown::Read);
        }
        Carried::Greeting { .. } => {}
    }
    None
}

impl Connection {
    fn open() -> io::Result<Self> {
        let init = UnixStream::connect(DOOR)?;
        init.set_nonblocking(true)?;
        Ok(Self {
            init,
            queue: Vec::new(),
            passed: 0,
            owed: 0,
            init_is_done: false,
            server_is_done: false,
            server_is_gone: false,
        })
    }

    /// A hang-up is always reported, so it is not watched for while there is something to read first.
    fn watch(&self) -> Watch<'_> {
        let reading = if self.may_read() { READABLE } else { 0 };
        let has_news = !self.queue.is_empty() || self.server_is_done || self.server_is_gone;
        let events = reading | if has_news { WRITABLE } else { 0 };
        watch(&self.init, events).filter(|_| events != 0 || self.init_is_done)
    }

    fn may_read(&self) -> bool {
        !self.init_is_done && !self.server_is_gone && self.owed + MAX_CHUNK <= WINDOW
    }

    /// Returns whether it is still open.
    fn work(&mut self, connection: u64, events: i16, frames: &mut Vec<Carried>) -> bool {
        self.write(connection, frames);
        if self.server_is_gone {
            return !self.queue.is_empty();
        }
        if events != 0 && self.may_read() {
            match read_some(&self.init).map(Blob) {
                Some(bytes) if bytes.0.is_empty() => {}
                Some(bytes) => {
                    self.owed += bytes.0.len();
                    frames.push(Carried::Data { connection, bytes });
                }
                None => {
                    self.init_is_done = true;
                    frames.push(Carried::Eof { connection });
                }
            }
        }
        let is_over = self.init_is_done && events & HUNG_UP != 0;
        frames.extend(is_over.then_some(Carried::Close { connection }));
        !is_over
    }

    fn write(&mut self, connection: u64, frames: &mut Vec<Carried>) {
        let queued = self.queue.len();
        // An end that has stopped reading may still have something to say.
        if queued > 0 && write_some(&self.init, &mut self.queue).is_err() {
            self.queue.clear();
        }
        self.passed += queued - self.queue.len();
        if self.passed >= WINDOW / 4 {
            let count = std::mem::take(&mut self.passed) as u32;
            frames.push(Carried::Passed { connection, count });
        }
        if self.queue.is_empty() && std::mem::take(&mut self.server_is_done) {
            let _ = self.init.shutdown(Shutdown::Write);
        }
    }
}
