//! What can keep an instance from following the state topic, or from leading.

use std::path::Path;

use crate::{
    kafka::{TopicError, TopicErrorKind},
    support::error::{Error, ErrorKind},
};

pub(super) enum Setback {
    /// The topic cannot be reached for now.
    Topic(String),
    /// The broker refuses the topic. This and the next two are certain, and will not pass.
    Refused(String),
    /// It lets the topic be read, and takes no records.
    WriteRefused(String),
    /// The broker refuses transactions.
    ClaimRefused(String),
    /// It has not answered a claim, and may yet.
    ClaimUnanswered(String),
    ClaimFailed(String),
    /// The topic must be read from its beginning.
    Lost,
    /// See [`Verdict::Incomplete`](crate::service::state_topic::Verdict::Incomplete).
    Incomplete,
    Database(rusqlite::Error),
    /// The service must stop.
    Fatal(Error),
}

impl Setback {
    /// Only an operator can say which of the two is to stay.
    pub fn conflict(data: &Path, topic: &str, finding: &str) -> Self {
        Self::Fatal(Error::storage(format_args!(
            "{} and the topic {topic} {finding}, and neither was changed. To go on with this \
             directory's, stop the other instances, and delete the topic and their --data. To \
             go on with the topic's, move this directory aside",
            data.display()
        )))
    }
}

impl From<rusqlite::Error> for Setback {
    fn from(cause: rusqlite::Error) -> Self {
        Self::Database(cause)
    }
}

impl From<TopicError> for Setback {
    fn from(error: TopicError) -> Self {
        match error.kind {
            TopicErrorKind::Refused => Self::Refused(error.message),
            _ => Self::Topic(error.message),
        }
    }
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::Input => Self::Fatal(error),
            _ => Self::Topic(error.to_string()),
        }
    }
}
