//! Delay and loss, for kernels with and without netem.
//!
//! The relay takes the frames that one device receives and sends them out of another, late or
//! not at all. It is meant to be a process of its own, so that links outlive the server. One
//! thread moves all frames, and sleeps until a frame arrives or falls due.
//!
//! It keeps nothing that its controller cannot send again.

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

pub(crate) use self::protocol::{Connection, Line};
use super::packet::{BUFFER, PacketSocket};

/// What may be in flight on a line, which is half a second at 1 Gbit/s, and on all together.
const LINE_BYTES: usize = 64 << 20;
const ALL_BYTES: usize = 1 << 30;
/// What holding a frame takes beyond its own bytes.
const FRAME_OVERHEAD: usize = 64;
/// How many frames one line moves before the others have their turn.
const TURN: usize = 32;
const PRIORITY: i32 = -10;

/// Runs a relay among the devices of this process's network namespace.
pub fn run(controllers: UnixListener) -> io::Result<Infallible> {
    let relay = Arc::new(Relay {
        arrivals: epoll::create(epoll::CreateFlags::CLOEXEC)?,
        lines: Mutex::default(),
    });
    let controlled = Arc::clone(&relay);
    thread::Builder::new().spawn(move || {
        for controller in controllers.incoming().flatten() {
            protocol::serve(&controller, |from, line| controlled.set_line(from, line)).ok();
        }
    })?;
    // These only make it more punctual, and the second takes root.
    rustix::thread::set_current_timer_slack(NonZeroU64::new(1)).ok();
    rustix::process::setpriority_process(None, PRIORITY).ok();
    relay.forward()
}

struct Relay {
    arrivals: OwnedFd,
    lines: Mutex<Lines>,
}

#[derive(Default)]
struct Lines {
    open: HashMap<u32, OpenLine>,
    /// When the first frame of each line that has any is due.
    agenda: BinaryHeap<Reverse<(Instant, u32)>>,
    bytes: usize,
}

struct OpenLine {
    line: Line,
    socket: PacketSocket,
    /// Frames keep their order, even when the latency is lowered.
    in_flight: VecDeque<(Instant, Box<[u8]>)>,
    bytes: usize,
}

impl Relay {
    fn set_line(&self, from: u32, line: Option<Line>) -> io::Result<()> {
        let mut lines = self.lines.lock();
        match (line, lines.open.get_mut(&from)) {
            (None, _) => lines.close(from, &self.arrivals),
            (Some(line), Some(open)) => open.line = line,
            (Some(line), None) => {
                let socket = PacketSocket::on_device(PacketSocket::open()?, from)?;
                let name = epoll::EventData::new_u64(from.into());
                epoll::add(&self.arrivals, &socket, name, epoll::EventFlags::IN)?;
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
        let (mut buffer, mut events) = ([0; BUFFER], Vec::with_capacity(TURN));
        let mut next_due: Option<Instant> = None;
        loop {
            // Epoll's own timeout is in whole milliseconds.
            let wait = next_due.map(|due| due.saturating_duration_since(Instant::now()));
            let wait = wait.and_then(|wait| Timespec::try_from(wait).ok());
            let mut arrivals = [PollFd::new(&self.arrivals, PollFlags::IN)];
            if retry_on_intr(|| poll(&mut arrivals, wait.as_ref()))? > 0 {
                let at_once = Some(&Timespec::default());
                epoll::wait(&self.arrivals, spare_capacity(&mut events), at_once)?;
            }
            let mut lines = self.lines.lock();
            for from in events.drain(..).map(|event| event.data.u64() as u32) {
                if lines.take_in(from, &mut buffer).is_err() {
                    lines.close(from, &self.arrivals);
                }
            }
            next_due = lines.send_due(Instant::now());
        }
    }
}

impl Lines {
    /// Fails if the line's device is gone.
    fn take_in(&mut self, from: u32, buffer: &mut [u8; BUFFER]) -> io::Result<()> {
        let Some(open) = self.open.get_mut(&from) else {
            return Ok(());
        };
        let latency = Duration::from_micros(open.line.latency_us);
        for _ in 0..TURN {
            let frame = match open.socket.receive(buffer) {
                Ok(frame) => frame.bytes,
                Err(error) if error.kind() == ErrorKind::NetworkDown => return Err(error),
                Err(_) => break,
            };
            let is_full = open.bytes >= LINE_BYTES || self.bytes >= ALL_BYTES;
            if is_full || fastrand::f64() < open.line.loss {
                continue;
            }
            let left = latency.saturating_sub(time_waited(&open.socket));
            let due = Instant::now() + left;
            if open.in_flight.is_empty() {
                self.agenda.push(Reverse((due, from)));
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
            let Reverse((due, from)) = *self.agenda.peek()?;
            if due > now {
                return Some(due);
            }
            self.agenda.pop();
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
                Some((due, _)) => self.agenda.push(Reverse((*due, from))),
                None => open.in_flight.shrink_to(TURN),
            }
        }
    }

    fn close(&mut self, from: u32, arrivals: &OwnedFd) {
        let Some(open) = self.open.remove(&from) else {
            return;
        };
        self.bytes -= open.bytes;
        self.agenda.retain(|Reverse((_, line))| *line != from);
        epoll::delete(arrivals, &open.socket).ok();
        // The other lines must not wait for the kernel to close the socket.
        thread::Builder::new().spawn(move || drop(open)).ok();
    }
}

/// How long the frame last received had to wait for the relay, which counts towards its latency.
fn time_waited(socket: &PacketSocket) -> Duration {
    /// Any longer, and it is likelier that the clock was set.
    const PLAUSIBLE: Duration = Duration::from_secs(1);

    let arrived = socket.last_arrival().ok();
    let waited = arrived.and_then(|at| SystemTime::UNIX_EPOCH.checked_add(at)?.elapsed().ok());
    waited.filter(|it| *it < PLAUSIBLE).unwrap_or_default()
}
