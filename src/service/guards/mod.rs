//! Guards: the operator's own metrics, which a trial must not break.

mod guard;
mod prometheus;
mod reader;

use std::time::Duration;

pub(super) use self::{
    guard::{Check, Guard},
    prometheus::{Prometheus, Samples},
    reader::GuardReader,
};

/// What a trial wants to know of one guard.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Question {
    pub about: GuardId,
    pub query: String,
    /// The query for the time before the trial, and that time.
    pub before: (String, Option<f64>),
    /// The query for the replicas that this stage has added, which must give some data.
    pub of_added: Option<String>,
    /// How often to ask.
    pub every: Duration,
}

/// One guard of one stage.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct GuardId {
    pub trial: u64,
    pub stage: usize,
    pub index: usize,
}

pub(super) struct Answer {
    pub about: GuardId,
    /// On the steady clock.
    pub asked_at: Duration,
    /// Now, and before the trial. Or why there are none.
    pub samples: Result<(Samples, Samples), String>,
}
