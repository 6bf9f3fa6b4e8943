//! The store's two background threads, which sync the journal and write checkpoints.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

use super::engine::Engine;

/// Stops and joins the threads when it is dropped.
pub(super) struct Threads {
    engine: Arc<Engine>,
    syncer: Option<JoinHandle<()>>,
    checkpointer: Option<JoinHandle<()>>,
}

impl Threads {
    pub(super) fn start(engine: &Arc<Engine>) -> io::Result<Self> {
        let spawn = |name: &str, work: fn(&Engine)| {
            let engine = Arc::clone(engine);
            let thread = std::thread::Builder::new().name(name.into());
            thread.spawn(move || work(&engine)).map(Some)
        };
        let mut threads = Self {
            engine: Arc::clone(engine),
            syncer: spawn("store-sync", Engine::run_syncs)?,
            checkpointer: None,
        };
        threads.checkpointer = spawn("store-checkpoint", Engine::run_checkpoints)?;
        Ok(threads)
    }

    /// Wakes the checkpoint thread if this transaction starts its timer or the journal is filling
    /// up.
    pub(super) fn notify_appended(&self) {
        let should_wake = {
            let journal = self.engine.journal.lock();
            journal.needs_checkpoint() || journal.last.serial == journal.checkpointed + 1
        };
        if should_wake {
            self.wake_checkpointer();
        }
    }

    pub(super) fn wake_syncer(&self) {
        self.syncer.iter().for_each(|it| it.thread().unpark());
    }

    pub(super) fn wake_checkpointer(&self) {
        self.checkpointer.iter().for_each(|it| it.thread().unpark());
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.engine.closing.store(true, Ordering::SeqCst);
        for thread in self
            .syncer
            .take()
            .into_iter()
            .chain(self.checkpointer.take())
        {
            thread.thread().unpark();
            drop(thread.join());
        }
    }
}
