//! A slice's calls to the driver: how many run at once, and what becomes of one that is stuck.
//!
//! A pass waits for a call only so long. After that the call is late: it goes on by itself, gives
//! up its turn, and its sliver gets no other call until it has ended.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use tessera_model::ids::SliverId;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;

pub(super) const TIMEOUT: Duration = Duration::from_secs(15);
/// How many calls run at once, over all slices and within one. The second is lower so that a
/// small slice is not queued behind all of a large one.
const AT_ONCE: usize = 48;
pub(super) const AT_ONCE_IN_A_SLICE: usize = 32;
/// This counts late calls too, so that a machine that is slow is not given ever more to do.
const AT_ONCE_ON_A_MEMBER: usize = 64;

/// What the calls of all slices queue for.
pub(super) struct Turns {
    all: Semaphore,
    /// Under `None` are the calls that are for no one member.
    members: Mutex<HashMap<Option<String>, Arc<Semaphore>>>,
}

pub(super) struct Call<T> {
    pub(super) sliver: SliverId,
    pub(super) member: Option<String>,
    pub(super) work: BoxFuture<'static, T>,
}

pub(super) struct Calls<T> {
    late: JoinSet<(SliverId, T)>,
    /// The slivers of the late calls, each with whether its call's success can still be believed.
    busy: HashMap<SliverId, bool>,
}

pub(super) struct Ended<T> {
    pub(super) sliver: SliverId,
    pub(super) outcome: T,
    /// False if something that may have undone it happened while it ran.
    pub(super) holds: bool,
}

impl Turns {
    pub(super) fn new() -> Self {
        Self {
            all: Semaphore::new(AT_ONCE),
            members: Mutex::default(),
        }
    }

    /// The outcome of `work`, or what is left of it once it is late.
    pub(super) async fn take<T: 'static>(
        &self,
        member: Option<String>,
        work: BoxFuture<'static, T>,
    ) -> Result<T, BoxFuture<'static, T>> {
        let fresh = || Arc::new(Semaphore::new(AT_ONCE_ON_A_MEMBER));
        let on_member = Arc::clone(self.members.lock().entry(member).or_insert_with(fresh));
        let mut work = async move {
            let _turn = on_member.acquire().await;
            work.await
        }
        .boxed();
        let _turn = self.all.acquire().await;
        timeout(TIMEOUT, &mut work).await.map_err(|_| work)
    }
}

impl<T: Send + 'static> Calls<T> {
    pub(super) fn new() -> Self {
        Self {
            late: JoinSet::new(),
            busy: HashMap::new(),
        }
    }

    /// Makes the calls, and returns when each has ended or is late.
    pub(super) async fn make(&mut self, turns: &Turns, calls: Vec<Call<T>>) -> Vec<Ended<T>> {
        let mut attempts = Vec::new();
        for call in calls {
            attempts.push(async move { (call.sliver, turns.take(call.member, call.work).await) });
        }
        let mut attempts = stream::iter(attempts).buffer_unordered(AT_ONCE_IN_A_SLICE);
        let mut ended = Vec::new();
        while let Some((sliver, attempt)) = attempts.next().await {
            match attempt {
                Ok(outcome) => ended.push(Ended {
                    sliver,
                    outcome,
                    holds: true,
                }),
                Err(rest) => {
                    tracing::warn!(%sliver, "the driver is slow; going on without this sliver");
                    self.busy.insert(sliver, true);
                    self.late.spawn(async move { (sliver, rest.await) });
                }
            }
        }
        ended
    }

    /// Waits for a late call to end; `None` at once if there is none. Safe to cancel.
    pub(super) async fn next_late(&mut self) -> Option<Ended<T>> {
        let (sliver, outcome) = self.late.join_next().await?.ok()?;
        Some(Ended {
            holds: self.busy.remove(&sliver) == Some(true),
            sliver,
            outcome,
        })
    }

    pub(super) fn is_busy(&self, sliver: SliverId) -> bool {
        self.busy.contains_key(&sliver)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.busy.is_empty()
    }

    /// Says that what a late call reports of this sliver may be out of date by then.
    pub(super) fn doubt(&mut self, sliver: SliverId) {
        self.busy.entry(sliver).and_modify(|holds| *holds = false);
    }
}
