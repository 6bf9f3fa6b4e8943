//! Users' SSH public keys, and the files that they come in.
//!
//! A key that is given is checked in full, so that one which could never log in is refused at once.
//! A key that is stored gets only the first release's checks, so that every record still loads.

mod blob;
mod error;
mod file;
mod pem;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};

pub use self::error::{KeyError, Problem};

/// The most bytes in one key with its comment.
const MAX_KEY: usize = 16 * 1024;
/// The most bytes in a file of keys.
pub const MAX_KEY_FILE: usize = 1 << 20;

/// A public key as one line of `authorized_keys`, without options.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct SshKey(String);

/// Reads the keys of all the accounts in one call on a slice.
///
/// Clients send all that their own authority holds for every member of a slice, and the caller
/// cannot correct another member's key. So a key that cannot log in is left out, unless that would
/// leave the whole call without a key.
#[derive(Default)]
pub struct CallKeys {
    has_usable: bool,
    first_left_out: Option<KeyError>,
}

/// Reads the keys to enrol from the text of key files. Every key must be able to log in.
pub fn read(files: &[impl AsRef<str>]) -> Result<Vec<SshKey>, KeyError> {
    let entries = files.iter().flat_map(|text| file::entries(text.as_ref()));
    entries.collect::<Result<_, _>>().map(distinct)
}

/// Those of a user's stored keys that can log in. Only these are given to clients, which send them
/// back in later calls. Of two keys that were stored as one line, the first can log in.
pub fn usable(stored: &[SshKey]) -> Vec<SshKey> {
    let check = |key: &SshKey| {
        let without_comment = |_| SshKey::new(&key.blob(), "");
        let checked = SshKey::new(&key.blob(), key.comment());
        checked.or_else(without_comment).ok()
    };
    stored.iter().filter_map(check).collect()
}

impl CallKeys {
    /// Reads one account's keys, and returns those that can log in.
    pub fn read(&mut self, files: &[impl AsRef<str>]) -> Result<Vec<SshKey>, KeyError> {
        let mut keys = Vec::new();
        for text in files {
            let mut is_cut_short = false;
            for entry in file::entries(text.as_ref()) {
                match entry {
                    Ok(key) => keys.push(key),
                    Err(error) if error.problem.may_be_stored() => {
                        is_cut_short = error.problem == Problem::CutShort;
                        self.first_left_out.get_or_insert(error);
                    }
                    // This line is the rest of a key that has a line break in it.
                    Err(error) if is_cut_short && error.problem == Problem::NotAKey => {}
                    Err(error) => return Err(error),
                }
            }
        }
        self.has_usable |= !keys.is_empty();
        Ok(distinct(keys))
    }

    /// Refuses the call if it has keys and none of them can log in.
    pub fn finish(self) -> Result<(), KeyError> {
        match self.first_left_out {
            Some(error) if !self.has_usable => Err(error),
            _ => Ok(()),
        }
    }
}

impl SshKey {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The key in SSH's wire encoding, which is the same whatever its comment.
    pub fn blob(&self) -> Vec<u8> {
        let encoded = self.0.split(' ').nth(1).unwrap_or_default();
        STANDARD.decode(encoded).unwrap_or_default()
    }

    pub fn comment(&self) -> &str {
        self.0.splitn(3, ' ').nth(2).unwrap_or_default()
    }

    fn new(blob: &[u8], comment: &str) -> Result<Self, Problem> {
        let (kind, encoded) = (blob::check(blob)?, STANDARD.encode(blob));
        if words(comment).any(file::is_encoded_key) {
            return Err(Problem::Joined);
        }
        let line = Vec::from_iter([kind, &encoded].into_iter().chain(words(comment))).join(" ");
        if line.len() > MAX_KEY {
            return Err(Problem::KeyTooLong);
        }
        Ok(Self(line))
    }
}

/// Reads one line, as OpenSSH writes it.
impl FromStr for SshKey {
    type Err = Problem;

    fn from_str(line: &str) -> Result<Self, Problem> {
        file::openssh_line(line)
    }
}

/// Reads a stored key, which needs only to start with the type that its line names.
impl TryFrom<String> for SshKey {
    type Error = Problem;

    fn try_from(line: String) -> Result<Self, Problem> {
        let key = Self(Vec::from_iter(words(&line)).join(" "));
        let names_its_type =
            blob::kind(&key.blob()).is_some_and(|it| words(&line).next() == Some(it));
        if names_its_type && key.0.len() <= MAX_KEY {
            return Ok(key);
        }
        line.parse()
    }
}

fn distinct(mut keys: Vec<SshKey>) -> Vec<SshKey> {
    let mut seen = HashSet::new();
    keys.retain(|key| seen.insert(key.blob()));
    keys
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c.is_whitespace() || c.is_control())
        .filter(|word| !word.is_empty())
}
