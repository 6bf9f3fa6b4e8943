//! The journal: where a transaction is written, and synced, before anyone is told of it.
//!
//! It is two files that take turns. Both are filled with zeros beforehand, so a sync has no
//! metadata to commit, and a full disk still takes the deletions that would free it. One is
//! overwritten only when all that it holds has settled in the archive.
//!
//! A frame that cannot be read was either torn by a crash, or damaged after it was acknowledged.
//! What follows it tells which: each frame names the last that was synced, and each sync leaves a
//! receipt where the next frame will go.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use super::StoreError;
use super::frame::{self, Digest, Frame, Stamp, Writes};

/// The first is made last, and so says that the journal exists.
pub(super) const FILES: [&str; 2] = ["journal-a", "journal-b"];
const HEADER: &[u8] = b"Tessera's journal\n";
/// The header has a block to itself, which is never written again.
const BLOCK: u64 = 4096;
const FILE_BYTES: u64 = 512 << 10;

pub(super) struct Journal {
    current: Arc<File>,
    spare: Arc<File>,
    /// Where the next frame goes.
    offset: u64,
    /// No frame in the spare file is later than this.
    spare_until: u64,
    pub(super) last: Stamp,
    synced: u64,
    /// The archive holds, for good, all up to this.
    pub(super) settled: u64,
    unsynced: Vec<Entry>,
}

/// A journal as a crash may have left it.
pub(super) struct Unmended {
    journal: Journal,
    /// What must be written, and where, before it takes more frames.
    patches: Vec<(Arc<File>, u64, Vec<u8>)>,
}

/// A frame in its place.
#[derive(Clone)]
pub(super) struct Entry {
    pub(super) serial: u64,
    file: Arc<File>,
    offset: u64,
    line: Arc<[u8]>,
}

impl Journal {
    /// Starts the journal of an empty archive.
    pub(super) fn create(folder: &Path) -> io::Result<()> {
        let first = frame::encode(Stamp::default(), &Writes::new())?;
        for (name, frames) in FILES.into_iter().zip([first, Vec::new()]).rev() {
            let mut contents = HEADER.to_vec();
            contents.resize(BLOCK as usize, 0);
            contents.extend(frames);
            contents.resize(FILE_BYTES as usize, 0);
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(&contents)?;
            file.as_file().sync_all()?;
            file.persist(folder.join(name))?;
            File::open(folder)?.sync_all()?;
        }
        Ok(())
    }

    /// Also gives what the frames still on file wrote, which the archive may or may not have.
    pub(super) fn open(folder: &Path) -> Result<(Unmended, Writes), StoreError> {
        let (mut files, mut found, mut synced) = (Vec::new(), BTreeMap::new(), 0);
        for name in FILES {
            let (file, contents) = read(folder, name)?;
            for (place, frame) in frame::find_all(&contents) {
                synced = synced.max(frame.stamp.synced);
                if !frame.stamp.is_receipt() {
                    found.insert(frame.stamp.serial, (files.len(), place, frame));
                }
            }
            files.push((file, contents));
        }

        // Past the first gap after the last frame known to be synced, nothing was acknowledged.
        let unbroken =
            (synced.saturating_add(1)..u64::MAX).take_while(|serial| found.contains_key(serial));
        let last = unbroken.last().unwrap_or(synced);
        let torn = found.split_off(&last.saturating_add(1));
        let Some((index, place, Frame { stamp, .. })) = found.get(&last) else {
            return Err(StoreError::damaged(folder, "its journal has lost changes"));
        };
        let mut patches = Vec::new();
        for (index, place, _) in torn.values() {
            patches.push((Arc::clone(&files[*index].0), place.start, b"-".to_vec()));
        }
        // These may never have been synced. If a sync failed, the kernel takes them for clean.
        for (index, place, _) in found.range(synced.saturating_add(1)..).map(|(_, it)| it) {
            let (file, contents) = &files[*index];
            let line = contents[place.start as usize..place.end as usize].to_vec();
            patches.push((Arc::clone(file), place.start, line));
        }

        let journal = Self {
            current: Arc::clone(&files[*index].0),
            spare: Arc::clone(&files[1 - index].0),
            offset: place.end,
            spare_until: last,
            last: *stamp,
            synced,
            settled: 0,
            unsynced: Vec::new(),
        };
        let mut writes = Writes::new();
        for (.., frame) in (0..=last).rev().map_while(|serial| found.remove(&serial)) {
            for (key, json) in frame.writes {
                writes.entry(key).or_insert(json);
            }
        }
        Ok((Unmended { journal, patches }, writes))
    }

