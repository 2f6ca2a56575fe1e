//! How reading a topic is going, as the events so far tell it. No I/O and no clock.

use std::time::Duration;

use super::event::Event;
use crate::{kafka::context::TopicError, support::clock::Now};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum ReadPhase {
    #[default]
    Connecting,
    /// The backlog is being read, and may yet show a gap.
    Backlog,
    CaughtUp,
    /// The topic cannot be read, for any of the reasons in `TopicErrorKind`.
    Failing,
}

#[derive(Clone, Default)]
pub(crate) struct ReadStatus {
    phase: ReadPhase,
    error: Option<TopicError>,
    last_caught_up_at: Option<Duration>,
}

impl ReadStatus {
    pub fn observe(&mut self, event: &Event, now: Now) {
        match event {
            Event::Assigned(_) => self.phase = ReadPhase::Backlog,
            Event::Record(record) if !record.backlog => self.last_caught_up_at = Some(now.steady),
            Event::CaughtUp => {
                self.phase = ReadPhase::CaughtUp;
                self.error = None;
                self.last_caught_up_at = Some(now.steady);
            }
            Event::TopicError(error) => {
                self.phase = ReadPhase::Failing;
                self.error = Some(TopicError::clone(error));
            }
            Event::Record(_) | Event::Gap(..) | Event::EarlierUpdate(_) | Event::Passed(_) => {}
        }
    }

    #[cfg(all(test, feature = "cli"))]
    pub fn forget_catching_up(&mut self) {
        self.last_caught_up_at = None;
    }

    pub fn phase(&self) -> ReadPhase {
        self.phase
    }

    pub fn is_caught_up(&self) -> bool {
        self.phase == ReadPhase::CaughtUp
    }

    /// What went wrong, until the reader has caught up again.
    pub fn error(&self) -> Option<&TopicError> {
        self.error.as_ref()
    }

    /// The steady time at which this process last had all of the topic.
    pub fn last_caught_up_at(&self) -> Option<Duration> {
        self.last_caught_up_at
    }
}
