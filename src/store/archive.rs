//! The records at rest, in sled. The journal covers every change to them until it is on disk.
//!
//! These ways of sled's are worked around here:
//!
//! - Its `flush` ends in `sync_file_range`, which a power cut can undo, and it then reuses the
//!   space of what it takes to be replaced. So its file is given the `sync` attribute where the
//!   file system has one, and a real `fdatasync` follows in any case.
//! - It puts a large page in a file of its own, never syncs that, and hangs if it cannot write it.
//!   So a large record is kept in pieces, and no page is ever large.
//! - Its file seldom shrinks. So the records are now and then copied to a new *generation*.
//! - It takes a snapshot that it never finished for its latest, and then calls itself corrupt. So
//!   any such file is removed first.
//! - It takes a failed read for the torn end of its log, and overwrites all that follows. So the
//!   file is first read through, and a disk's error is reported as one.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, BufReader, ErrorKind};
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::Duration;

use bytes::Bytes;
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use super::StoreError;

const GENERATION_PREFIX: &str = "records-";
/// The file whose presence says that a generation was copied to its end.
const WHOLE: &str = "whole";
const PAGE_CACHE_BYTES: u64 = 4 << 20;
/// A page splits at 17 values, and is large from 128 KiB.
const PIECE_BYTES: usize = 6000;
/// Starts the keys of all pieces but a record's first. No UTF-8 has it, so they sort last.
const FURTHER: u8 = 0xff;

pub(super) struct Archive {
    db: sled::Db,
    file: File,
    pub(super) generation: u64,
}

/// A record's key and first piece.
pub(super) struct Head {
    pub(super) key: String,
    first: sled::IVec,
}

impl Archive {
    /// Opens the last whole generation in the store's `folder`.
    pub(super) fn open(folder: &Path) -> Result<Self, StoreError> {
        let mut whole = generations(folder)?;
        whole.retain(|generation| path_of(folder, *generation).join(WHOLE).exists());
        let generation = whole.into_iter().max();
        let generation = generation.filter(|last| path_of(folder, *last).join("db").exists());
        let generation =
            generation.ok_or_else(|| StoreError::damaged(folder, "its records are missing"))?;
        Self::at(folder, generation)
    }

    /// Makes a generation of `records`, which is the one that counts from the moment it is whole.
    pub(super) fn create(
        folder: &Path,
        generation: u64,
        records: impl Iterator<Item = Result<(String, Bytes), StoreError>>,
    ) -> Result<Self, StoreError> {
        let path = path_of(folder, generation);
        let fill = || {
            remove(&path)?;
            fs::create_dir(&path)?;
            let archive = Self::at(folder, generation)?;
            for record in records {
                let (key, json) = record?;
                archive.set(&key, Some(&json))?;
            }
            archive.sync()?;
            File::open(path.join("conf"))?.sync_all()?;
            File::create(path.join(WHOLE))?;
            File::open(&path)?.sync_all()?;
            File::open(folder)?.sync_all()?;
            Ok(archive)
        };
        // The mark goes first, and by a call that needs no descriptor.
        fill().inspect_err(|_| drop((fs::remove_file(path.join(WHOLE)), remove(&path))))
    }

    /// Removes the generations in `folder`, but for the one to `keep`.
    pub(super) fn sweep(folder: &Path, keep: Option<u64>) -> io::Result<()> {
        let others = generations(folder)?.into_iter();
        others
            .filter(|generation| Some(*generation) != keep)
            .try_for_each(|generation| remove(&path_of(folder, generation)))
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

    fn at(folder: &Path, generation: u64) -> Result<Self, StoreError> {
        let path = path_of(folder, generation);
        // Files take the attribute from the folder that they are made in.
        let top = File::open(&path)?;
        let _where_supported =
            ioctl_getflags(&top).and_then(|flags| ioctl_setflags(&top, flags | IFlags::SYNC));
        let db = open_sled(folder, &path)?;
        let file = File::open(path.join("db"))?;
        Ok(Self {
            db,
            file,
            generation,
        })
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

pub(super) fn open_sled(folder: &Path, path: &Path) -> Result<sled::Db, StoreError> {
    let config = sled::Config::new()
        .path(path)
        .cache_capacity(PAGE_CACHE_BYTES)
        .flush_every_ms(None);
    prepare_for_sled(path)?;
    // A database that was just closed lets go of its lock in the background.
    for _ in 0..1000 {
        match config.open() {
            // sled gives a held lock no error kind of its own.
            Err(sled::Error::Io(e)) if e.to_string().contains("acquire lock") => {
                std::thread::sleep(Duration::from_millis(5));
            }
            Err(sled::Error::Io(e)) if e.raw_os_error().is_some() => return Err(e.into()),
            opened => return opened.map_err(|error| StoreError::damaged(folder, error)),
        }
    }
    Err(StoreError::Locked(folder.into()))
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

/// sled panics on some of the files that it cannot read. Within `work`, that is an error.
pub(super) fn contained<T>(
    folder: &Path,
    work: impl FnOnce() -> Result<T, StoreError>,
) -> Result<T, StoreError> {
    thread_local!(static IS_CONTAINED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |details| {
            if !IS_CONTAINED.get() {
                report(details);
            }
        }));
    });
    IS_CONTAINED.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_CONTAINED.set(false);
    outcome.unwrap_or_else(|_| Err(StoreError::damaged(folder, "its records cannot be read")))
}

/// Removes a folder, if it is there.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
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

fn path_of(folder: &Path, generation: u64) -> PathBuf {
    folder.join(format!("{GENERATION_PREFIX}{generation}"))
}

fn generations(folder: &Path) -> io::Result<Vec<u64>> {
    let number = |name: &str| name.strip_prefix(GENERATION_PREFIX)?.parse::<u64>().ok();
    let mut found = Vec::new();
    for entry in fs::read_dir(folder)? {
        found.extend(entry?.file_name().to_str().and_then(number));
    }
    Ok(found)
}
