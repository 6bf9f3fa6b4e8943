//! A slice's calls to the driver: how many run at once, and what happens to one that is stuck.
//!
//! Each call is a task, so it continues when the pass that made it is interrupted or its worker
//! panics. A pass waits [`TIMEOUT`] for a call. After that the call is *late*: it keeps running, but
//! releases its permits to other calls. A sliver with a call under way is *busy*, and gets no other.

use std::collections::{HashMap, HashSet};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tessera_model::ids::SliverId;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::{self, JoinSet};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tracing::warn;

pub(super) const TIMEOUT: Duration = Duration::from_secs(15);
const MAX_PER_SITE: usize = 48;
/// This is below the site's limit, so that a small slice is not queued behind all of a large one.
pub(super) const MAX_PER_SLICE: usize = 32;
/// This counts late calls too, so that a slow machine is not given ever more to do.
const MAX_PER_MEMBER: usize = 64;

/// The concurrency limits that the calls of all slices share.
pub(super) struct CallLimits {
    site: Semaphore,
    /// The key `None` is for calls that concern no single member.
    members: Mutex<HashMap<Option<String>, Arc<Semaphore>>>,
}

pub(super) struct Call<T> {
    pub(super) sliver: SliverId,
    pub(super) member: Option<String>,
    pub(super) work: BoxFuture<'static, T>,
}

/// The calls of one slice that are under way. Dropping it aborts them.
pub(super) struct Calls<T> {
    limits: Arc<CallLimits>,
    tasks: JoinSet<Option<T>>,
    slivers: HashMap<task::Id, SliverId>,
    busy: HashMap<SliverId, CallState>,
    /// Late calls that ended during a pass. Their slivers stay busy until that pass is over, as it
    /// has already skipped steps for them.
    held_back: Vec<(SliverId, Option<T>)>,
}

#[derive(Default)]
struct CallState {
    is_stale: bool,
    skip: CancellationToken,
}

/// Calls that were started together, and that a pass is waiting for.
pub(super) struct Batch {
    pending: HashSet<SliverId>,
    late: mpsc::UnboundedReceiver<SliverId>,
}

pub(super) struct Ended<T> {
    pub(super) sliver: SliverId,
    /// `None` if the call was skipped, or its task panicked.
    pub(super) output: Option<T>,
    /// Whether something that may have undone the call's work happened while it ran.
    pub(super) is_stale: bool,
}

impl CallLimits {
    pub(super) fn new() -> Self {
        Self {
            site: Semaphore::new(MAX_PER_SITE),
            members: Mutex::default(),
        }
    }

    /// Runs `work` to its end within the limits, and calls `on_late` if it becomes late.
    pub(super) async fn run<T>(
        &self,
        member: Option<String>,
        work: impl Future<Output = T>,
        on_late: impl FnOnce(),
    ) -> T {
        let new = || Arc::new(Semaphore::new(MAX_PER_MEMBER));
        let member = Arc::clone(self.members.lock().entry(member).or_insert_with(new));
        let mut work = pin!(async {
            let _permit = member.acquire().await;
            work.await
        });
        let permit = self.site.acquire().await;
        if let Ok(output) = timeout(TIMEOUT, &mut work).await {
            return output;
        }
        drop(permit);
        on_late();
        work.await
    }
}

