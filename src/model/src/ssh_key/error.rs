//! Why a key is refused. No message quotes the key, which may be a private one given by mistake.

use super::blob::RSA_BITS;
use super::{MAX_KEY, MAX_KEY_FILE};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{} {problem}", line.map_or("the text".to_owned(), |number| format!("line {number}")))]
pub struct KeyError {
    /// The line on which the key starts, if the text has more than one.
    pub line: Option<usize>,
    pub problem: Problem,
}

/// Each message continues a sentence whose subject is a line or a text.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("is empty, or has only comments: give a .pub file with an SSH public key in it")]
    Empty,
    #[error(
        "is not a public key for SSH: give one line of a .pub file, as `ssh-ed25519 AAAA...`, or the whole file"
    )]
    NotAKey,
    #[error(
        "is a private key, which must stay secret: give its .pub file, or what `ssh-keygen -y -f FILE` or `puttygen -L FILE` prints"
    )]
    Private,
    #[error(
        "is a certificate, which cannot log in here: give an SSH public key, such as id_ed25519.pub"
    )]
    Certificate,
    #[error(
        "has an SSH key that is cut short: copy the whole key again, with no space or line break in it"
    )]
    CutShort,
    #[error("has an SSH key that is damaged: copy it again from its .pub file")]
    Damaged,
    #[error("has two SSH keys joined together: put each on a line of its own")]
    Joined,
    #[error(
        "has {0:?} before its SSH key, and options and host names there would be ignored: remove all that comes before the key's type"
    )]
    Options(String),
    #[error(
        "has an SSH key of type {0}, which cannot log in here: make another with `ssh-keygen -t ed25519`"
    )]
    UnsupportedType(String),
    #[error(
        "has an RSA key of {0} bits, and only those of {min} to {max} can log in: make another with `ssh-keygen -t ed25519`",
        min = RSA_BITS.start(),
        max = RSA_BITS.end()
    )]
    RsaSize(usize),
    #[error("has an SSH key of more than {} KiB: shorten its comment", MAX_KEY >> 10)]
    KeyTooLong,
    #[error("is longer than {} MiB: give a file of SSH public keys", MAX_KEY_FILE >> 20)]
    FileTooLong,
}

impl Problem {
    /// Whether the text looks enough like a public key that another authority may have stored it.
    pub(super) fn may_be_stored(&self) -> bool {
        match self {
            Self::Certificate
            | Self::CutShort
            | Self::Damaged
            | Self::Joined
            | Self::UnsupportedType(_)
            | Self::RsaSize(_) => true,
            Self::Empty
            | Self::NotAKey
            | Self::Private
            | Self::Options(_)
            | Self::KeyTooLong
            | Self::FileTooLong => false,
        }
    }
}
