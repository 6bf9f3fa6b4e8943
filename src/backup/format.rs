//! The format of a backup: JSON Lines, which any tool can read and which does not depend on sled.
//!
//! ```text
//! {"tessera_backup":{"version":1,"store_format":2,"written_by":…,"created":…,"left_out":[…]}}
//! {"file":{"path":"keys/root.pem","base64":…}}
//! {"record":{"table":"user","key":…,"value":{…}}}
//! {"end":{"sha256":…}}                                of every byte before this line
//! ```

use std::io::{self, BufRead, Read, Write};
use std::path::{Component, Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::SubsecRound;
use openssl::sha::Sha256;
use serde::{Deserialize, Serialize};
use tessera_model::time::{Clock, SystemClock, Timestamp};
use tessera_store::{self as store, RawRecord};

use super::error::BackupError;

/// Raise this when an older Tessera would misread the lines.
const VERSION: u32 = 1;
/// This is far above the size of any record. It stops a file that is not a backup from being read
/// into memory whole.
const MAX_LINE: u64 = 256 << 20;

/// Later versions may add fields, but must keep these.
#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    version: u32,
    /// The store format that the records are in.
    pub(super) store_format: u32,
    written_by: String,
    pub(super) created: Timestamp,
    pub(super) left_out: Vec<String>,
}

pub(super) enum Entry {
    /// `path` is relative to the data folder, and stays inside it.
    File {
        path: PathBuf,
        contents: Vec<u8>,
    },
    Record(RawRecord),
}

pub(super) struct Writer<W> {
    to: W,
    digest: Sha256,
}

pub(super) struct Reader<R> {
    from: R,
    digest: Sha256,
    line: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
enum Line<R> {
    TesseraBackup(Header),
    File { path: PathBuf, base64: String },
    Record(R),
    End { sha256: String },
}

impl Header {
    pub(super) fn new(store_format: u32, left_out: Vec<String>) -> Self {
        Self {
            version: VERSION,
            store_format,
            written_by: env!("CARGO_PKG_VERSION").to_owned(),
            created: SystemClock.now().trunc_subsecs(0),
            left_out,
        }
    }
}

impl<W: Write> Writer<W> {
    pub(super) fn start(to: W, header: Header) -> io::Result<Self> {
        let digest = Sha256::new();
        let mut writer = Self { to, digest };
        writer.write(&Line::TesseraBackup(header))?;
        Ok(writer)
    }

    pub(super) fn add(&mut self, entry: &Entry) -> io::Result<()> {
        self.write(&match entry {
            Entry::File { path, contents } => Line::File {
                path: path.clone(),
                base64: BASE64_STANDARD.encode(contents),
            },
            Entry::Record(record) => Line::Record(record),
        })
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        let sha256 = hex(&self.digest);
        self.write(&Line::End { sha256 })?;
        self.to.flush()
    }

    fn write(&mut self, line: &Line<&RawRecord>) -> io::Result<()> {
        let mut text = serde_json::to_vec(line)?;
        text.push(b'\n');
        self.digest.update(&text);
        self.to.write_all(&text)
    }
}

impl<R: BufRead> Reader<R> {
    pub(super) fn start(from: R) -> Result<(Self, Header), BackupError> {
        let (digest, line) = (Sha256::new(), 0);
        let mut reader = Self { from, digest, line };
        let Ok(Line::TesseraBackup(header)) = reader.read() else {
            return Err(BackupError::NotABackup);
        };
        for (what, found, known) in [
            ("form", header.version, VERSION),
            ("store format", header.store_format, store::VERSION),
        ] {
            if found > known {
                return Err(BackupError::TooNew { what, found, known });
            }
        }
        Ok((reader, header))
    }

    /// Returns `None` at the end. Only then are the earlier entries known to be intact.
    pub(super) fn next_entry(&mut self) -> Result<Option<Entry>, BackupError> {
        match self.read()? {
            Line::Record(record) => Ok(Some(Entry::Record(record))),
            Line::File { path, base64 } if is_inside(&path) => {
                let contents = BASE64_STANDARD.decode(base64);
                let contents = contents.map_err(|error| self.damaged(error))?;
                Ok(Some(Entry::File { path, contents }))
            }
            Line::File { .. } => Err(self.damaged("a path leads out of the data folder")),
            Line::TesseraBackup(_) => Err(self.damaged("a second backup starts")),
            Line::End { sha256 } if sha256 != hex(&self.digest) => {
                Err(self
                    .damaged("the checksum shows that it was changed, if only in its line ends"))
            }
            Line::End { .. } if self.from.fill_buf().is_ok_and(<[u8]>::is_empty) => Ok(None),
            Line::End { .. } => Err(self.damaged("something follows its end")),
        }
    }

    fn read(&mut self) -> Result<Line<RawRecord>, BackupError> {
        let mut text = Vec::new();
        self.line += 1;
        let read = (&mut self.from).take(MAX_LINE).read_until(b'\n', &mut text);
        if read.map_err(|error| self.damaged(error))? == 0 {
            return Err(self.damaged("it is cut short"));
        }
        // The parser's own message could quote a key or a password's hash.
        let line = serde_json::from_slice(&text).map_err(|_| self.damaged("it cannot be read"))?;
        if !matches!(line, Line::End { .. }) {
            self.digest.update(&text);
        }
        Ok(line)
    }

    fn damaged(&self, problem: impl ToString) -> BackupError {
        BackupError::Damaged {
            line: self.line,
            problem: problem.to_string(),
        }
    }
}

/// Whether a path stays beneath the folder that it starts from.
pub(super) fn is_inside(path: &Path) -> bool {
    path.file_name().is_some()
        && path
            .components()
            .all(|it| matches!(it, Component::Normal(_)))
}

fn hex(digest: &Sha256) -> String {
    let bytes = digest.clone().finish();
    bytes.map(|byte| format!("{byte:02x}")).concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    const RELEASED: &str = r#"{"tessera_backup":{"version":1,"store_format":2,"written_by":"0.1.0","created":"2030-01-02T03:04:05Z","left_out":["logs"]}}
{"file":{"path":"keys/root.pem","base64":"a2V5"}}
{"record":{"table":"counter","key":"slice","value":{"name":"slice","last":1}}}
{"end":{"sha256":"e8a75cce33b60bf1ac876e1e2cb6300c19577a678d382ef6fc8e065f1ff43175"}}
"#;

    #[test]
    fn a_backup_has_the_released_format() {
        let advice = "released backups hold these lines: keep their names with #[serde(rename)], \
                      and give a new field a default that is not written";
        let (mut reader, header) = Reader::start(RELEASED.as_bytes()).expect(advice);
        let mut written = Vec::new();
        let mut writer = Writer::start(&mut written, header).unwrap();
        while let Some(entry) = reader.next_entry().expect(advice) {
            writer.add(&entry).unwrap();
        }
        writer.finish().unwrap();
        assert_eq!(str::from_utf8(&written), Ok(RELEASED), "{advice}");
    }
}
