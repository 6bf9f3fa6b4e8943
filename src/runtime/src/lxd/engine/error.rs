//! How a call to the engine fails, told apart by what the caller may conclude.

use std::io;

use tessera_http::SendError;

#[derive(Clone, Debug, thiserror::Error)]
pub enum EngineError {
    /// Nothing was sent, so nothing was done.
    #[error("the engine does not answer at {0}")]
    Unreachable(String),
    /// The call may or may not have had its effect: look again.
    #[error("the engine's answer was lost: {0}")]
    Unknown(String),
    /// An operation that failed has no status of its own, and is given 400.
    #[error("the engine says: {message}")]
    Refused { status: u16, message: String },
    #[error("the engine's answer is not that of LXD or Incus: {0}")]
    Garbled(String),
}

impl EngineError {
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused { status: 404, .. })
    }

    /// LXD 5.0 says so in words only, for most things.
    pub fn is_conflict(&self) -> bool {
        matches!(self, Self::Refused { status, message }
            if *status == 409 || message.contains("already exists"))
    }

    /// The instance is locked by another change, or by its own ending. Nothing was done.
    pub(super) fn is_busy(&self) -> bool {
        self.says("Instance is busy")
    }

    /// The call was not passed on, as its member has only just returned.
    pub(super) fn is_too_early(&self) -> bool {
        self.says("Missing event connection")
    }

    fn says(&self, words: &str) -> bool {
        matches!(self, Self::Refused { message, .. } if message.contains(words))
    }

    pub(super) fn failed(message: String) -> Self {
        let status = 400;
        Self::Refused { status, message }
    }

    pub(super) fn unknown(cause: impl ToString) -> Self {
        Self::Unknown(cause.to_string())
    }

    pub(super) fn garbled(cause: impl ToString) -> Self {
        Self::Garbled(cause.to_string())
    }
}

impl From<SendError> for EngineError {
    fn from(error: SendError) -> Self {
        match error {
            SendError::Unreachable(addresses) => Self::Unreachable(addresses),
            SendError::NoResponse(cause) => Self::Unknown(cause),
        }
    }
}

impl From<EngineError> for io::Error {
    fn from(error: EngineError) -> Self {
        Self::other(error)
    }
}
