//! Why the service turns a request down.

use std::fmt::Display;

use axum::http::StatusCode;
use rusqlite::ErrorCode;
use serde_json::{Value, json};

use super::{state_topic::CommitError, store::LONGEST_READ};
use crate::support::error::{Error, ErrorKind};

#[derive(Debug)]
pub(super) struct ApiError {
    pub status: StatusCode,
    /// An object with the cause in its field `error`.
    pub body: Value,
    /// The request has had no effect, and may be sent again in a moment.
    pub is_busy: bool,
}

pub(super) type ApiResult<T> = Result<T, ApiError>;

impl ApiError {
    pub fn new(status: StatusCode, cause: impl Display) -> Self {
        Self {
            status,
            body: json!({"error": cause.to_string()}),
            is_busy: false,
        }
    }

    pub fn bad_request(cause: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    pub fn forbidden(cause: impl Display) -> Self {
        Self::new(StatusCode::FORBIDDEN, cause)
    }

    pub fn not_found(cause: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, cause)
    }

    pub fn conflict(cause: impl Display) -> Self {
        Self::new(StatusCode::CONFLICT, cause)
    }

    pub fn unavailable(cause: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }

    /// For a request that a limit has kept out.
    pub fn busy(cause: impl Display) -> Self {
        Self {
            is_busy: true,
            ..Self::unavailable(format_args!("nothing was done, because {cause}; try again"))
        }
    }

    pub fn cause(&self) -> &str {
        self.body["error"].as_str().unwrap_or_default()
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
            CommitError::Database(cause) => cause.into(),
            CommitError::Topic(cause) => Self::unavailable(format_args!(
                "Kafka did not confirm this, though it may have taken effect: {cause}"
            )),
        }
    }
}
