//! The journal, a write-ahead log: a transaction is written and synced here before it is
//! acknowledged.
//!
//! Two files are used in rotation. Both are filled with zeros in advance, so a sync has no metadata
//! to commit, and a full disk still accepts the deletions that would free it. A file is overwritten
//! only after a checkpoint has moved all of its changes to the base store.
//!
//! An unreadable frame was either torn by a crash or damaged after it was acknowledged. Later
//! frames show which: each names the last synced transaction, and each sync writes a marker where
//! the next frame will go.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use super::error::StoreError;
use super::frame::{self, Digest, Frame, FrameHeader, Writes};

/// The first file is created last, so its presence means that the journal is complete.
pub(super) const FILES: [&str; 2] = ["journal-a", "journal-b"];
const MAGIC: &[u8] = b"Tessera's journal\n";
/// The magic line has a block to itself, which is never written again.
const BLOCK: u64 = 4096;
const FILE_BYTES: u64 = 512 << 10;

pub(super) struct Journal {
    current: Arc<File>,
    spare: Arc<File>,
    /// Where the next frame goes.
    offset: u64,
    /// No frame in the spare file is later than this.
    spare_until: u64,
    pub(super) last: FrameHeader,
    synced: u64,
    /// The base store durably holds every transaction up to this one.
    pub(super) checkpointed: u64,
    unsynced: Vec<Entry>,
}

/// A journal that has been read, but not yet repaired after a possible crash.
pub(super) struct UnrecoveredLog {
    journal: Journal,
    /// The writes that must be made, each with its file and offset, before more frames are
    /// appended.
    patches: Vec<(Arc<File>, u64, Vec<u8>)>,
}

/// An encoded frame, with its file and offset.
#[derive(Clone)]
pub(super) struct Entry {
    pub(super) serial: u64,
    file: Arc<File>,
    offset: u64,
    line: Arc<[u8]>,
}

impl Journal {
    /// Creates the journal of an empty store.
    pub(super) fn create(folder: &Path, format: u32) -> io::Result<()> {
        let first = frame::encode(FrameHeader::first(format), &Writes::new())?;
        for (name, frames) in FILES.into_iter().zip([first, Vec::new()]).rev() {
            let mut contents = MAGIC.to_vec();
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

    /// Reads the journal. Also returns its frames' writes, which the base store may or may not
    /// have.
    pub(super) fn open(folder: &Path) -> Result<(UnrecoveredLog, Writes), StoreError> {
        let (mut files, mut found, mut synced) = (Vec::new(), BTreeMap::new(), 0);
        for name in FILES {
            let (file, contents) = read(folder, name)?;
            for (range, frame) in frame::find_all(&contents) {
                synced = synced.max(frame.header.synced);
                if !frame.header.is_sync_marker() {
                    found.insert(frame.header.serial, (files.len(), range, frame));
                }
            }
            files.push((file, contents));
        }

        // After the last synced frame, nothing beyond the first gap in the serials was
        // acknowledged.
        let contiguous =
            (synced.saturating_add(1)..u64::MAX).take_while(|serial| found.contains_key(serial));
        let last = contiguous.last().unwrap_or(synced);
        let torn = found.split_off(&last.saturating_add(1));
        let Some((index, range, Frame { header, .. })) = found.get(&last) else {
            return Err(StoreError::damaged(folder, "its journal has lost changes"));
        };
        let mut patches = Vec::new();
        for (index, range, _) in torn.values() {
            patches.push((Arc::clone(&files[*index].0), range.start, b"-".to_vec()));
        }
        // These frames may never have been synced. They are written again, because after a failed
        // sync the kernel treats their pages as clean.
        for (index, range, _) in found.range(synced.saturating_add(1)..).map(|(_, it)| it) {
            let (file, contents) = &files[*index];
            let line = contents[range.start as usize..range.end as usize].to_vec();
            patches.push((Arc::clone(file), range.start, line));
        }

        let journal = Self {
            current: Arc::clone(&files[*index].0),
            spare: Arc::clone(&files[1 - index].0),
            offset: range.end,
            spare_until: last,
            last: *header,
            synced,
            checkpointed: 0,
            unsynced: Vec::new(),
        };
        let mut writes = Writes::new();
        for (.., frame) in (0..=last).rev().map_while(|serial| found.remove(&serial)) {
            for (key, json) in frame.writes {
                writes.entry(key).or_insert(json);
            }
        }
        Ok((UnrecoveredLog { journal, patches }, writes))
    }

    /// Writes a transaction and returns its serial. If that fails, the journal is unchanged.
    pub(super) fn append(&mut self, writes: &Writes, digest: Digest) -> io::Result<u64> {
        let header = FrameHeader {
            serial: self.last.serial + 1,
            synced: self.synced,
            digest,
        };
        let line: Arc<[u8]> = frame::encode(header, writes)?.into();
        let is_full = self.offset > BLOCK && self.offset + line.len() as u64 > FILE_BYTES;
        let is_rotating = is_full && self.spare_until <= self.checkpointed;
        let (file, offset) = match is_rotating {
            true => (&self.spare, BLOCK),
            false => (&self.current, self.offset),
        };
        if is_rotating && file.metadata()?.len() > FILE_BYTES {
            file.set_len(FILE_BYTES)?;
        }
        let entry = Entry {
            serial: header.serial,
            file: Arc::clone(file),
            offset,
            line,
        };
        entry.write()?;

        if is_rotating {
            std::mem::swap(&mut self.current, &mut self.spare);
            self.spare_until = self.last.serial;
        }
        self.offset = offset + entry.line.len() as u64;
        self.last = header;
        self.unsynced.push(entry);
        Ok(header.serial)
    }

    /// Whether the current file is half full while the spare file still awaits a checkpoint.
    pub(super) fn needs_checkpoint(&self) -> bool {
        self.offset > FILE_BYTES / 2 && self.spare_until > self.checkpointed
    }

    /// How many bytes the current file has grown beyond its preallocated size.
    pub(super) fn overflow(&self) -> u64 {
        self.offset.saturating_sub(FILE_BYTES)
    }

    pub(super) fn unsynced(&self) -> &[Entry] {
        &self.unsynced
    }

    pub(super) fn mark_synced(&mut self, serial: u64) {
        self.synced = serial;
        self.unsynced.retain(|entry| entry.serial > serial);
        // Losing a marker loses no data, so it is not synced and a failed write is ignored.
        if let Ok(sync_marker) = frame::encode(FrameHeader::sync_marker(serial), &Writes::new()) {
            drop(self.current.write_all_at(&sync_marker, self.offset));
        }
    }
}

impl UnrecoveredLog {
    pub(super) fn last(&self) -> FrameHeader {
        self.journal.last
    }

    /// Invalidates the frames that were dropped, and syncs those that were kept.
    pub(super) fn recover(self) -> io::Result<Journal> {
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
            journal.mark_synced(journal.last.serial);
        }
        Ok(journal)
    }
}

impl Entry {
    pub(super) fn write(&self) -> io::Result<()> {
        self.file.write_all_at(&self.line, self.offset)
    }
}

/// Syncs the files that these entries were written to.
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
    if !contents.starts_with(MAGIC) || (contents.len() as u64) < FILE_BYTES {
        let detail = format!("{name} is cut short or overwritten");
        return Err(StoreError::damaged(folder, detail));
    }
    Ok((Arc::new(File::options().write(true).open(path)?), contents))
}
