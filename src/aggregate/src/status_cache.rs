//! The reconciler's latest report on each slice, and its queue of changed slices.
//!
//! An operation enqueues a slice after changing it, and the reconciler publishes the result.
//! Callers wait on a `watch` channel, so waiting needs no thread and no polling.

use std::collections::{BTreeSet, HashMap};

use parking_lot::Mutex;
use tessera_model::ids::{SliceId, SliverId};
use tessera_model::status::{Condition, Report};
use tokio::sync::watch;

use crate::work_queue::WorkQueue;

#[derive(Default)]
pub struct StatusCache {
    /// A slice has an entry from when it is first enqueued until nothing of it is left on the
    /// machines.
    reports: Mutex<HashMap<SliceId, watch::Sender<Report>>>,
    queue: WorkQueue<SliceId>,
    changes: watch::Sender<()>,
}

impl StatusCache {
    /// Tells the reconciler that the machines may no longer match the slice's record.
    pub fn enqueue(&self, slice: SliceId) {
        self.reports
            .lock()
            .entry(slice)
            .or_default()
            .send_modify(|_| {});
        self.queue.enqueue(slice);
        self.notify();
    }

    /// Wakes the subscribers that watch all slices. Enqueuing, publishing and forgetting do this
    /// too.
    pub(crate) fn notify(&self) {
        self.changes.send_replace(());
    }

    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Waits for slices to be enqueued. Safe to cancel.
    pub async fn next_queued(&self) -> BTreeSet<SliceId> {
        self.queue.next().await
    }

    /// Records one sliver's progress within a pass, without waking those who wait for its end.
    pub fn record_progress(&self, slice: SliceId, sliver: SliverId, condition: Condition) {
        if let Some(report) = self.reports.lock().get(&slice) {
            report.send_if_modified(|report| {
                report.conditions.insert(sliver, condition);
                false
            });
        }
    }

    /// Changes a report and wakes everyone who waits on it.
    pub fn publish(&self, slice: SliceId, change: impl FnOnce(&mut Report)) {
        if let Some(report) = self.reports.lock().get(&slice) {
            report.send_modify(change);
        }
        self.notify();
    }

    /// Drops the report of a deleted slice, once nothing of it is left on the machines.
    pub fn forget(&self, slice: SliceId) {
        self.reports.lock().remove(&slice);
        self.notify();
    }

    /// Every slice that the reconciler has been told of, and has not removed.
    pub fn slices(&self) -> Vec<SliceId> {
        self.reports.lock().keys().copied().collect()
    }

    /// Subscribes to a slice's report. The channel closes when the slice is forgotten.
    pub fn watch(&self, slice: SliceId) -> Option<watch::Receiver<Report>> {
        self.reports
            .lock()
            .get(&slice)
            .map(watch::Sender::subscribe)
    }

    pub fn with_report<T>(&self, slice: SliceId, look: impl FnOnce(&Report) -> T) -> T {
        match self.watch(slice) {
            Some(report) => look(&report.borrow()),
            None => look(&Report::default()),
        }
    }

    /// Waits until the machines have caught up with `revision`, or the slice is gone from them.
    pub async fn settled(&self, slice: SliceId, revision: u64) {
        if let Some(mut report) = self.watch(slice) {
            drop(
                report
                    .wait_for(|report| report.applied_revision >= revision)
                    .await,
            );
        }
    }
}
