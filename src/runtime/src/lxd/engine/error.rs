//! The ways in which a call to the engine fails, grouped by what the caller may conclude.

use std::io;

use tessera_http::SendError;

#[derive(Clone, Debug, thiserror::Error)]
pub enum EngineError {
    /// Nothing was sent, so nothing was done.
    #[error("the engine does not answer at {0}")]
    Unreachable(String),
    /// The call may or may not have taken effect, so the caller must read the state again.
    #[error("the engine's answer was lost: {0}")]
    Unknown(String),
    /// A failed operation has no HTTP status of its own, and is given 400.
    #[error("the engine says: {message}")]
    Refused { status: u16, message: String },
    #[error("the engine's answer is not that of LXD or Incus: {0}")]
    Malformed(String),
}

impl EngineError {
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused { status: 404, .. })
    }

    /// For most resources, LXD 5.0 reports a conflict only in its message, not with status 409.
    pub fn is_conflict(&self) -> bool {
        matches!(self, Self::Refused { status, message }
            if *status == 409 || message.contains("already exists"))
    }

    /// Another change, or its own shutdown, has locked the instance. The call had no effect.
    pub fn is_busy(&self) -> bool {
        self.message_contains("Instance is busy")
    }

    /// The call was not forwarded, because its cluster member has only just come back online.
    pub fn is_member_not_ready(&self) -> bool {
        self.message_contains("Missing event connection")
    }

    fn message_contains(&self, text: &str) -> bool {
        matches!(self, Self::Refused { message, .. } if message.contains(text))
    }

    pub(super) fn failed(message: String) -> Self {
        let status = 400;
        Self::Refused { status, message }
    }

    pub(super) fn unknown(cause: impl ToString) -> Self {
        Self::Unknown(cause.to_string())
    }

    pub(super) fn malformed(cause: impl ToString) -> Self {
        Self::Malformed(cause.to_string())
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
