//! Fair scheduling of the runtime's threads among sources.
//!
//! Tokio polls tasks in the order in which they became ready, so a source with thousands of busy
//! connections would delay every other source by thousands of polls. Here a connection that becomes
//! ready joins its source's queue, and only those at the front of a queue are woken. No connection
//! is refused, no thread is left idle, and a connection that waits for I/O holds no permit.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};

use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::coop::unconstrained;
use tokio_util::sync::PollSemaphore;

use super::source::{Semaphores, Source};

/// How many of a source's connections may be running, or next to run.
const MAX_RUNNABLE: usize = 64;

#[derive(Default)]
pub struct FairScheduler(Semaphores<MAX_RUNNABLE>);

impl FairScheduler {
    pub async fn share<F: Future>(&self, source: Source, mut work: Pin<&mut F>) -> F::Output {
        let guard = Guard(Arc::new(FairWaker(Mutex::new(Some(Waiter {
            queue: PollSemaphore::new(self.0.of(source)),
            permit: None,
            task: Waker::noop().clone(),
        })))));
        let waker = Waker::from(Arc::clone(&guard.0));
        poll_fn(|context| {
            let _permit = ready!(guard.0.poll_permit(context));
            work.as_mut().poll(&mut Context::from_waker(&waker))
        })
        .await
    }
}

/// The waker that the wrapped future is polled with. It wakes the task only once it has a permit.
struct FairWaker(Mutex<Option<Waiter>>);

struct Waiter {
    queue: PollSemaphore,
    permit: Option<OwnedSemaphorePermit>,
    task: Waker,
}

/// Removes the task from its queue when the future ends, since copies of the waker may outlive it.
struct Guard(Arc<FairWaker>);

impl FairWaker {
    fn poll_permit(&self, context: &mut Context<'_>) -> Poll<Option<OwnedSemaphorePermit>> {
        let Some(waiter) = &mut *self.0.lock() else {
            return Poll::Ready(None);
        };
        waiter.task.clone_from(context.waker());
        match waiter.permit.take() {
            None => waiter.queue.poll_acquire(context),
            permit => Poll::Ready(permit),
        }
    }
}

impl Wake for FairWaker {
    fn wake(self: Arc<Self>) {
        let mut waiter = self.0.lock();
        if let Some(Waiter {
            queue,
            permit: permit @ None,
            task,
        }) = &mut *waiter
            && let Poll::Ready(granted) = enqueue(queue, task)
        {
            *permit = granted;
            let task = task.clone();
            drop(waiter);
            task.wake();
        }
    }
}

/// Polls for a permit. This runs in the task that does the waking, and must not use that task's
/// cooperative budget. If the budget were spent, tokio would defer a wake-up, and doing so panics
/// while tokio is delivering deferred wake-ups.
fn enqueue(queue: &mut PollSemaphore, task: &Waker) -> Poll<Option<OwnedSemaphorePermit>> {
    let acquire = unconstrained(poll_fn(|context| queue.poll_acquire(context)));
    pin!(acquire).poll(&mut Context::from_waker(task))
}

impl Drop for Guard {
    fn drop(&mut self) {
        let _waiter = self.0.0.lock().take();
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::Relaxed;

    use tokio::task::{JoinSet, block_in_place, coop};

    use super::*;

    fn source(host: u8) -> Source {
        IpAddr::from([192, 0, 2, host]).into()
    }

    /// A future that is always ready, and calls `step` until that returns a value.
    async fn busy<T>(
        scheduler: Arc<FairScheduler>,
        host: u8,
        mut step: impl FnMut(&Waker) -> Option<T>,
    ) -> T {
        let work = poll_fn(|context| {
            context.waker().wake_by_ref();
            step(context.waker()).map_or(Poll::Pending, Poll::Ready)
        });
        scheduler.share(source(host), pin!(work)).await
    }

    #[tokio::test]
    async fn a_source_waits_behind_only_a_few_of_anothers_connections() {
        let (scheduler, mut flood) = (Arc::<FairScheduler>::default(), JoinSet::new());
        let steps = Arc::new(AtomicUsize::new(0));
        for _ in 0..2000 {
            let (steps, mut own) = (Arc::clone(&steps), 0..20);
            flood.spawn(busy(Arc::clone(&scheduler), 1, move |_| {
                steps.fetch_add(1, Relaxed);
                own.next().is_none().then_some(())
            }));
        }
        let mut seen = Vec::new();
        let quiet = tokio::spawn(busy(scheduler, 2, move |_| {
            seen.push(steps.load(Relaxed));
            (seen.len() == 10).then(|| seen.clone())
        }));
        for [before, after] in quiet.await.unwrap().array_windows() {
            assert!(
                (1..=MAX_RUNNABLE).contains(&(after - before)),
                "{before} {after}"
            );
        }
        assert_eq!(flood.join_all().await.len(), 2000);
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn work_that_has_queued_may_spend_its_budget_and_then_block() {
        let (scheduler, mut all) = (Arc::<FairScheduler>::default(), JoinSet::new());
        let taken = scheduler
            .0
            .of(source(1))
            .acquire_many_owned(MAX_RUNNABLE as u32);
        let taken = taken.await.unwrap();
        all.spawn(async move {
            let work = poll_fn(|context| {
                while let Poll::Ready(step) = coop::poll_proceed(context) {
                    step.made_progress();
                }
                Poll::Ready(block_in_place(|| "done"))
            });
            scheduler.share(source(1), pin!(work)).await
        });
        tokio::spawn(async move { drop(taken) });
        assert_eq!(all.join_all().await, ["done"]);
    }

    #[tokio::test]
    async fn dropped_work_holds_no_permit_though_its_waker_lives_on() {
        let (scheduler, mut flood) = (Arc::<FairScheduler>::default(), JoinSet::new());
        let (queue, wakers) = (scheduler.0.of(source(1)), Arc::new(Mutex::new(Vec::new())));
        for _ in 0..3 * MAX_RUNNABLE {
            let wakers = Arc::clone(&wakers);
            flood.spawn(busy(Arc::clone(&scheduler), 1, move |waker| {
                wakers.lock().push(waker.clone());
                None::<()>
            }));
        }
        while wakers.lock().len() < 10 * MAX_RUNNABLE {
            tokio::task::yield_now().await;
        }
        flood.shutdown().await;
        wakers.lock().iter().for_each(Waker::wake_by_ref);
        assert_eq!(queue.available_permits(), MAX_RUNNABLE);
    }
}
