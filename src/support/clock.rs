//! The time, as a value that can be handed to code which must not look at a clock.

use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Now {
    /// For time-outs: it never jumps.
    pub steady: Duration,
    /// Milliseconds after the Unix epoch, for what other machines wrote.
    pub wall_ms: i64,
}

impl Now {
    pub fn read() -> Self {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        Self {
            steady: START.elapsed(),
            wall_ms: wall_ms(),
        }
    }

    /// How long ago something happened at `wall_ms`; zero if that is in the future.
    pub fn age_of(self, wall_ms: i64) -> Duration {
        span(wall_ms, self.wall_ms)
    }
}

/// When a record was sent.
#[derive(Clone, Copy)]
pub(crate) struct SendTime {
    /// By its sender's clock.
    pub sent_ms: i64,
    /// How long ago that is.
    pub age: Duration,
    /// The record was read late, so its age rests on two clocks.
    pub is_guess: bool,
}

/// The time from one moment to another; zero if that is earlier.
pub(crate) fn span(from_ms: i64, to_ms: i64) -> Duration {
    Duration::from_millis(to_ms.saturating_sub(from_ms).try_into().unwrap_or(0))
}

pub(crate) fn wall_ms() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

pub(crate) fn millis(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}

/// ISO 8601 in UTC, with milliseconds.
pub(crate) fn iso(wall_ms: i64) -> String {
    format!(
        "{:.3}",
        jiff::Timestamp::from_millisecond(wall_ms).unwrap_or(jiff::Timestamp::MAX)
    )
}

pub(crate) fn parse_iso(text: &str) -> Option<i64> {
    text.parse::<jiff::Timestamp>()
        .ok()
        .map(|time| time.as_millisecond())
}
