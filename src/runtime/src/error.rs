//! Naming the step that failed, so that a node's `error` reads as a sentence.

use std::fmt::Display;
use std::io;

use crate::DriverError;

pub type Result<T> = std::result::Result<T, DriverError>;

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
