//! What a client has sent and a node has yet to take, and how that is kept small.
//!
//! russh grants a channel more window as data arrives, not as it is used, and a full channel stops
//! its whole connection. That deadlocks a program that writes as it reads, since the client's own
//! grants queue behind its data. So channels are always drained, into an inbox each. The one lever
//! that russh offers is the size of a connection's grants: while its inboxes are over budget, they
//! shrink to a trickle. Output flows on, and other channels use the window that they still have.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use russh::{ChannelMsg, ChannelReadHalf};
use tessera_node::client::{Blob, Input, MAX_CHUNK};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::session::{signal_number, window_size};

pub const WINDOW: u32 = 1 << 20;

/// The smallest grant after which russh still asks about the next, and the pause after each.
const TRICKLE: u32 = 2;
const TRICKLE_PAUSE: Duration = Duration::from_millis(10);

/// While all connections together are over this, each that has more than a little is over its own.
const COMMON_BUDGET: usize = 128 << 20;
const ALWAYS_ALLOWED: usize = 4 * MAX_CHUNK;

const MAX_CONTROLS: usize = 16;

/// How long a node has to take what was sent before a channel closed.
const LINGER: Duration = Duration::from_secs(60);

/// The bytes in the inboxes of all connections.
#[derive(Clone, Default)]
pub struct Backlogs(Arc<AtomicUsize>);

/// The bytes in all of one connection's inboxes.
#[derive(Clone)]
pub struct Backlog {
    bytes: Arc<AtomicUsize>,
    budget: usize,
    all: Backlogs,
}

impl Backlogs {
    pub fn open(&self, budget: usize) -> Backlog {
        Backlog {
            bytes: Arc::default(),
            budget,
            all: self.clone(),
        }
    }
}

impl Backlog {
    /// The window to grant next.
    pub fn window(&self) -> u32 {
        if self.exceeds(1) { TRICKLE } else { WINDOW }
    }

    /// Called with each packet of data. It fails if the client sends far more than it should.
    pub async fn pace(&self, data: &[u8]) -> Result<(), russh::Error> {
        if self.exceeds(8) {
            return Err(russh::Error::Pending);
        }
        if self.exceeds(1) && data.len() <= TRICKLE as usize {
            tokio::time::sleep(TRICKLE_PAUSE).await;
        }
        Ok(())
    }

    fn exceeds(&self, budgets: usize) -> bool {
        let own = self.bytes.load(Relaxed);
        own > budgets * self.budget
            || own > ALWAYS_ALLOWED && self.all.0.load(Relaxed) > budgets * COMMON_BUDGET
    }

    fn add(&self, count: usize) {
        self.bytes.fetch_add(count, Relaxed);
        self.all.0.fetch_add(count, Relaxed);
    }

    fn remove(&self, count: usize) {
        self.bytes.fetch_sub(count, Relaxed);
        self.all.0.fetch_sub(count, Relaxed);
    }
}

pub struct Inbox {
    state: Arc<State>,
    _filling: AbortOnDropHandle<()>,
}

impl Inbox {
    pub fn new(channel: ChannelReadHalf, backlog: &Backlog) -> Self {
        let state = Arc::new(State {
            queue: Mutex::default(),
            arrived: Notify::new(),
            closed: CancellationToken::new(),
            backlog: backlog.clone(),
        });
        Self {
            _filling: AbortOnDropHandle::new(tokio::spawn(fill(channel, state.clone()))),
            state,
        }
    }

    /// `None` once the channel is closed and all that it carried has been taken.
    pub async fn next(&self) -> Option<Input> {
        loop {
            let closed = self.state.closed.is_cancelled();
            match self.state.take() {
                None if !closed => self.state.arrived.notified().await,
                input => return input,
            }
        }
    }

    pub async fn closed(&self) {
        self.state.closed.cancelled().await;
    }

    /// Ends when it is time to give up on delivering what a closed channel left.
    pub async fn abandoned(&self) {
        self.closed().await;
        tokio::time::sleep(LINGER).await;
    }
}

struct State {
    queue: Mutex<Queue>,
    arrived: Notify,
    closed: CancellationToken,
    backlog: Backlog,
}

#[derive(Default)]
struct Queue {
    /// Signals and window changes, which overtake data.
    controls: VecDeque<Input>,
    bytes: VecDeque<u8>,
    eof: bool,
}

impl State {
    fn take(&self) -> Option<Input> {
        let mut queue = self.queue.lock();
        if let Some(control) = queue.controls.pop_front() {
            return Some(control);
        }
        let count = queue.bytes.as_slices().0.len().min(MAX_CHUNK);
        if count == 0 {
            queue.bytes.shrink_to(2 * MAX_CHUNK);
            return std::mem::take(&mut queue.eof).then_some(Input::Eof);
        }
        let bytes = Blob(queue.bytes.as_slices().0[..count].to_vec());
        queue.bytes.drain(..count);
        self.backlog.remove(count);
        Some(Input::Data { bytes })
    }

    fn put(&self, message: ChannelMsg) {
        let mut queue = self.queue.lock();
        match message {
            ChannelMsg::Data { data } => {
                self.backlog.add(data.len());
                queue.bytes.extend(&data[..]);
            }
            ChannelMsg::Eof => queue.eof = true,
            ChannelMsg::Signal { signal } => {
                let signal = signal_number(&signal).map(|number| Input::Signal { number });
                queue.controls.extend(signal);
            }
            ChannelMsg::WindowChange {
                col_width,
                row_height,
                ..
            } => {
                let size = window_size(col_width, row_height);
                queue.controls.push_back(Input::Resize { size });
            }
            _ => return,
        }
        if queue.controls.len() > MAX_CONTROLS {
            queue.controls.pop_front();
        }
        self.arrived.notify_one();
    }
}

impl Drop for State {
    fn drop(&mut self) {
        let left = self.queue.get_mut().bytes.len();
        self.backlog.remove(left);
    }
}

async fn fill(mut channel: ChannelReadHalf, state: Arc<State>) {
    while let Some(message) = channel.wait().await {
        state.put(message);
    }
    state.closed.cancel();
    state.arrived.notify_one();
}
