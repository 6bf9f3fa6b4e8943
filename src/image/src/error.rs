//! Every reason for which an import fails.

use std::fmt::{self, Display};
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use hyper::StatusCode;

pub type Result<T> = std::result::Result<T, ImportError>;

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("cannot {action}: {source}")]
    System { action: String, source: io::Error },
    #[error(
        "there is no file or folder {0:?}; an image in a registry is named in full, as in HOST/NAME:TAG"
    )]
    NoSuchSource(String),
    #[error(
        "it is not a tar archive, or is damaged or cut short ({0}): plain, gzip, xz and zstd ones can be read"
    )]
    Archive(io::Error),
    #[error(
        "the archive names {0:?}, which is outside it: make it again without `..` in its paths"
    )]
    Escape(PathBuf),
    #[error(
        "it unpacks to over {} MiB, and an image may take 64 GiB, or nine tenths of the free space: import a smaller one, or make room", .0 >> 20
    )]
    TooLarge(u64),
    #[error("it has over {0} files: import a smaller one")]
    TooManyFiles(usize),
    #[error(
        "it has no /bin/sh, which logins need: import a whole root file system, such as busybox's or Debian's"
    )]
    NoShell,
    #[error("the folder holds Tessera's own data folder: import a folder that does not")]
    HoldsLibrary,
    #[error("{what} is not as the OCI image format has it: {problem}")]
    Malformed { what: String, problem: String },
    #[error("{expected} is damaged, as its contents have the digest {found}: get the image again")]
    Digest { expected: String, found: String },
    #[error(
        "the image is for {offered}, and this machine needs {needed}: get one that is built for it"
    )]
    Platform { offered: String, needed: String },
    #[error("the archive holds {0} images: save one at a time")]
    SeveralImages(usize),
    #[error(
        "{0}: check the name, and for a private image set TESSERA_REGISTRY_LOGIN to USER:PASSWORD"
    )]
    Unauthorised(Box<Refusal>),
    #[error("{0}: check the image's name and tag")]
    NoSuchImage(Box<Refusal>),
    #[error(
        "{0}: it limits how often images are pulled, so try again later, or set TESSERA_REGISTRY_LOGIN to an account with a higher limit"
    )]
    RateLimited(Box<Refusal>),
    #[error("{0}: the fault is that server's, so try again later")]
    Unavailable(Box<Refusal>),
    #[error(
        "{0}: the registry redirects there, and only the registry is given a login, so if this is another registry, name it in the source"
    )]
    RedirectRefused(Box<Refusal>),
    #[error("{0}: tell the registry's operator")]
    Registry(Box<Refusal>),
    #[error("the registry sends Tessera on to {0:?}, which is not an HTTPS address")]
    Insecure(String),
    #[error(
        "mmdebstrap builds the image, and is not installed: `sudo apt install mmdebstrap debian-archive-keyring gpg`"
    )]
    NoMmdebstrap,
    #[error("mmdebstrap failed: its messages above say why")]
    Mmdebstrap,
    #[error(
        "mmdebstrap failed, and this machine lacks the keys that Debian's packages are checked with: `sudo apt install debian-archive-keyring gpg`"
    )]
    NoKeyring,
}

/// A response other than success, from a registry or from a server that it named.
#[derive(Debug)]
pub struct Refusal {
    pub origin: String,
    pub status: StatusCode,
    /// What was requested.
    pub what: String,
    /// The server's own explanation.
    pub message: Option<String>,
    pub retry_after: Option<Duration>,
}

impl Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let status = self.status.as_u16();
        write!(f, "{} answers {status} for {}", self.origin, self.what)?;
        if let Some(message) = &self.message {
            write!(f, " ({message:?})")?;
        }
        match self.retry_after.map(|wait| wait.as_secs()) {
            None | Some(0) => Ok(()),
            Some(seconds) => write!(f, ", and asks for a wait of {seconds} s"),
        }
    }
}

pub(super) trait Context<T> {
    /// `action` completes "cannot ...".
    fn doing(self, action: impl Display) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn doing(self, action: impl Display) -> Result<T> {
        self.map_err(|source| ImportError::System {
            action: action.to_string(),
            source,
        })
    }
}

pub(super) fn malformed(what: impl Display, problem: impl Display) -> ImportError {
    ImportError::Malformed {
        what: what.to_string(),
        problem: problem.to_string(),
    }
}
