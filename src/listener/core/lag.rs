//! Whether a replica may be behind its topic. While it may be, it holds back what it has read,
//! since a record that it has yet to read may replace that.
//!
//! | It may be behind after | It has caught up at |
//! |---|---|
//! | its start, and each time the reader finds its position again | the end of the backlog |
//! | a pause, as of a stopped process or in a slow handler | the end that the broker names when asked |
//! | a record of the service's that has taken much longer than usual | the same |
//!
//! An end that has taken long to reach is out of date, and is asked for again.

use std::{mem, time::Duration};

use super::service_delay::ServiceDelay;
use crate::{
    kafka::{Event, ReadPhase, ReadStatus},
    support::{clock::Now, timers},
    wire::Record,
};

/// Ten turns of the driver. A shorter delay goes unnoticed.
pub(crate) const NOTICEABLE: Duration = Duration::from_millis(500);
/// A replica that is paused again and again must still get to write.
const MOST_CHECKS: u32 = 3;

pub(super) struct Lag {
    /// When the last event or turn was.
    awake_at: Duration,
    behind: Option<Behind>,
    /// How often the end has been asked for since the replica last held nothing back.
    checks: u32,
    is_end_wanted: bool,
    service_delay: ServiceDelay,
}

struct Behind {
    /// No record that is unread, and not from the backlog, is older than this.
    since: Duration,
    /// When the wait began, or a record last came.
    heard_at: Duration,
    end: End,
}

#[derive(Clone, Copy)]
enum End {
    /// It is asked for only once there is something to hold back.
    NotAsked {
        noticed_at: Duration,
    },
    Asked {
        at: Duration,
    },
}

impl Behind {
    fn new(since: Duration, now: Duration) -> Self {
        Self {
            since,
            heard_at: now,
            end: End::NotAsked { noticed_at: now },
        }
    }
}

impl Lag {
    /// A replica that starts at the end of the topic is not behind.
    pub fn new(starts_at_end: bool, now: Duration) -> Self {
        Self {
            awake_at: now,
            behind: (!starts_at_end).then_some(Behind {
                end: End::Asked { at: now },
                ..Behind::new(now, now)
            }),
            checks: 0,
            is_end_wanted: false,
            service_delay: ServiceDelay::default(),
        }
    }

    /// `status` is as it was before the event.
    pub fn observe(&mut self, event: &Event, status: &ReadStatus, now: Now) {
        let was_awake_at = self.notice_pause(status.phase(), now.steady);
        match event {
            Event::Assigned(_) => {
                // A reader that is assigned again and again, and reads nothing, is not waited for.
                let heard_at = self.behind.as_ref().map(|behind| behind.heard_at);
                self.behind = Some(Behind {
                    since: was_awake_at,
                    heard_at: heard_at.unwrap_or(now.steady),
                    end: End::Asked { at: was_awake_at },
                });
            }
            Event::Record(record) => {
                self.notice_late_record(record, status, now);
                self.note_progress(now.steady);
            }
            Event::EarlierUpdate(_) => self.note_progress(now.steady),
            Event::CaughtUp => self.on_end(now.steady),
            Event::TopicError(error) if error.kind.needs_an_operator() => self.behind = None,
            Event::TopicError(_) | Event::Gap(..) | Event::Passed(_) => {}
        }
    }

    /// Gives the last time that the replica was awake before.
    fn notice_pause(&mut self, phase: ReadPhase, now: Duration) -> Duration {
        let was_awake_at = mem::replace(&mut self.awake_at, now);
        if now > was_awake_at + NOTICEABLE && phase != ReadPhase::Failing {
            let behind = self.behind.get_or_insert(Behind::new(was_awake_at, now));
            behind.heard_at = now;
            if let End::NotAsked { noticed_at } = &mut behind.end {
                *noticed_at = now;
            }
        }
        was_awake_at
    }

    /// The network or a broker can hold records up without any error.
    fn notice_late_record(&mut self, record: &Record, status: &ReadStatus, now: Now) {
        if let (Some(delay), Some(complete_at)) = (
            self.service_delay.of(record, now),
            status.last_caught_up_at(),
        ) && delay > NOTICEABLE
        {
            let since = now.steady.saturating_sub(delay).max(complete_at);
            self.behind.get_or_insert(Behind::new(since, now.steady));
        }
        self.service_delay
            .learn_from(record, self.behind.is_some(), now);
    }

    fn note_progress(&mut self, now: Duration) {
        if let Some(behind) = &mut self.behind {
            behind.heard_at = now;
        }
    }

    fn on_end(&mut self, now: Duration) {
        match self.behind.as_ref().map(|behind| behind.end) {
            Some(End::Asked { at }) if now > at + NOTICEABLE => {
                self.behind = Some(Behind::new(at, now));
            }
            Some(End::Asked { .. }) => self.behind = None,
            Some(End::NotAsked { .. }) | None => {}
        }
    }

    /// A guess at how long a record that is not from the backlog has waited to be read, if that
    /// can be long.
    pub fn wait_of(&self, record: &Record, sent_ms: i64, now: Now) -> Option<Duration> {
        let at_most = now.steady.saturating_sub(self.behind.as_ref()?.since);
        let by_clocks = self
            .service_delay
            .of(record, now)
            .unwrap_or(now.age_of(sent_ms));
        (!record.backlog && at_most > NOTICEABLE).then_some(by_clocks.min(at_most))
    }

    /// Whether this turn must hold back its news, if it has any.
    pub fn holds_back(&mut self, has_news: bool, phase: ReadPhase, now: Duration) -> bool {
        self.notice_pause(phase, now);
        let holds_back = self.seeks_end(has_news, now) && has_news;
        if !holds_back {
            self.checks = 0;
        }
        holds_back
    }

    fn seeks_end(&mut self, has_news: bool, now: Duration) -> bool {
        let Some(behind) = &mut self.behind else {
            return false;
        };
        match behind.end {
            End::Asked { .. } => now < behind.heard_at + timers::CATCH_UP_PATIENCE.get(),
            End::NotAsked { .. } if has_news && self.checks < MOST_CHECKS => {
                behind.end = End::Asked { at: now };
                self.checks += 1;
                self.is_end_wanted = true;
                true
            }
            End::NotAsked { noticed_at } => {
                // By then whatever has waited would have come.
                if has_news || now > noticed_at + 2 * NOTICEABLE {
                    self.behind = None;
                }
                false
            }
        }
    }

    /// Whether the reader is to ask for the topic's end, and say when it has come there.
    pub fn take_end_request(&mut self) -> bool {
        mem::take(&mut self.is_end_wanted)
    }

    /// Lets time pass as it does for a replica that keeps turning.
    #[cfg(all(test, feature = "cli"))]
    pub fn stay_awake_until(&mut self, now: Duration) {
        self.awake_at = now;
    }
}