impl<T: Send + 'static> Calls<T> {
    pub(super) fn new(limits: Arc<CallLimits>) -> Self {
        Self {
            limits,
            tasks: JoinSet::new(),
            slivers: HashMap::new(),
            busy: HashMap::new(),
            held_back: Vec::new(),
        }
    }

    /// Starts the calls, none of whose slivers may be busy.
    pub(super) fn start(&mut self, calls: Vec<Call<T>>) -> Batch {
        let pending = calls.iter().map(|call| call.sliver).collect();
        let (report_late, late) = mpsc::unbounded_channel();
        let per_slice = Arc::new(Semaphore::new(MAX_PER_SLICE));
        for call in calls {
            let sliver = call.sliver;
            let skip = self.busy.entry(sliver).or_default().skip.clone();
            let (limits, per_slice) = (Arc::clone(&self.limits), Arc::clone(&per_slice));
            let report_late = report_late.clone();
            let task = self.tasks.spawn(async move {
                let permit = per_slice.acquire().await;
                let on_late = || {
                    warn!(%sliver, "the driver is slow; going on without this sliver");
                    drop(permit);
                    report_late.send(sliver).ok();
                };
                let work = async {
                    match skip.is_cancelled() {
                        true => None,
                        false => Some(call.work.await),
                    }
                };
                limits.run(call.member, work, on_late).await
            });
            self.slivers.insert(task.id(), sliver);
        }
        Batch { pending, late }
    }

    /// Waits for a call of the batch to end. Returns `None` once each has ended or is late.
    pub(super) async fn next_in(&mut self, batch: &mut Batch) -> Option<Ended<T>> {
        while !batch.pending.is_empty() {
            tokio::select! {
                biased;
                Some(late) = batch.late.recv() => drop(batch.pending.remove(&late)),
                joined = self.join_next() => match joined? {
                    (sliver, output) if batch.pending.remove(&sliver) => {
                        return Some(self.release(sliver, output));
                    }
                    late => self.held_back.push(late),
                },
            }
        }
        None
    }

    /// Waits for any call to end, or returns `None` if there is none. This is safe to cancel.
    pub(super) async fn next(&mut self) -> Option<Ended<T>> {
        let (sliver, output) = match self.held_back.pop() {
            Some(ended) => ended,
            None => self.join_next().await?,
        };
        Some(self.release(sliver, output))
    }

    pub(super) fn is_busy(&self, sliver: SliverId) -> bool {
        self.busy.contains_key(&sliver)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.busy.is_empty()
    }

    /// Marks the result of the sliver's call, if it has one under way, as out of date.
    pub(super) fn invalidate(&mut self, sliver: SliverId) {
        if let Some(call) = self.busy.get_mut(&sliver) {
            call.is_stale = true;
        }
    }

    /// Keeps the sliver's call from reaching the driver, if it is still waiting for a permit.
    pub(super) fn skip_if_queued(&self, sliver: SliverId) {
        if let Some(call) = self.busy.get(&sliver) {
            call.skip.cancel();
        }
    }

    async fn join_next(&mut self) -> Option<(SliverId, Option<T>)> {
        let joined = self.tasks.join_next_with_id().await?;
        let (task, output) = joined.unwrap_or_else(|error| (error.id(), None));
        Some((self.slivers.remove(&task)?, output))
    }

    fn release(&mut self, sliver: SliverId, output: Option<T>) -> Ended<T> {
        let is_stale = self.busy.remove(&sliver).is_none_or(|call| call.is_stale);
        Ended {
            sliver,
            output,
            is_stale,
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::time::sleep;

    use super::*;

    fn call(sliver: u64, seconds: u64) -> Call<()> {
        Call {
            sliver: SliverId(sliver),
            member: None,
            work: async move { sleep(Duration::from_secs(seconds)).await }.boxed(),
        }
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_call_that_is_still_queued_can_be_skipped() {
        let mut calls = Calls::new(Arc::new(CallLimits::new()));
        let slivers = 0..MAX_PER_SLICE as u64 + 5;
        let mut batch = calls.start(slivers.clone().map(|id| call(id, 10)).collect());
        sleep(Duration::from_secs(1)).await;
        slivers.for_each(|id| calls.skip_if_queued(SliverId(id)));
        let mut made = 0;
        while let Some(ended) = calls.next_in(&mut batch).await {
            made += usize::from(ended.output.is_some());
        }
        assert_eq!(made, MAX_PER_SLICE);
        assert!(calls.is_idle());
    }

    #[tokio::test(start_paused = true)]
    async fn a_late_call_that_ends_during_another_batch_stays_busy_until_it_is_collected() {
        let mut calls = Calls::new(Arc::new(CallLimits::new()));
        let mut first = calls.start(vec![call(1, 20)]);
        assert!(calls.next_in(&mut first).await.is_none());
        let mut second = calls.start(vec![call(2, 10)]);
        let ended = calls.next_in(&mut second).await.unwrap();
        assert_eq!(ended.sliver, SliverId(2));
        assert!(calls.is_busy(SliverId(1)));
        assert_eq!(calls.next().await.unwrap().sliver, SliverId(1));
        assert!(calls.is_idle());
    }
}
