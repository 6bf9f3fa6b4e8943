//! Checkpoints, which move changes from the journal to the base store, and compaction. Both run in
//! the background, and no call waits for them.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::{error, info, warn};

use super::base::BaseStore;
use super::engine::Engine;
use super::error::StoreError;
use super::generation::Generation;
use super::layers::{ALL_KEYS, Layers};

/// The longest wait for a checkpoint, on a site too quiet to fill a journal file.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// A new base store takes two or three times the size of its records. It is compacted when it
/// reaches this many times their size, plus the slack.
const GROWTH_FACTOR: u64 = 8;
const SLACK_BYTES: u64 = 8 << 20;

impl Engine {
    /// Writes checkpoints until the store is closed.
    pub(super) fn run_checkpoints(&self) {
        let mut has_failed = false;
        while self.wait_for_work() {
            let failure = self
                .checkpoint(&mut has_failed)
                .err()
                .map(|it| it.to_string());
            let earlier = std::mem::replace(&mut *self.checkpoint_error.lock(), failure.clone());
            match (earlier, &failure) {
                (None, Some(why)) => error!(why, "cannot move changes out of the store's journal"),
                (Some(_), None) => info!("changes move out of the store's journal again"),
                _ => {}
            }
            if failure.is_some() {
                let until = Instant::now() + RETRY_DELAY;
                self.park_until(until, || false);
            } else if let Err(error) = self.compact() {
                warn!(%error, "cannot compact the store yet");
            }
        }
    }

    /// Waits until a checkpoint is due. Returns false once the store is closing.
    fn wait_for_work(&self) -> bool {
        let is_checkpointed = || {
            let journal = self.journal.lock();
            journal.checkpointed == journal.last.serial
        };
        while is_checkpointed() && !self.is_closing() {
            std::thread::park();
        }
        let is_urgent =
            || self.journal.lock().needs_checkpoint() || self.checkpoint_error.lock().is_some();
        self.park_until(Instant::now() + CHECKPOINT_INTERVAL, is_urgent);
        !self.is_closing()
    }

    fn park_until(&self, end: Instant, is_done: impl Fn() -> bool) {
        while Instant::now() < end && !is_done() && !self.is_closing() {
            std::thread::park_timeout(end.saturating_duration_since(Instant::now()));
        }
    }

    /// `has_failed` says whether any write to the current generation has failed.
    pub(super) fn checkpoint(&self, has_failed: &mut bool) -> Result<(), StoreError> {
        let (serial, changes) = {
            let layers = self.layers.read();
            (layers.serial(), layers.since_checkpoint())
        };
        // The base store must never be ahead of the journal.
        self.sync_up_to(serial)?;
        let bytes = changes.iter().flat_map(|(_, json)| json);
        self.require_free_space(bytes.map(|json| json.len() as u64).sum())?;

        let base = self.base()?;
        let mut changes = changes.iter();
        let written = changes.try_for_each(|(key, json)| base.set(key, json.as_deref()));
        if let Err(error) = written.and_then(|()| base.sync()) {
            // sled repeats the error on every call until it is reopened.
            *has_failed = true;
            let failed = self.layers.write().base.take();
            drop((failed, base));
            return Err(self.base().err().unwrap_or(error));
        }
        // Data that the disk refused may still be readable from memory, but would never be synced
        // again. Copying it to a new generation puts it on disk.
        if *has_failed {
            self.copy(base)?;
            *has_failed = false;
        }
        self.layers.write().forget_up_to(serial);
        self.journal.lock().checkpointed = serial;
        Ok(())
    }

    fn compact(&self) -> Result<(), StoreError> {
        let (old, record_bytes) = (self.base()?, self.journal.lock().last.digest.bytes);
        let before = old.bytes_on_disk()?;
        if before
            >= record_bytes
                .saturating_mul(GROWTH_FACTOR)
                .saturating_add(SLACK_BYTES)
        {
            let after = self.copy(old)?.bytes_on_disk()?;
            info!(before, after, "compacted the store");
        }
        Ok(())
    }

    /// Only this thread writes to the base store, so it does not change while it is copied.
    fn copy(&self, old: Arc<BaseStore>) -> Result<Arc<BaseStore>, StoreError> {
        let record_bytes = self.journal.lock().last.digest.bytes;
        self.require_free_space(record_bytes)?;
        let records = old
            .first_chunks(ALL_KEYS)
            .map(|chunk| match self.is_closing() {
                true => Err(StoreError::Closed),
                false => old.read_record(chunk?),
            });
        let new = Arc::new(BaseStore::create(&old.generation.next(), records)?);
        self.layers.write().base = Some(Arc::clone(&new));
        drop(old);
        Generation::remove_all_except(&self.folder, Some(&new.generation))?;
        Ok(new)
    }

    /// Returns the base store. If it has failed, it is reopened and verified as at start-up.
    fn base(&self) -> Result<Arc<BaseStore>, StoreError> {
        loop {
            let layers = self.layers.read();
            if let Some(base) = &layers.base {
                return Ok(Arc::clone(base));
            }
            let last = self.journal.lock().last;
            // A transaction is briefly in the journal before it is applied.
            let writes = (layers.serial() == last.serial).then(|| layers.since_checkpoint());
            drop(layers);
            if let Some(writes) = writes {
                let checked = Layers::open(&self.folder, last, writes.into_iter().collect())?;
                self.layers.write().base = checked.base;
            }
        }
    }

    /// Keeps sled from writing to a full disk, after which even its reads would fail.
    fn require_free_space(&self, record_bytes: u64) -> io::Result<()> {
        let space = rustix::fs::fstatvfs(&self.lock.0)?;
        let free = match rustix::process::geteuid().is_root() {
            true => space.f_bfree,
            false => space.f_bavail,
        };
        let needed = record_bytes.saturating_mul(GROWTH_FACTOR) + (2 << 20);
        // A file system with no set size reports no blocks at all.
        if space.f_blocks > 0 && free.saturating_mul(space.f_frsize) < needed {
            return Err(rustix::io::Errno::NOSPC.into());
        }
        Ok(())
    }
}
