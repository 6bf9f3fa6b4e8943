//! Moving changes from the journal into the archive, and keeping that small. No call waits for it.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::{error, info, warn};

use super::archive::Archive;
use super::generation::Generation;
use super::layers::{EVERY_KEY, Layers};
use super::{Disk, StoreError};

/// How long a change stays in the journal alone, on a site too quiet to fill a file of it.
const TIMEOUT: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(1);
/// A new archive takes two or three times its records' size. It is copied anew at this many times
/// their size, plus the slack.
const GROWTH: u64 = 8;
const SLACK_BYTES: u64 = 8 << 20;

impl Disk {
    /// Works until the store is closed.
    pub(super) fn keep_settling(&self) {
        let mut has_failed = false;
        while self.wait_for_work() {
            let failure = self.settle(&mut has_failed).err().map(|it| it.to_string());
            let earlier = std::mem::replace(&mut *self.trouble.lock(), failure.clone());
            match (earlier, &failure) {
                (None, Some(why)) => error!(why, "cannot move changes out of the store's journal"),
                (Some(_), None) => info!("changes move out of the store's journal again"),
                _ => {}
            }
            if failure.is_some() {
                let until = Instant::now() + RETRY;
                self.park_until(until, || false);
            } else if let Err(error) = self.compact() {
                warn!(%error, "cannot compact the store yet");
            }
        }
    }

    /// False once the store is closing.
    fn wait_for_work(&self) -> bool {
        let is_settled = || {
            let journal = self.journal.lock();
            journal.settled == journal.last.serial
        };
        while is_settled() && !self.is_closing() {
            std::thread::park();
        }
        let is_urgent = || self.journal.lock().is_crowded() || self.trouble.lock().is_some();
        self.park_until(Instant::now() + TIMEOUT, is_urgent);
        !self.is_closing()
    }

    fn park_until(&self, end: Instant, is_over: impl Fn() -> bool) {
        while Instant::now() < end && !is_over() && !self.is_closing() {
            std::thread::park_timeout(end.saturating_duration_since(Instant::now()));
        }
    }

    /// `has_failed` says whether a write to the archive's present generation ever has.
    fn settle(&self, has_failed: &mut bool) -> Result<(), StoreError> {
        let (serial, changes) = {
            let layers = self.layers.read();
            (layers.serial(), layers.unsettled())
        };
        // The archive must never be ahead of the journal.
        self.sync_up_to(serial)?;
        let bytes = changes.iter().flat_map(|(_, json)| json);
        self.require_room(bytes.map(|json| json.len() as u64).sum())?;

        let archive = self.archive()?;
        let mut changes = changes.iter();
        let written = changes.try_for_each(|(key, json)| archive.set(key, json.as_deref()));
        if let Err(error) = written.and_then(|()| archive.sync()) {
            // sled gives the same error for ever after, until it is opened again.
            *has_failed = true;
            let failed = self.layers.write().archive.take();
            drop((failed, archive));
            return Err(self.archive().err().unwrap_or(error));
        }
        // What the disk did not take may still be read back from memory, and is not synced again.
        if *has_failed {
            self.copy(archive)?;
            *has_failed = false;
        }
        self.layers.write().settle(serial);
        self.journal.lock().settled = serial;
        Ok(())
    }

    fn compact(&self) -> Result<(), StoreError> {
        let (old, held) = (self.archive()?, self.journal.lock().last.digest.bytes);
        let before = old.bytes_on_disk()?;
        if before >= held.saturating_mul(GROWTH).saturating_add(SLACK_BYTES) {
            let after = self.copy(old)?.bytes_on_disk()?;
            info!(before, after, "compacted the store");
        }
        Ok(())
    }

    /// Only this thread writes to the archive, so it stands still while it is copied.
    fn copy(&self, old: Arc<Archive>) -> Result<Arc<Archive>, StoreError> {
        let held = self.journal.lock().last.digest.bytes;
        self.require_room(held)?;
        let records = old.heads(EVERY_KEY).map(|head| match self.is_closing() {
            true => Err(StoreError::Closed),
            false => old.complete(head?),
        });
        let new = Arc::new(Archive::create(&old.generation.next(), records)?);
        self.layers.write().archive = Some(Arc::clone(&new));
        drop(old);
        Generation::sweep(&self.folder, Some(&new.generation))?;
        Ok(new)
    }

    /// Opens it again if it has failed, with the checks of a start.
    fn archive(&self) -> Result<Arc<Archive>, StoreError> {
        loop {
            let layers = self.layers.read();
            if let Some(archive) = &layers.archive {
                return Ok(Arc::clone(archive));
            }
            let last = self.journal.lock().last;
            // A transaction is in the journal for an instant before it lands.
            let writes = (layers.serial() == last.serial).then(|| layers.unsettled());
            drop(layers);
            if let Some(writes) = writes {
                let checked = Layers::open(&self.folder, last, writes.into_iter().collect())?;
                self.layers.write().archive = checked.archive;
            }
        }
    }

    /// Spares sled a full disk, after which it could not even be read.
    fn require_room(&self, record_bytes: u64) -> io::Result<()> {
        let disk = rustix::fs::fstatvfs(&self.lock.0)?;
        let free = match rustix::process::geteuid().is_root() {
            true => disk.f_bfree,
            false => disk.f_bavail,
        };
        let needed = record_bytes.saturating_mul(GROWTH) + (2 << 20);
        // A file system with no set size reports no blocks at all.
        if disk.f_blocks > 0 && free.saturating_mul(disk.f_frsize) < needed {
            return Err(rustix::io::Errno::NOSPC.into());
        }
        Ok(())
    }
}