    /// Writes a transaction and gives its serial. If that fails, the journal is as it was.
    pub(super) fn append(&mut self, writes: &Writes, digest: Digest) -> io::Result<u64> {
        let stamp = Stamp {
            serial: self.last.serial + 1,
            synced: self.synced,
            digest,
        };
        let line: Arc<[u8]> = frame::encode(stamp, writes)?.into();
        let is_full = self.offset > BLOCK && self.offset + line.len() as u64 > FILE_BYTES;
        let is_turning = is_full && self.spare_until <= self.settled;
        let (file, offset) = match is_turning {
            true => (&self.spare, BLOCK),
            false => (&self.current, self.offset),
        };
        if is_turning && file.metadata()?.len() > FILE_BYTES {
            file.set_len(FILE_BYTES)?;
        }
        let entry = Entry {
            serial: stamp.serial,
            file: Arc::clone(file),
            offset,
            line,
        };
        entry.write()?;

        if is_turning {
            std::mem::swap(&mut self.current, &mut self.spare);
            self.spare_until = self.last.serial;
        }
        self.offset = offset + entry.line.len() as u64;
        self.last = stamp;
        self.unsynced.push(entry);
        Ok(stamp.serial)
    }

    /// Whether the current file is half full while the spare one cannot take over.
    pub(super) fn is_crowded(&self) -> bool {
        self.offset > FILE_BYTES / 2 && self.spare_until > self.settled
    }

    /// How far the current file has outgrown its room.
    pub(super) fn overflow(&self) -> u64 {
        self.offset.saturating_sub(FILE_BYTES)
    }

    pub(super) fn unsynced(&self) -> &[Entry] {
        &self.unsynced
    }

    pub(super) fn note_synced(&mut self, serial: u64) {
        self.synced = serial;
        self.unsynced.retain(|entry| entry.serial > serial);
        // Nothing is lost with a receipt, so it is not synced, and need not even be written.
        if let Ok(receipt) = frame::encode(Stamp::receipt(serial), &Writes::new()) {
            drop(self.current.write_all_at(&receipt, self.offset));
        }
    }
}

impl Unmended {
    pub(super) fn last(&self) -> Stamp {
        self.journal.last
    }

    /// Strikes out the frames that were dropped, and puts those that were kept on disk.
    pub(super) fn mend(self) -> io::Result<Journal> {
        let Self {
            mut journal,
            patches,
        } = self;
        for (file, offset, bytes) in patches {
            file.write_all_at(&bytes, offset)?;
        }
        journal.current.sync_data()?;
        journal.spare.sync_data()?;
        if journal.synced < journal.last.serial {
            journal.note_synced(journal.last.serial);
        }
        Ok(journal)
    }
}

impl Entry {
    pub(super) fn write(&self) -> io::Result<()> {
        self.file.write_all_at(&self.line, self.offset)
    }
}

/// Puts entries that have been written on disk for good.
pub(super) fn sync(entries: &[Entry]) -> io::Result<()> {
    let runs = entries.chunk_by(|one, next| Arc::ptr_eq(&one.file, &next.file));
    runs.filter_map(<[Entry]>::first)
        .try_for_each(|entry| entry.file.sync_data())
}

fn read(folder: &Path, name: &str) -> Result<(Arc<File>, Vec<u8>), StoreError> {
    let path = folder.join(name);
    let contents = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return Err(StoreError::damaged(folder, format!("{name} is missing")));
        }
        read => read?,
    };
    if !contents.starts_with(HEADER) || (contents.len() as u64) < FILE_BYTES {
        let detail = format!("{name} is cut short or overwritten");
        return Err(StoreError::damaged(folder, detail));
    }
    Ok((Arc::new(File::options().write(true).open(path)?), contents))
}
