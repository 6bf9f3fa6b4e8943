//! Putting transactions on disk for good.
//!
//! sled's `flush` ends in `sync_file_range`, which neither commits metadata nor empties the
//! drive's cache, and it does not sync the files that it spills large pages to at all. One thread
//! follows it with `fdatasync` of both, and every call that waits meanwhile shares the next round.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc;

use tokio::sync::watch;

use super::StoreError;

pub(super) struct Syncer {
    /// How many transactions have landed.
    landed: AtomicU64,
    requests: mpsc::Sender<u64>,
    /// How many are on disk. A failure is final: the kernel may have dropped the dirty pages.
    synced: watch::Receiver<Result<u64, String>>,
}

impl Syncer {
    pub(super) fn start(db: sled::Db, path: &Path) -> io::Result<Self> {
        let mut disk = Disk {
            db,
            log: File::open(path.join("db"))?,
            blob_folder: path.join("blobs"),
            synced_blobs: HashSet::new(),
        };
        let (requests, queue) = mpsc::channel();
        let (report, synced) = watch::channel(Ok(0));
        std::thread::Builder::new()
            .name("store-sync".into())
            .spawn(move || {
                while let Ok(first) = queue.recv() {
                    let mark = queue.try_iter().last().unwrap_or(first);
                    let outcome = disk
                        .sync()
                        .map(|()| mark)
                        .map_err(|error| error.to_string());
                    let failed = outcome.is_err();
                    if report.send(outcome).is_err() || failed {
                        break;
                    }
                }
            })?;
        Ok(Self {
            landed: AtomicU64::new(0),
            requests,
            synced,
        })
    }

    /// Notes that one more transaction has landed.
    pub(super) fn request(&self) {
        let mark = self.landed.fetch_add(1, Ordering::SeqCst) + 1;
        // The thread only ends after a failure, which `reached` reports.
        let _ = self.requests.send(mark);
    }

    pub(super) fn mark(&self) -> u64 {
        self.landed.load(Ordering::SeqCst)
    }

    pub(super) fn check(&self) -> Result<(), StoreError> {
        self.synced
            .borrow()
            .clone()
            .map(drop)
            .map_err(StoreError::NotDurable)
    }

    pub(super) async fn reached(&self, mark: u64) -> Result<(), StoreError> {
        let mut synced = self.synced.clone();
        let state = synced
            .wait_for(|state| state.as_ref().map_or(true, |done| *done >= mark))
            .await;
        let state = state.map_err(|_| StoreError::NotDurable("the syncing thread ended".into()))?;
        state.clone().map(drop).map_err(StoreError::NotDurable)
    }
}

struct Disk {
    db: sled::Db,
    log: File,
    blob_folder: PathBuf,
    synced_blobs: HashSet<OsString>,
}

impl Disk {
    fn sync(&mut self) -> Result<(), sled::Error> {
        self.db.flush()?;
        self.sync_blobs()?;
        Ok(self.log.sync_data()?)
    }

    /// A blob is named by its place in the log and written once, but it may still be being written
    /// when it is first seen; so its length is part of what is remembered.
    fn sync_blobs(&mut self) -> io::Result<()> {
        let mut present = HashSet::with_capacity(self.synced_blobs.len());
        let mut any_new = false;
        for entry in fs::read_dir(&self.blob_folder)? {
            let entry = entry?;
            let synced = entry.metadata().and_then(|metadata| {
                let mut version = entry.file_name();
                version.push(format!("/{}", metadata.len()));
                if !self.synced_blobs.contains(&version) {
                    File::open(entry.path())?.sync_data()?;
                    any_new = true;
                }
                Ok(version)
            });
            match synced {
                Ok(version) => drop(present.insert(version)),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        if any_new {
            File::open(&self.blob_folder)?.sync_all()?;
        }
        self.synced_blobs = present;
        Ok(())
    }
}
