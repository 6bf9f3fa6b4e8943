//! Sharing the runtime's threads among sources.
//!
//! The runtime takes tasks in the order in which they became ready, so a source with thousands of
//! busy connections would put thousands of steps before each of anybody else's. Here a connection
//! that becomes ready joins its source's queue, and the runtime hears only of those at the front.
//! Nothing is refused, no thread idles, and a connection that waits holds nothing.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};

use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::coop::unconstrained;
use tokio_util::sync::PollSemaphore;

use super::source::{Queues, Source};

/// How many of a source's connections may be running, or next to run.
const AT_ONCE: usize = 64;

#[derive(Default)]
pub struct FairScheduler(Queues<AT_ONCE>);

impl FairScheduler {
    pub async fn share<F: Future>(&self, source: Source, mut work: Pin<&mut F>) -> F::Output {
        let guard = Guard(Arc::new(FairWaker(Mutex::new(Some(Standing {
            queue: PollSemaphore::new(self.0.of(source)),
            permit: None,
            task: Waker::noop().clone(),
        })))));
        let usher = Waker::from(Arc::clone(&guard.0));
        poll_fn(|context| {
            let _permit = ready!(guard.0.enter(context));
            work.as_mut().poll(&mut Context::from_waker(&usher))
        })
        .await
    }
}

/// The waker that the work sees. It wakes the task once that has a permit.
struct FairWaker(Mutex<Option<Standing>>);

struct Standing {
    queue: PollSemaphore,
    permit: Option<OwnedSemaphorePermit>,
    task: Waker,
}

/// Leaves the queue when the work ends, which copies of its waker may outlive.
struct Guard(Arc<FairWaker>);

impl FairWaker {
    fn enter(&self, context: &mut Context<'_>) -> Poll<Option<OwnedSemaphorePermit>> {
        let Some(standing) = &mut *self.0.lock() else {
            return Poll::Ready(None);
        };
        standing.task.clone_from(context.waker());
        match standing.permit.take() {
            None => standing.queue.poll_acquire(context),
            permit => Poll::Ready(permit),
        }
    }
}

impl Wake for FairWaker {
    fn wake(self: Arc<Self>) {
        let mut standing = self.0.lock();
        if let Some(Standing {
            queue,
            permit: permit @ None,
            task,
        }) = &mut *standing
            && let Poll::Ready(granted) = join(queue, task)
        {
            *permit = granted;
            let task = task.clone();
            drop(standing);
            task.wake();
        }
    }
}

/// This runs in whichever task does the waking, and must not draw on its budget: were that spent,
/// tokio would defer a wake-up, which panics while it is delivering deferred ones.
fn join(queue: &mut PollSemaphore, task: &Waker) -> Poll<Option<OwnedSemaphorePermit>> {
    let joining = unconstrained(poll_fn(|context| queue.poll_acquire(context)));
    pin!(joining).poll(&mut Context::from_waker(task))
}

impl Drop for Guard {
    fn drop(&mut self) {
        let _left = self.0.0.lock().take();
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use tokio::task::{JoinSet, block_in_place, coop};

    use super::*;

    fn source(host: u8) -> Source {
        IpAddr::from([192, 0, 2, host]).into()
    }

    /// Work that is always ready, and calls `step` until that returns something.
    async fn busy<T>(
        cores: Arc<FairScheduler>,
        host: u8,
        mut step: impl FnMut(&Waker) -> Option<T>,
    ) -> T {
        let work = poll_fn(|context| {
            context.waker().wake_by_ref();
            step(context.waker()).map_or(Poll::Pending, Poll::Ready)
        });
        cores.share(source(host), pin!(work)).await
    }

    #[tokio::test]
    async fn a_source_waits_behind_only_a_few_of_anothers_connections() {
        let (cores, mut noise) = (Arc::<FairScheduler>::default(), JoinSet::new());
        let steps = Arc::new(AtomicUsize::new(0));
        for _ in 0..2000 {
            let (steps, mut own) = (Arc::clone(&steps), 0..20);
            noise.spawn(busy(Arc::clone(&cores), 1, move |_| {
                steps.fetch_add(1, Relaxed);
                own.next().is_none().then_some(())
            }));
        }
        let mut seen = Vec::new();
        let quiet = tokio::spawn(busy(cores, 2, move |_| {
            seen.push(steps.load(Relaxed));
            (seen.len() == 10).then(|| seen.clone())
        }));
        for [before, after] in quiet.await.unwrap().array_windows() {
            assert!(
                (1..=AT_ONCE).contains(&(after - before)),
                "{before} {after}"
            );
        }
        assert_eq!(noise.join_all().await.len(), 2000);
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn work_that_has_queued_may_spend_its_budget_and_then_block() {
        let (cores, mut all) = (Arc::<FairScheduler>::default(), JoinSet::new());
        let taken = cores.0.of(source(1)).acquire_many_owned(AT_ONCE as u32);
        let taken = taken.await.unwrap();
        all.spawn(async move {
            let work = poll_fn(|context| {
                while let Poll::Ready(step) = coop::poll_proceed(context) {
                    step.made_progress();
                }
                Poll::Ready(block_in_place(|| "done"))
            });
            cores.share(source(1), pin!(work)).await
        });
        tokio::spawn(async move { drop(taken) });
        assert_eq!(all.join_all().await, ["done"]);
    }

    #[tokio::test]
    async fn work_that_is_dropped_keeps_no_place_though_its_waker_lives_on() {
        let (cores, mut noise) = (Arc::<FairScheduler>::default(), JoinSet::new());
        let (queue, wakers) = (cores.0.of(source(1)), Arc::new(Mutex::new(Vec::new())));
        for _ in 0..3 * AT_ONCE {
            let wakers = Arc::clone(&wakers);
            noise.spawn(busy(Arc::clone(&cores), 1, move |waker| {
                wakers.lock().push(waker.clone());
                None::<()>
            }));
        }
        while wakers.lock().len() < 10 * AT_ONCE {
            tokio::task::yield_now().await;
        }
        noise.shutdown().await;
        wakers.lock().iter().for_each(Waker::wake_by_ref);
        assert_eq!(queue.available_permits(), AT_ONCE);
    }
}
