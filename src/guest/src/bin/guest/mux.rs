//! `guest trunk`, the node's end of the stream multiplexer. It reads frames on its standard input,
//! and makes a connection to the agent for each that the server opens.
//!
//! The runtime starts it from outside the node. It has one thread and never forks, so it keeps
//! working in a node that has used up its processes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::time::Duration;
use std::{io, thread};

use tessera_guest::protocol::{AGENT_SOCKET, Blob, MAX_CHUNK, MuxFrame, WINDOW};

use crate::channel::{read_some, receive, send, write_some};
use crate::sys::{self, HUNG_UP, READABLE, WRITABLE, Watch, watch};

const POLL_INTERVAL: Duration = Duration::from_millis(10);
const MAX_POLLS: usize = 3000;

struct Connection {
    agent: UnixStream,
    /// Bytes from the server that the agent has not read yet.
    queue: Vec<u8>,
    /// Bytes written to the agent since the last window update.
    delivered: usize,
    /// Bytes sent to the server that it has not acknowledged.
    unacknowledged: usize,
    agent_eof: bool,
    server_eof: bool,
    server_closed: bool,
}

pub fn run() -> io::Result<ExitCode> {
    // `Terminate` sends SIGTERM to every process, and its own connection runs through this one.
    sys::ignore(sys::SIGTERM, true);
    // The standard library's handles have buffers, which `poll` cannot see into.
    let input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    send(&output, &MuxFrame::Hello { boot: boot_id()? })?;
    let mut connections = BTreeMap::<u64, Connection>::new();
    loop {
        let watches = connections.values().map(Connection::watch);
        let mut events = sys::poll_all(watches.chain([watch(&input, READABLE)]))?.into_iter();
        let mut frames = Vec::new();
        connections.retain(|&number, connection| {
            connection.step(number, events.next().unwrap_or(0), &mut frames)
        });
        if events.next() != Some(0) {
            frames.extend(handle_frame(receive(&input)?, &mut connections));
        }
        frames.iter().try_for_each(|frame| send(&output, frame))?;
    }
}

/// Waits for the agent to listen. The time at which its socket was made identifies this boot.
fn boot_id() -> io::Result<u64> {
    for _ in 0..MAX_POLLS {
        if let Ok(socket) = fs::metadata(AGENT_SOCKET) {
            return Ok((socket.mtime() as u64) << 30 | socket.mtime_nsec() as u64);
        }
        thread::sleep(POLL_INTERVAL);
    }
    Err(io::Error::other("the agent is not listening"))
}

/// Returns the frame to reply with, if any.
fn handle_frame(frame: MuxFrame, connections: &mut BTreeMap<u64, Connection>) -> Option<MuxFrame> {
    match frame {
        MuxFrame::Open { connection } => match Connection::open() {
            Ok(opened) => drop(connections.insert(connection, opened)),
            Err(_) => return Some(MuxFrame::Close { connection }),
        },
        MuxFrame::Data { connection, bytes } => {
            connections.get_mut(&connection)?.queue.extend(bytes.0);
        }
        MuxFrame::WindowUpdate { connection, count } => {
            let unacknowledged = &mut connections.get_mut(&connection)?.unacknowledged;
            *unacknowledged = unacknowledged.saturating_sub(count as usize);
        }
        MuxFrame::Eof { connection } => connections.get_mut(&connection)?.server_eof = true,
        MuxFrame::Close { connection } => {
            let connection = connections.get_mut(&connection)?;
            connection.server_closed = true;
            let _ = connection.agent.shutdown(Shutdown::Read);
        }
        MuxFrame::Hello { .. } => {}
    }
    None
}

impl Connection {
    fn open() -> io::Result<Self> {
        let agent = UnixStream::connect(AGENT_SOCKET)?;
        agent.set_nonblocking(true)?;
        Ok(Self {
            agent,
            queue: Vec::new(),
            delivered: 0,
            unacknowledged: 0,
            agent_eof: false,
            server_eof: false,
            server_closed: false,
        })
    }

    /// `poll` always reports a hang-up, so the socket is left out while it has data that must wait.
    fn watch(&self) -> Watch<'_> {
        let reading = if self.may_read() { READABLE } else { 0 };
        let has_work = !self.queue.is_empty() || self.server_eof || self.server_closed;
        let events = reading | if has_work { WRITABLE } else { 0 };
        watch(&self.agent, events).filter(|_| events != 0 || self.agent_eof)
    }

    fn may_read(&self) -> bool {
        !self.agent_eof && !self.server_closed && self.unacknowledged + MAX_CHUNK <= WINDOW
    }

    /// Moves data in both directions, and returns whether the connection is still open.
    fn step(&mut self, connection: u64, events: i16, frames: &mut Vec<MuxFrame>) -> bool {
        self.write(connection, frames);
        if self.server_closed {
            return !self.queue.is_empty();
        }
        if events != 0 && self.may_read() {
            match read_some(&self.agent).map(Blob) {
                Some(bytes) if bytes.0.is_empty() => {}
                Some(bytes) => {
                    self.unacknowledged += bytes.0.len();
                    frames.push(MuxFrame::Data { connection, bytes });
                }
                None => {
                    self.agent_eof = true;
                    frames.push(MuxFrame::Eof { connection });
                }
            }
        }
        let is_over = self.agent_eof && events & HUNG_UP != 0;
        frames.extend(is_over.then_some(MuxFrame::Close { connection }));
        !is_over
    }

    fn write(&mut self, connection: u64, frames: &mut Vec<MuxFrame>) {
        let queued = self.queue.len();
        // A peer that has stopped reading may still write, so the connection stays open.
        if queued > 0 && write_some(&self.agent, &mut self.queue).is_err() {
            self.queue.clear();
        }
        self.delivered += queued - self.queue.len();
        if self.delivered >= WINDOW / 4 {
            let count = std::mem::take(&mut self.delivered) as u32;
            frames.push(MuxFrame::WindowUpdate { connection, count });
        }
        if self.queue.is_empty() && std::mem::take(&mut self.server_eof) {
            let _ = self.agent.shutdown(Shutdown::Write);
        }
    }
}
