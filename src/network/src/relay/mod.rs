//! Delay and loss, for kernels with and without netem.
//!
//! The relay takes the frames that one device receives and sends them out of another, after a
//! delay, or drops them. It is meant to be a process of its own, so that links outlive the server.
//! One thread moves all frames, and sleeps until a frame arrives or falls due.
//!
//! It keeps no state that its controller cannot send again.

mod protocol;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::num::NonZeroU64;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::event::{PollFd, PollFlags, Timespec, epoll, poll};
use rustix::io::retry_on_intr;

pub(crate) use self::protocol::{Connection, DelayLine};
use super::packet::{FRAME_BUFFER, PacketSocket};

/// The most bytes in flight on one line, which is half a second at 1 Gbit/s, and on all lines
/// together.
const MAX_LINE_BYTES: usize = 64 << 20;
const MAX_TOTAL_BYTES: usize = 1 << 30;
/// The memory that a queued frame takes beyond its own bytes.
const FRAME_OVERHEAD: usize = 64;
/// How many frames are read from one line before the others are served.
const BATCH: usize = 32;
const PRIORITY: i32 = -10;

/// Runs a relay among the devices of this process's network namespace.
pub fn run(controllers: UnixListener) -> io::Result<Infallible> {
    let relay = Arc::new(Relay {
        epoll_fd: epoll::create(epoll::CreateFlags::CLOEXEC)?,
        lines: Mutex::default(),
    });
    let controlled = Arc::clone(&relay);
    thread::Builder::new().spawn(move || {
        for controller in controllers.incoming().flatten() {
            protocol::serve(&controller, |from, line| controlled.set_line(from, line)).ok();
        }
    })?;
    // These two only improve timing, so failure is ignored. The second needs root.
    rustix::thread::set_current_timer_slack(NonZeroU64::new(1)).ok();
    rustix::process::setpriority_process(None, PRIORITY).ok();
    relay.forward()
}

struct Relay {
    epoll_fd: OwnedFd,
    lines: Mutex<Lines>,
}

#[derive(Default)]
struct Lines {
    open: HashMap<u32, OpenLine>,
    /// The due time of the first queued frame of each line that has one.
    schedule: BinaryHeap<Reverse<(Instant, u32)>>,
    bytes: usize,
}

struct OpenLine {
    line: DelayLine,
    socket: PacketSocket,
    /// Frames keep their order, even when the latency is lowered.
    in_flight: VecDeque<(Instant, Box<[u8]>)>,
    bytes: usize,
}

impl Relay {
    fn set_line(&self, from: u32, line: Option<DelayLine>) -> io::Result<()> {
        let mut lines = self.lines.lock();
        match (line, lines.open.get_mut(&from)) {
            (None, _) => lines.close(from, &self.epoll_fd),
            (Some(line), Some(open)) => open.line = line,
            (Some(line), None) => {
                let socket = PacketSocket::on_device(PacketSocket::open()?, from)?;
                let name = epoll::EventData::new_u64(from.into());
                epoll::add(&self.epoll_fd, &socket, name, epoll::EventFlags::IN)?;
                let open = OpenLine {
                    line,
                    socket,
                    in_flight: VecDeque::new(),
                    bytes: 0,
                };
                lines.open.insert(from, open);
            }
        }
        Ok(())
    }

    fn forward(&self) -> io::Result<Infallible> {
        let (mut buffer, mut events) = ([0; FRAME_BUFFER], Vec::with_capacity(BATCH));
        let mut next_due: Option<Instant> = None;
        loop {
            // The wait uses `poll`, because epoll's timeout is in whole milliseconds.
            let wait = next_due.map(|due| due.saturating_duration_since(Instant::now()));
            let wait = wait.and_then(|wait| Timespec::try_from(wait).ok());
            let mut epoll_fd = [PollFd::new(&self.epoll_fd, PollFlags::IN)];
            if retry_on_intr(|| poll(&mut epoll_fd, wait.as_ref()))? > 0 {
                let no_wait = Some(&Timespec::default());
                epoll::wait(&self.epoll_fd, spare_capacity(&mut events), no_wait)?;
            }
            let mut lines = self.lines.lock();
            for from in events.drain(..).map(|event| event.data.u64() as u32) {
                if lines.receive(from, &mut buffer).is_err() {
                    lines.close(from, &self.epoll_fd);
                }
            }
            next_due = lines.send_due(Instant::now());
        }
    }
}

impl Lines {
    /// Fails if the line's device is gone.
    fn receive(&mut self, from: u32, buffer: &mut [u8; FRAME_BUFFER]) -> io::Result<()> {
        let Some(open) = self.open.get_mut(&from) else {
            return Ok(());
        };
        let latency = Duration::from_micros(open.line.latency_us);
        for _ in 0..BATCH {
            let frame = match open.socket.receive(buffer) {
                Ok(frame) => frame.bytes,
                Err(error) if error.kind() == ErrorKind::NetworkDown => return Err(error),
                Err(_) => break,
            };
            let is_full = open.bytes >= MAX_LINE_BYTES || self.bytes >= MAX_TOTAL_BYTES;
            if is_full || fastrand::f64() < open.line.loss {
                continue;
            }
            let left = latency.saturating_sub(time_waited(&open.socket));
            let due = Instant::now() + left;
            if open.in_flight.is_empty() {
                self.schedule.push(Reverse((due, from)));
            }
            open.in_flight.push_back((due, frame.into()));
            open.bytes += frame.len() + FRAME_OVERHEAD;
            self.bytes += frame.len() + FRAME_OVERHEAD;
        }
        Ok(())
    }

    /// Returns when the next frame is due.
    fn send_due(&mut self, now: Instant) -> Option<Instant> {
        loop {
            let Reverse((due, from)) = *self.schedule.peek()?;
            if due > now {
                return Some(due);
            }
            self.schedule.pop();
            let Some(open) = self.open.get_mut(&from) else {
                continue;
            };
            if let Some((_, frame)) = open.in_flight.pop_front() {
                // As on a wire, a frame that cannot be delivered is lost.
                open.socket.send(open.line.to, &frame).ok();
                open.bytes -= frame.len() + FRAME_OVERHEAD;
                self.bytes -= frame.len() + FRAME_OVERHEAD;
            }
            match open.in_flight.front() {
                Some((due, _)) => self.schedule.push(Reverse((*due, from))),
                None => open.in_flight.shrink_to(BATCH),
            }
        }
    }

    fn close(&mut self, from: u32, epoll_fd: &OwnedFd) {
        let Some(open) = self.open.remove(&from) else {
            return;
        };
        self.bytes -= open.bytes;
        self.schedule.retain(|Reverse((_, line))| *line != from);
        epoll::delete(epoll_fd, &open.socket).ok();
        // The other lines must not wait for the kernel to close the socket.
        thread::Builder::new().spawn(move || drop(open)).ok();
    }
}

/// How long the frame last received had to wait for the relay, which counts towards its latency.
fn time_waited(socket: &PacketSocket) -> Duration {
    /// A longer wait more likely means that the system clock was set.
    const MAX_PLAUSIBLE: Duration = Duration::from_secs(1);

    let arrived = socket.last_arrival().ok();
    let waited = arrived.and_then(|at| SystemTime::UNIX_EPOCH.checked_add(at)?.elapsed().ok());
    waited.filter(|it| *it < MAX_PLAUSIBLE).unwrap_or_default()
}
