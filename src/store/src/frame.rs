//! The journal's format: each transaction is one frame, a line that holds a CRC and then JSON.
//!
//! Compact JSON contains no line break. So a frame can be found at any offset, among torn and
//! overwritten frames, and a user's text can never be mistaken for one.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

/// The store format of the first release. Its frames do not name their format.
pub(super) const OLDEST_FORMAT: u32 = 2;

/// Each record's new JSON, by its full key. `None` deletes it.
pub(super) type Writes = BTreeMap<String, Option<Bytes>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct FrameHeader {
    /// Transactions are numbered from 1, with no gaps.
    pub(super) serial: u64,
    /// The last transaction that was known to be on disk when this one was written.
    pub(super) synced: u64,
    /// The digest of all records after this transaction is applied.
    pub(super) digest: Digest,
}

/// A checksum of a set of records, which can be updated one record at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Digest {
    sum: u64,
    pub(super) bytes: u64,
    /// The format that the records are in. It is part of `sum`, so a Tessera that predates this
    /// field refuses migrated records even if the version file is lost or edited.
    #[serde(default = "oldest_format", skip_serializing_if = "is_oldest_format")]
    pub(super) format: u32,
}

pub(super) struct Frame {
    pub(super) header: FrameHeader,
    pub(super) writes: Writes,
}

impl FrameHeader {
    /// The header of frame 0, which starts the journal of an empty store.
    pub(super) fn first(format: u32) -> Self {
        Self {
            serial: 0,
            synced: 0,
            digest: Digest::empty(format),
        }
    }

    /// The header of a sync marker: a frame that only says that transaction `serial` is on disk.
    pub(super) fn sync_marker(serial: u64) -> Self {
        Self {
            serial,
            synced: serial,
            digest: Digest::empty(OLDEST_FORMAT),
        }
    }

    /// A transaction cannot be synced before it is written, so after frame 0 only a marker has
    /// equal numbers.
    pub(super) fn is_sync_marker(&self) -> bool {
        self.serial > 0 && self.serial == self.synced
    }
}

impl Digest {
    pub(super) fn empty(format: u32) -> Self {
        let sum = format.wrapping_sub(OLDEST_FORMAT).into();
        Self {
            sum,
            bytes: 0,
            format,
        }
    }

    pub(super) fn set_format(&mut self, format: u32) {
        let records = self.sum.wrapping_sub(Self::empty(self.format).sum);
        (self.sum, self.format) = (records.wrapping_add(Self::empty(format).sum), format);
    }

    pub(super) fn add(&mut self, key: &str, json: &[u8]) {
        self.fold(key, json, u64::wrapping_add);
    }

    pub(super) fn remove(&mut self, key: &str, json: &[u8]) {
        self.fold(key, json, u64::wrapping_sub);
    }

    fn fold(&mut self, key: &str, json: &[u8], with: fn(u64, u64) -> u64) {
        let mut crc = crc32fast::Hasher::new();
        crc.update(key.as_bytes());
        crc.update(json);
        self.sum = with(self.sum, crc.finalize().into());
        self.bytes = with(self.bytes, (key.len() + json.len()) as u64);
    }
}

/// Encodes a frame. The line has a break at each end, because the data before it may be torn.
pub(super) fn encode(header: FrameHeader, writes: &Writes) -> serde_json::Result<Vec<u8>> {
    const CRC: Range<usize> = 1..9;
    let mut line = b"\n00000000{\"stamp\":".to_vec();
    serde_json::to_writer(&mut line, &header)?;
    line.extend(b",\"writes\":[");
    for (index, (key, json)) in writes.iter().enumerate() {
        line.extend(if index == 0 { &b"["[..] } else { b",[" });
        serde_json::to_writer(&mut line, key)?;
        line.extend(b",[");
        line.extend(json.as_deref().unwrap_or_default());
        line.extend(b"]]");
    }
    line.extend(b"]}");
    let crc = format!("{:08x}", crc32fast::hash(&line[CRC.end..]));
    line[CRC].copy_from_slice(crc.as_bytes());
    line.push(b'\n');
    Ok(line)
}

/// Finds every intact frame in a journal file, with its byte range.
pub(super) fn find_all(file: &[u8]) -> impl Iterator<Item = (Range<u64>, Frame)> {
    let mut end = 0;
    file.split_inclusive(|byte| *byte == b'\n')
        .filter_map(move |line| {
            let start = end;
            end += line.len() as u64;
            Some((start..end, decode(line.strip_suffix(b"\n")?)?))
        })
}

fn decode(line: &[u8]) -> Option<Frame> {
    /// A write is a key and a list that holds the record's JSON. The list is empty for a deletion.
    #[derive(Deserialize)]
    struct Line<'a> {
        #[serde(rename = "stamp")]
        header: FrameHeader,
        #[serde(borrow)]
        writes: Vec<(Cow<'a, str>, Vec<&'a RawValue>)>,
    }

    let (crc, json) = line.split_at_checked(8)?;
    let crc = u32::from_str_radix(str::from_utf8(crc).ok()?, 16).ok()?;
    let json = Some(json).filter(|json| crc32fast::hash(json) == crc)?;
    let Line { header, writes } = serde_json::from_slice(json).ok()?;
    let owned = |json: &&RawValue| Bytes::copy_from_slice(json.get().as_bytes());
    let writes = writes
        .into_iter()
        .map(|(key, json)| (key.into_owned(), json.first().map(owned)));
    Some(Frame {
        header,
        writes: writes.collect(),
    })
}

fn oldest_format() -> u32 {
    OLDEST_FORMAT
}

fn is_oldest_format(format: &u32) -> bool {
    *format == OLDEST_FORMAT
}

#[cfg(test)]
mod tests {
    use super::*;

    const RELEASED: &str = r#"
3b98d990{"stamp":{"serial":7,"synced":6,"digest":{"sum":200410768,"bytes":13}},"writes":[["a/new",[{"b":10}]],["a/old",[]]]}
"#;

    #[test]
    fn a_frame_has_the_released_format() {
        let advice = "released journals hold this line: keep its names with #[serde(rename)], \
                      and give a new field a default that is not written";
        let (_, frame) = find_all(RELEASED.as_bytes()).next().expect(advice);
        let mut digest = Digest::empty(OLDEST_FORMAT);
        digest.add("a/new", br#"{"b":10}"#);
        assert_eq!(frame.header.digest, digest, "{advice}");
        let written = encode(frame.header, &frame.writes).unwrap();
        assert_eq!(str::from_utf8(&written), Ok(RELEASED), "{advice}");
    }
}
