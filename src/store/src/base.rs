//! The base store: the records as of the last checkpoint, kept in sled. The journal keeps every
//! later change until a checkpoint has put it on disk here.
//!
//! This file works around five behaviours of sled:
//!
//! - sled's `flush` ends in `sync_file_range`, which a power cut can undo, and sled then reuses the
//!   space of the replaced data. So its file gets the `sync` attribute where the file system has
//!   one, and a real `fdatasync` always follows.
//! - sled puts a large page in a separate file, never syncs that file, and hangs if it cannot write
//!   it. So a large record is split into chunks, and no page is ever large.
//! - sled's file seldom shrinks. So compaction copies the records to a new [`Generation`].
//! - sled mistakes an unfinished snapshot for its latest one, and then reports corruption. So
//!   unfinished snapshots are removed before it opens.
//! - sled mistakes a failed read for the torn end of its log, and overwrites all that follows. So
//!   the whole file is read first, and an I/O error is reported as such.

use std::fs::{self, File};
use std::io::{self, BufReader};
use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use super::error::StoreError;
use super::generation::Generation;
use super::panics::catch_silently;

const PAGE_CACHE_BYTES: u64 = 4 << 20;
/// sled splits a page at 17 values, and treats a page of 128 KiB or more as large.
const CHUNK_BYTES: usize = 6000;
/// The first byte of the key of every chunk after a record's first. UTF-8 never contains this byte,
/// so these keys sort after all record keys.
const CONTINUATION: u8 = 0xff;

pub(super) struct BaseStore {
    db: sled::Db,
    file: File,
    pub(super) generation: Generation,
    _close_guard: CloseGuard,
}

/// Holds the last handle to sled, which syncs when it is dropped and panics if that fails.
struct CloseGuard(Option<sled::Db>);

/// A record's key and first chunk.
pub(super) struct FirstChunk {
    pub(super) key: String,
    first: sled::IVec,
}

impl BaseStore {
    /// sled overwrites data that it cannot read, so see [`Generation::open_with_rollback`].
    pub(super) fn open(generation: Generation) -> Result<Self, StoreError> {
        let path = generation.path();
        // A new file inherits the attribute from its folder, but a copied file has lost it.
        for file in [&path, &path.join("db")].map(File::open).iter().flatten() {
            let _where_supported =
                ioctl_getflags(file).and_then(|flags| ioctl_setflags(file, flags | IFlags::SYNC));
        }
        let db = open_sled(&generation.folder, &path)?;
        Ok(Self {
            _close_guard: CloseGuard(Some(db.clone())),
            db,
            file: File::open(path.join("db"))?,
            generation,
        })
    }

    /// Writes `records` to a new generation, which becomes the current one once it is complete.
    pub(super) fn create(
        generation: &Generation,
        records: impl Iterator<Item = Result<(String, Bytes), StoreError>>,
    ) -> Result<Self, StoreError> {
        let fill = || {
            generation.remove()?;
            fs::create_dir(generation.path())?;
            let base = Self::open(generation.clone())?;
            for record in records {
                let (key, json) = record?;
                base.set(&key, Some(&json))?;
            }
            base.sync()?;
            generation.mark_complete()?;
            Ok(base)
        };
        fill().inspect_err(|_| drop(generation.remove()))
    }

    pub(super) fn get(&self, key: &str) -> Result<Option<Bytes>, StoreError> {
        let first = self.db.get(key)?;
        first.map(|first| self.join_chunks(key, first)).transpose()
    }

    pub(super) fn first_chunks(
        &self,
        keys: Range<&str>,
    ) -> impl DoubleEndedIterator<Item = Result<FirstChunk, StoreError>> + use<> {
        self.db.range(keys).map(|pair| {
            let (key, first) = pair?;
            let key = String::from_utf8_lossy(&key).into_owned();
            Ok(FirstChunk { key, first })
        })
    }

    pub(super) fn read_record(
        &self,
        FirstChunk { key, first }: FirstChunk,
    ) -> Result<(String, Bytes), StoreError> {
        let json = self.join_chunks(&key, first)?;
        Ok((key, json))
    }

    /// Writes or deletes a record. This is not atomic, but repeating an interrupted call repairs
    /// it.
    pub(super) fn set(&self, key: &str, json: Option<&[u8]>) -> Result<(), StoreError> {
        let mut count = 0;
        if let Some(json) = json {
            // A chunk that is not full ends the record, so an empty chunk may be needed.
            let end = json.len().is_multiple_of(CHUNK_BYTES).then_some(&[][..]);
            for chunk in json.chunks(CHUNK_BYTES).chain(end) {
                self.db.insert(chunk_key(key, count), chunk)?;
                count += 1;
            }
        }
        let mut surplus = count;
        while self.db.contains_key(chunk_key(key, surplus))? {
            surplus += 1;
        }
        for chunk in (count..surplus).rev() {
            self.db.remove(chunk_key(key, chunk))?;
        }
        Ok(())
    }

    pub(super) fn sync(&self) -> Result<(), StoreError> {
        self.db.flush()?;
        Ok(self.file.sync_data()?)
    }

    pub(super) fn bytes_on_disk(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn join_chunks(&self, key: &str, first: sled::IVec) -> Result<Bytes, StoreError> {
        if first.len() < CHUNK_BYTES {
            return Ok(Bytes::from_owner(first));
        }
        let mut json = first.to_vec();
        for number in 1.. {
            let chunk = self.db.get(chunk_key(key, number))?.unwrap_or_default();
            json.extend_from_slice(&chunk);
            if chunk.len() < CHUNK_BYTES {
                break;
            }
        }
        Ok(json.into())
    }
}

impl Drop for CloseGuard {
    fn drop(&mut self) {
        catch_silently(|| drop(self.0.take()));
    }
}

fn open_sled(folder: &Path, path: &Path) -> Result<sled::Db, StoreError> {
    prepare_for_sled(path)?;
    let config = sled::Config::new()
        .path(path)
        .cache_capacity(PAGE_CACHE_BYTES)
        .flush_every_ms(None);
    config.open().map_err(|error| match error {
        sled::Error::Io(error) if error.raw_os_error().is_some() => error.into(),
        error => StoreError::damaged(folder, error),
    })
}

fn prepare_for_sled(path: &Path) -> io::Result<()> {
    for entry in fs::read_dir(path)? {
        let file = entry?.path();
        if file.extension().is_some_and(|it| it == "generating") {
            fs::remove_file(file)?;
        } else if file.ends_with("db") {
            let mut reader = BufReader::with_capacity(1 << 16, File::open(file)?);
            io::copy(&mut reader, &mut io::sink())?;
        }
    }
    Ok(())
}

fn chunk_key(key: &str, number: u32) -> Vec<u8> {
    match number {
        0 => key.into(),
        _ => [
            &[CONTINUATION],
            key.as_bytes(),
            &[CONTINUATION],
            &number.to_be_bytes(),
        ]
        .concat(),
    }
}
