//! The records at rest, in sled. The journal covers every change to them until it is on disk.
//!
//! These ways of sled's are worked around here:
//!
//! - Its `flush` ends in `sync_file_range`, which a power cut can undo, and it then reuses the
//!   space of what it takes to be replaced. So its file is given the `sync` attribute where the
//!   file system has one, and a real `fdatasync` follows in any case.
//! - It puts a large page in a file of its own, never syncs that, and hangs if it cannot write it.
//!   So a large record is kept in pieces, and no page is ever large.
//! - Its file seldom shrinks. So the records are now and then copied to a new [`Generation`].
//! - It takes a snapshot that it never finished for its latest, and then calls itself corrupt. So
//!   any such file is removed first.
//! - It takes a failed read for the torn end of its log, and overwrites all that follows. So the
//!   file is first read through, and a disk's error is reported as one.

use std::fs::{self, File};
use std::io::{self, BufReader};
use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use super::StoreError;
use super::generation::Generation;
use super::panics::quietly;

const PAGE_CACHE_BYTES: u64 = 4 << 20;
/// A page splits at 17 values, and is large from 128 KiB.
const PIECE_BYTES: usize = 6000;
/// Starts the keys of all pieces but a record's first. No UTF-8 has it, so they sort last.
const FURTHER: u8 = 0xff;

pub(super) struct Archive {
    db: sled::Db,
    file: File,
    pub(super) generation: Generation,
    _closer: Closer,
}

/// The handle that is dropped last. sled then syncs, and panics if that fails.
struct Closer(Option<sled::Db>);

/// A record's key and first piece.
pub(super) struct Head {
    pub(super) key: String,
    first: sled::IVec,
}

impl Archive {
    /// Alters what it cannot read: see [`Generation::guard`].
    pub(super) fn open(generation: Generation) -> Result<Self, StoreError> {
        let path = generation.path();
        // A new file takes the attribute from its folder. One that was copied there has lost it.
        for file in [&path, &path.join("db")].map(File::open).iter().flatten() {
            let _where_supported =
                ioctl_getflags(file).and_then(|flags| ioctl_setflags(file, flags | IFlags::SYNC));
        }
        let db = open_sled(&generation.folder, &path)?;
        Ok(Self {
            _closer: Closer(Some(db.clone())),
            db,
            file: File::open(path.join("db"))?,
            generation,
        })
    }

    /// Makes a generation of `records`, which is the one that counts from the moment it is whole.
    pub(super) fn create(
        generation: &Generation,
        records: impl Iterator<Item = Result<(String, Bytes), StoreError>>,
    ) -> Result<Self, StoreError> {
        let fill = || {
            generation.remove()?;
            fs::create_dir(generation.path())?;
            let archive = Self::open(generation.clone())?;
            for record in records {
                let (key, json) = record?;
                archive.set(&key, Some(&json))?;
            }
            archive.sync()?;
            generation.seal()?;
            Ok(archive)
        };
        fill().inspect_err(|_| drop(generation.remove()))
    }

    pub(super) fn get(&self, key: &str) -> Result<Option<Bytes>, StoreError> {
        let first = self.db.get(key)?;
        first.map(|first| self.join(key, first)).transpose()
    }

    pub(super) fn heads(
        &self,
        keys: Range<&str>,
    ) -> impl DoubleEndedIterator<Item = Result<Head, StoreError>> + use<> {
        self.db.range(keys).map(|pair| {
            let (key, first) = pair?;
            let key = String::from_utf8_lossy(&key).into_owned();
            Ok(Head { key, first })
        })
    }

    pub(super) fn complete(
        &self,
        Head { key, first }: Head,
    ) -> Result<(String, Bytes), StoreError> {
        let json = self.join(&key, first)?;
        Ok((key, json))
    }

    /// Not atomic. Doing it again mends a call that was cut short.
    pub(super) fn set(&self, key: &str, json: Option<&[u8]>) -> Result<(), StoreError> {
        let mut count = 0;
        if let Some(json) = json {
            // A piece that is not full ends the record, even if it must be empty.
            let end = json.len().is_multiple_of(PIECE_BYTES).then_some(&[][..]);
            for piece in json.chunks(PIECE_BYTES).chain(end) {
                self.db.insert(piece_key(key, count), piece)?;
                count += 1;
            }
        }
        let mut surplus = count;
        while self.db.contains_key(piece_key(key, surplus))? {
            surplus += 1;
        }
        for piece in (count..surplus).rev() {
            self.db.remove(piece_key(key, piece))?;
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

    fn join(&self, key: &str, first: sled::IVec) -> Result<Bytes, StoreError> {
        if first.len() < PIECE_BYTES {
            return Ok(Bytes::from_owner(first));
        }
        let mut json = first.to_vec();
        for number in 1.. {
            let piece = self.db.get(piece_key(key, number))?.unwrap_or_default();
            json.extend_from_slice(&piece);
            if piece.len() < PIECE_BYTES {
                break;
            }
        }
        Ok(json.into())
    }
}

impl Drop for Closer {
    fn drop(&mut self) {
        quietly(|| drop(self.0.take()));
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

fn piece_key(key: &str, number: u32) -> Vec<u8> {
    match number {
        0 => key.into(),
        _ => [
            &[FURTHER],
            key.as_bytes(),
            &[FURTHER],
            &number.to_be_bytes(),
        ]
        .concat(),
    }
}
