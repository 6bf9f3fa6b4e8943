//! A driver's errors. Each names the step that failed, so that a node's `error` reads as a sentence.

use std::fmt::Display;
use std::io;

pub type Result<T> = std::result::Result<T, DriverError>;

/// Its text becomes the sliver's `error`, so it says what failed and, if known, how to fix it.
#[derive(Debug, thiserror::Error)]
pub enum DriverError {
    #[error("cannot {action}: {source}")]
    System { action: String, source: io::Error },
    #[error("{0}")]
    Unsupported(String),
    /// All of the call that could be done without that member has been done.
    #[error("the machine {member} is offline: {reason}")]
    MemberLost { member: String, reason: String },
    #[error("the cluster cannot be reached: {0}")]
    Unreachable(String),
    /// The storage refused a revert. The node may be started on the files of generation `kept`.
    #[error("cannot revert the node's files: {source}")]
    NotReverted { kept: u64, source: io::Error },
    /// The call was cut short by `halt`. Nothing is wrong with the node, and its next plan applies.
    #[error("the node was halted while it was starting")]
    Halted,
}

impl DriverError {
    /// Whether the call failed only because a machine could not be reached.
    pub fn is_unreachable(&self) -> bool {
        matches!(self, Self::MemberLost { .. } | Self::Unreachable(_))
    }

    pub(crate) fn saved_elsewhere(image: &str) -> Self {
        Self::Unsupported(format!(
            "the image {image:?} was saved under the other driver, and runs only there: save it \
             again from a node here"
        ))
    }

    pub(crate) fn never_ran() -> Self {
        let text = "the node has never run, so it has no files to save: start it first";
        Self::Unsupported(text.to_owned())
    }
}

pub trait Context<T> {
    /// `action` completes "cannot ...".
    fn doing(self, action: impl Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for std::result::Result<T, E> {
    fn doing(self, action: impl Display) -> Result<T> {
        self.map_err(|source| DriverError::System {
            action: action.to_string(),
            source: source.into(),
        })
    }
}

/// Turns "no such file" into `None`.
pub fn if_present<T>(
    result: std::result::Result<T, impl Into<io::Error>>,
) -> io::Result<Option<T>> {
    match result.map_err(Into::into) {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}
