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

/// Reads the keys to enrol from the text of key files. Every key must be able to log in.
pub fn read(files: &[impl AsRef<str>]) -> Result<Vec<SshKey>, KeyError> {
    entries(files).collect::<Result<_, _>>().map(distinct)
}

/// Reads one account's keys from a call on a slice.
///
/// Clients send all that their own authority has for a user. So a key of a type or size that the
/// gateway does not support is left out, as long as the account has another.
pub fn read_supported(files: &[impl AsRef<str>]) -> Result<Vec<SshKey>, KeyError> {
    let (mut keys, mut unsupported) = (Vec::new(), None);
    for entry in entries(files) {
        match entry {
            Ok(key) => keys.push(key),
            Err(error) if error.problem.is_unsupported() => unsupported = Some(error),
            Err(error) => return Err(error),
        }
    }
    match unsupported {
        Some(error) if keys.is_empty() => Err(error),
        _ => Ok(distinct(keys)),
    }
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

fn entries(files: &[impl AsRef<str>]) -> impl Iterator<Item = Result<SshKey, KeyError>> {
    files.iter().flat_map(|text| file::entries(text.as_ref()))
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
