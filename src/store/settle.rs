//! Moving changes from the journal into the archive, and keeping that small. No call waits for it.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::{error, info, warn};

use super::archive::{Archive, contained};
use super::layers::EVERY_KEY;
use super::{Disk, StoreError};

/// How long a change stays in the journal alone, on a site too quiet to fill a file of it.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(1);
/// A new archive takes two or three times its records' size. It is copied anew at this many times
/// their size, plus the slack.
const GROWTH: u64 = 8;
const SLACK_BYTES: u64 = 8 << 20;

impl Disk {
    /// Works until the store is closed.
    pub(super) fn keep_settling(&self) {
        while self.wait_for_work() {
            let failure = self.settle().err().map(|error| error.to_string());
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
        self.park_until(Instant::now() + PATIENCE, is_urgent);
        !self.is_closing()
    }

    fn park_until(&self, end: Instant, is_over: impl Fn() -> bool) {
        while Instant::now() < end && !is_over() && !self.is_closing() {
            std::thread::park_timeout(end.saturating_duration_since(Instant::now()));
        }
    }

    fn settle(&self) -> Result<(), StoreError> {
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
            let failed = self.layers.write().archive.take();
            drop((failed, archive));
            return Err(self.archive().err().unwrap_or(error));
        }
        self.layers.write().settle(serial);
        self.journal.lock().settled = serial;
        Ok(())
    }

    /// Only this thread writes to the archive, so it stands still while it is copied.
    fn compact(&self) -> Result<(), StoreError> {
        let (old, held) = (self.archive()?, self.journal.lock().last.digest.bytes);
        let before = old.bytes_on_disk()?;
        if before < held.saturating_mul(GROWTH).saturating_add(SLACK_BYTES) {
            return Ok(());
        }
        self.require_room(held)?;
        let records = old.heads(EVERY_KEY).map(|head| match self.is_closing() {
            true => Err(StoreError::Closed),
            false => old.complete(head?),
        });
        let new = Arc::new(Archive::create(&self.folder, old.generation + 1, records)?);
        self.layers.write().archive = Some(Arc::clone(&new));
        drop(old);
        Archive::sweep(&self.folder, Some(new.generation))?;
        info!(before, after = new.bytes_on_disk()?, "compacted the store");
        Ok(())
    }

    fn archive(&self) -> Result<Arc<Archive>, StoreError> {
        if let Some(archive) = &self.layers.read().archive {
            return Ok(Arc::clone(archive));
        }
        let archive = Arc::new(contained(&self.folder, || Archive::open(&self.folder))?);
        self.layers.write().archive = Some(Arc::clone(&archive));
        Ok(archive)
    }

    /// Spares sled a full disk, after which it could not even be read.
    fn require_room(&self, record_bytes: u64) -> io::Result<()> {
        let disk = rustix::fs::fstatvfs(&self.lock)?;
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
