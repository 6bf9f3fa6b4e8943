//! Every reason for which an import fails.

use std::fmt::Display;
use std::io;
use std::path::PathBuf;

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
        "the registry refuses {0}: check the name, and for a private image set TESSERA_REGISTRY_LOGIN to USER:PASSWORD"
    )]
    Unauthorised(String),
    #[error("the registry answers {status} for {what}: check the image's name and tag")]
    Registry { what: String, status: u16 },
    #[error("the registry sends Tessera on to {0:?}, which is not an HTTPS address")]
    Insecure(String),
    #[error("mmdebstrap builds the image, and is not installed: `sudo apt install mmdebstrap`")]
    NoMmdebstrap,
    #[error("mmdebstrap failed: its messages above say why")]
    Mmdebstrap,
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
