//! Queues the input that a node has not read yet, and bounds its size.
//!
//! russh extends a channel's window as data arrives, not as it is consumed, and one full channel
//! blocks its whole connection. That would deadlock a program that writes as it reads, because the
//! client's window adjustments queue behind its data. So each channel is always drained into a
//! queue. The only back-pressure that russh offers is the size of the windows that a connection
//! grants, so that drops to a minimum while the connection's queues are over budget. Output keeps
//! flowing, and other channels use the window that they still have.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use russh::{ChannelMsg, ChannelReadHalf};
use tessera_node::client::{Blob, Input, MAX_CHUNK};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::convert::{signal_number, window_size};

pub const WINDOW: u32 = 1 << 20;

/// The smallest window after which russh still asks for the next, and the delay after each.
const MIN_WINDOW: u32 = 2;
const THROTTLE_DELAY: Duration = Duration::from_millis(10);

/// While all connections together exceed this, each is limited to [`ALWAYS_ALLOWED`].
const TOTAL_BUDGET: usize = 128 << 20;
const ALWAYS_ALLOWED: usize = 4 * MAX_CHUNK;

const MAX_CONTROLS: usize = 16;

/// How long a node has to read the input that was sent before a channel closed.
const LINGER_TIMEOUT: Duration = Duration::from_secs(60);

/// The bytes queued by all connections.
#[derive(Clone, Default)]
pub struct TotalInput(Arc<AtomicUsize>);

/// The bytes in all of one connection's queues, and their limit.
#[derive(Clone)]
pub struct InputBudget {
    bytes: Arc<AtomicUsize>,
    limit: usize,
    total: TotalInput,
}

impl TotalInput {
    pub fn open(&self, limit: usize) -> InputBudget {
        InputBudget {
            bytes: Arc::default(),
            limit,
            total: self.clone(),
        }
    }
}

impl InputBudget {
    /// The window to grant next.
    pub fn window(&self) -> u32 {
        if self.exceeds(1) { MIN_WINDOW } else { WINDOW }
    }

    /// Called with each packet of data. It fails if the client sends far more than it should.
    pub async fn throttle(&self, data: &[u8]) -> Result<(), russh::Error> {
        if self.exceeds(8) {
            return Err(russh::Error::Pending);
        }
        if self.exceeds(1) && data.len() <= MIN_WINDOW as usize {
            tokio::time::sleep(THROTTLE_DELAY).await;
        }
        Ok(())
    }

    fn exceeds(&self, factor: usize) -> bool {
        let own = self.bytes.load(Relaxed);
        own > factor * self.limit
            || own > ALWAYS_ALLOWED && self.total.0.load(Relaxed) > factor * TOTAL_BUDGET
    }

    fn add(&self, count: usize) {
        self.bytes.fetch_add(count, Relaxed);
        self.total.0.fetch_add(count, Relaxed);
    }

    fn remove(&self, count: usize) {
        self.bytes.fetch_sub(count, Relaxed);
        self.total.0.fetch_sub(count, Relaxed);
    }
}

pub struct InputQueue {
    state: Arc<State>,
    _filling: AbortOnDropHandle<()>,
}

impl InputQueue {
    pub fn new(channel: ChannelReadHalf, budget: &InputBudget) -> Self {
        let state = Arc::new(State {
            queue: Mutex::default(),
            arrived: Notify::new(),
            closed: CancellationToken::new(),
            budget: budget.clone(),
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

    /// Completes [`LINGER_TIMEOUT`] after the channel has closed.
    pub async fn linger_expired(&self) {
        self.closed().await;
        tokio::time::sleep(LINGER_TIMEOUT).await;
    }
}

struct State {
    queue: Mutex<Queue>,
    arrived: Notify,
    closed: CancellationToken,
    budget: InputBudget,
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
        self.budget.remove(count);
        Some(Input::Data { bytes })
    }

    fn put(&self, message: ChannelMsg) {
        let mut queue = self.queue.lock();
        match message {
            ChannelMsg::Data { data } => {
                self.budget.add(data.len());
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
        self.budget.remove(left);
    }
}

async fn fill(mut channel: ChannelReadHalf, state: Arc<State>) {
    while let Some(message) = channel.wait().await {
        state.put(message);
    }
    state.closed.cancel();
    state.arrived.notify_one();
}
