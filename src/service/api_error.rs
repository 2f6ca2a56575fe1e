//! Why the service turns a request down.

use std::fmt::Display;

use axum::http::StatusCode;
use rusqlite::ErrorCode;

use super::{
    model::{ChangeResult, Code, Effect, Problem},
    state_topic::CommitError,
    store::LONGEST_READ,
};
use crate::{
    kafka::TopicError,
    support::{
        error::{Error, ErrorKind},
        text::quote,
    },
};

#[derive(Debug, Clone)]
pub(super) struct ApiError {
    pub status: StatusCode,
    pub code: Code,
    pub effect: Effect,
    pub message: String,
    /// Of an update that may yet appear in the history.
    pub reference: Option<String>,
    /// For a change that the ladder refuses.
    pub verdict: Option<Box<ChangeResult>>,
}

pub(super) type ApiResult<T> = Result<T, ApiError>;

impl ApiError {
    /// For a request that has had no effect.
    pub fn new(code: Code, cause: impl Display) -> Self {
        Self {
            status: code.status(),
            code,
            effect: Effect::None,
            message: cause.to_string(),
            reference: None,
            verdict: None,
        }
    }

    /// For one that may have had its effect.
    pub fn unknown(code: Code, cause: impl Display) -> Self {
        Self {
            effect: Effect::Unknown,
            ..Self::new(code, cause)
        }
    }

    pub fn bad_request(cause: impl Display) -> Self {
        Self::new(Code::BadRequest, cause)
    }

    pub fn forbidden(cause: impl Display) -> Self {
        Self::new(Code::Forbidden, cause)
    }

    pub fn not_found(cause: impl Display) -> Self {
        Self::new(Code::NotFound, cause)
    }

    pub fn conflict(cause: impl Display) -> Self {
        Self::new(Code::Conflict, cause)
    }

    pub fn unavailable(cause: impl Display) -> Self {
        Self::new(Code::Unavailable, cause)
    }

    pub fn no_workspace(name: &str) -> Self {
        Self::not_found(format_args!("there is no workspace {}", quote(name)))
    }

    pub fn disabled(name: &str) -> Self {
        let cause = format!("workspace {} is disabled", quote(name));
        Self::new(Code::WorkspaceDisabled, cause)
    }

    pub fn no_trial(id: &str) -> Self {
        Self::not_found(format_args!("there is no trial {}", quote(id)))
    }

    /// For a request that a limit has kept out.
    pub fn busy(cause: impl Display) -> Self {
        Self::new(
            Code::Busy,
            format_args!("nothing was done, because {cause}; try again"),
        )
    }

    pub fn invalid_change(verdict: ChangeResult) -> Self {
        let message = verdict.error.clone().unwrap_or_default();
        Self {
            verdict: Some(Box::new(verdict)),
            ..Self::new(Code::InvalidChange, message)
        }
    }

    /// For a write that the service could not send. The command line of earlier releases knows
    /// such an error by its first words.
    pub fn not_sent(self) -> Self {
        let is_told = !self.status.is_server_error() || self.message.starts_with("nothing was");
        if is_told || self.effect == Effect::Unknown {
            return self;
        }
        Self {
            message: format!("nothing was sent: {}", self.message),
            ..self
        }
    }

    pub fn into_problem(self) -> Problem {
        Problem {
            error: self.message,
            code: Some(self.code),
            effect: Some(self.effect),
            reference: self.reference,
        }
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        if error.kind() == ErrorKind::Input {
            Self::bad_request(error)
        } else {
            Self::unavailable(error)
        }
    }
}

impl From<TopicError> for ApiError {
    fn from(error: TopicError) -> Self {
        Self::unavailable(error)
    }
}

impl From<rusqlite::Error> for ApiError {
    fn from(error: rusqlite::Error) -> Self {
        if error.sqlite_error_code() == Some(ErrorCode::OperationInterrupted) {
            return Self::unavailable(format_args!(
                "the read was given up after {} s; ask for less at once",
                LONGEST_READ.as_secs()
            ));
        }
        Self::unavailable(format_args!("the service's database failed: {error}"))
    }
}

impl From<CommitError> for ApiError {
    fn from(error: CommitError) -> Self {
        match error {
            // The state topic gets a commit before the file does.
            CommitError::Database(cause) => Self {
                effect: Effect::Unknown,
                ..cause.into()
            },
            CommitError::Topic(cause) => Self::unknown(
                Code::Unconfirmed,
                format_args!(
                    "Kafka did not confirm this, though it may have taken effect: {cause}"
                ),
            ),
        }
    }
}
