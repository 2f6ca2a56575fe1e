//! The library's one error type.

use std::{fmt, path::Path};

use crate::support::text::plain;

/// A failure, with a message that names the cause and is safe to show on a terminal.
///
/// A refused patch is not an error: see [`Verdict`](crate::Verdict).
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What an [`Error`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A file, a declaration or a setting cannot be used as it is.
    Input,
    /// The config directory or the service's database cannot be used.
    Storage,
    /// Kafka cannot be reached, or refused a request.
    Broker,
    /// The operating system refused a thread or a socket, or the component has stopped.
    System,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// What the error is about.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let message = plain(&message.to_string()).into_owned();
        Self { kind, message }
    }

    pub(crate) fn input(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Input, message)
    }

    pub(crate) fn storage(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Storage, message)
    }

    #[cfg(feature = "listener")]
    pub(crate) fn broker(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Broker, message)
    }

    pub(crate) fn system(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::System, message)
    }

    /// Names the file or directory that the error is about.
    pub(crate) fn at(self, path: &Path) -> Self {
        Self::new(self.kind, format_args!("{}: {self}", path.display()))
    }
}
