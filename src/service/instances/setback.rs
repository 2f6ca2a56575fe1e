//! What can keep an instance from following the state topic, or from leading.

use std::path::Path;

use crate::support::error::{Error, ErrorKind};

pub(super) enum Setback {
    /// The topic cannot be reached for now.
    Topic(String),
    /// The broker refuses the topic or the group.
    Refused(String),
    /// The broker refuses transactions.
    ClaimRefused(String),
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
    pub fn unrelated(data: &Path, topic: &str) -> Self {
        Self::Fatal(Error::storage(format_args!(
            "{} and the topic {topic} hold the states of two different services, and neither was \
             changed. To go on with the topic's, start with an empty --data. To go on with this \
             one, stop the other instances and delete the topic",
            data.display()
        )))
    }
}

impl From<rusqlite::Error> for Setback {
    fn from(cause: rusqlite::Error) -> Self {
        Self::Database(cause)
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
