//! The numbered folders that hold the base store. The last complete one is the current one.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::error::StoreError;
use super::panics::catch_as_damage;

const PREFIX: &str = "records-";
/// The file that marks a generation as completely written.
const COMPLETE_MARKER: &str = "whole";

#[derive(Clone)]
pub(super) struct Generation {
    /// The store's folder.
    pub(super) folder: PathBuf,
    number: u64,
}

impl Generation {
    pub(super) fn first(folder: &Path) -> Self {
        let folder = folder.to_owned();
        Self { folder, number: 1 }
    }

    /// Finds the current generation. Returns `None` if there is none or its database file is
    /// missing.
    pub(super) fn current(folder: &Path) -> io::Result<Option<Self>> {
        let mut all = Self::all(folder)?;
        all.sort_by_key(|it| it.number);
        while let Some(last) = all.pop() {
            if last.path().join(COMPLETE_MARKER).try_exists()? {
                return Ok(last.path().join("db").try_exists()?.then_some(last));
            }
        }
        Ok(None)
    }

    /// Removes every generation in `folder` except `keep`.
    pub(super) fn remove_all_except(folder: &Path, keep: Option<&Self>) -> io::Result<()> {
        let mut all = Self::all(folder)?;
        all.retain(|it| keep.is_none_or(|kept| kept.number != it.number));
        all.iter().try_for_each(Self::remove)
    }

    pub(super) fn next(&self) -> Self {
        Self {
            folder: self.folder.clone(),
            number: self.number.saturating_add(1),
        }
    }

    pub(super) fn path(&self) -> PathBuf {
        self.folder.join(format!("{PREFIX}{}", self.number))
    }

    /// Syncs the generation's files, and then marks it complete.
    pub(super) fn mark_complete(&self) -> io::Result<()> {
        let path = self.path();
        sync_tree(&path)?;
        File::create(path.join(COMPLETE_MARKER))?;
        File::open(path)?.sync_all()?;
        File::open(&self.folder)?.sync_all()
    }

    pub(super) fn remove(&self) -> io::Result<()> {
        // The marker is removed first, by a call that works even without a free file descriptor.
        drop(fs::remove_file(self.path().join(COMPLETE_MARKER)));
        match fs::remove_dir_all(self.path()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    /// Runs `open`, and puts the files back as they were if it fails.
    ///
    /// sled always repairs when it opens: it mistakes damage for the torn end of its log, and
    /// overwrites all that follows. So a copy is kept meanwhile, if the disk has room for one.
    pub(super) fn open_with_rollback<T>(
        &self,
        open: impl FnOnce() -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        self.wait_until_unlocked()?;
        let copy = self.next();
        copy.remove()?;
        if let Err(error) = copy_tree(&self.path(), &copy.path()) {
            copy.remove()?;
            return match error.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded => {
                    catch_as_damage(&self.folder, open)
                }
                _ => Err(error.into()),
            };
        }
        let opened = catch_as_damage(&self.folder, open);
        if opened.is_ok() || copy.mark_complete().is_err() {
            copy.remove()?;
        } else {
            // The copy is now the current generation, whether or not the rename succeeds.
            let renamed = || fs::rename(copy.path(), self.path());
            drop(self.remove().and_then(|()| renamed()));
        }
        opened
    }

    /// A database that was just dropped finishes its writes and releases its lock in the
    /// background.
    fn wait_until_unlocked(&self) -> Result<(), StoreError> {
        let file = File::open(self.path().join("db"))?;
        for _ in 0..1000 {
            match file.try_lock() {
                Ok(()) => return Ok(file.unlock()?),
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(5)),
                Err(TryLockError::Error(error)) => return Err(error.into()),
            }
        }
        Err(StoreError::Locked(self.folder.clone()))
    }

    fn all(folder: &Path) -> io::Result<Vec<Self>> {
        let named = |name: &str| {
            let (folder, number) = (folder.to_owned(), name.strip_prefix(PREFIX)?.parse().ok()?);
            Some(Self { folder, number })
        };
        let mut found = Vec::new();
        for entry in fs::read_dir(folder)? {
            found.extend(entry?.file_name().to_str().and_then(named));
        }
        Ok(found)
    }
}

/// Copies everything except the marker, so that the copy is not yet complete.
fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let copy = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_tree(&entry.path(), &copy)?;
        } else if entry.file_name() != COMPLETE_MARKER {
            fs::copy(entry.path(), copy)?;
        }
    }
    Ok(())
}

fn sync_tree(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| sync_tree(&entry?.path()))?;
    }
    File::open(path)?.sync_all()
}
