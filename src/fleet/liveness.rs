//! Whether a process that sends heartbeats is alive, judged so that no difference between clocks,
//! and no step of one, can make it seem gone.

use std::time::Duration;

use crate::{
    support::{
        clock::{Now, span},
        timers,
    },
    wire::Record,
};

/// A process is gone after missing this many heartbeats.
const MISSED_HEARTBEATS: u32 = 3;
/// How long a replica that is gone is still listed, and one of upstream's after its last ack.
pub(super) const REMEMBERED: Duration = Duration::from_secs(600);
/// A record that is dated further ahead than this comes from a clock that says nothing of its age.
const SAME_CLOCK: Duration = Duration::from_secs(2);
/// An observer that was away for longer, as when it was paused, has not been watching.
const LONGEST_TICK: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Liveness {
    Live,
    /// Its last heartbeat is from the backlog, and only its own clock says how old that is.
    Unknown,
    Gone,
}

/// The topic in which a record was read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    ConfigTopic,
    FleetTopic,
}

/// One for each topic. Two backlogs are read at their own pace, so the time that has passed in one
/// says nothing of who was silent in the other.
#[derive(Clone)]
pub(super) struct Clocks {
    pub config: TopicClock,
    pub fleet: TopicClock,
}

impl Default for Clocks {
    fn default() -> Self {
        Self {
            config: TopicClock::of(Source::ConfigTopic),
            fleet: TopicClock::of(Source::FleetTopic),
        }
    }
}

impl Clocks {
    pub fn of(&self, source: Source) -> &TopicClock {
        match source {
            Source::ConfigTopic => &self.config,
            Source::FleetTopic => &self.fleet,
        }
    }

    /// Takes in a heartbeat, whose sender's last one was `previous`.
    pub fn hear(
        &mut self,
        (record, source): (&Record, Source),
        period: Duration,
        previous: Option<&Heartbeat>,
        now: Now,
    ) -> Heartbeat {
        let clock = match source {
            Source::ConfigTopic => &mut self.config,
            Source::FleetTopic => &mut self.fleet,
        };
        let previous = previous.filter(|previous| previous.source == source);
        clock.hear(record, period, previous, now)
    }

    /// Makes a heartbeat count as if it had just come.
    pub fn renew(&self, heartbeat: &mut Heartbeat, seen_ms: i64) {
        *heartbeat = self
            .of(heartbeat.source)
            .assume_heard(heartbeat.period, seen_ms);
    }

    pub fn liveness(&self, heartbeat: &Heartbeat) -> Liveness {
        self.of(heartbeat.source).liveness(heartbeat)
    }

    /// Whether a process that is gone has been so for too long to be worth listing.
    pub fn is_long_ago(&self, heartbeat: &Heartbeat) -> bool {
        self.of(heartbeat.source).is_long_ago(heartbeat)
    }
}

/// Time that is known to have passed on a topic. It runs while the observer watches the end of
/// the topic, and in the backlog by the steps between one sender's heartbeats.
#[derive(Clone)]
pub(super) struct TopicClock {
    source: Source,
    time: Duration,
    /// The part of that which was spent watching.
    watched: Duration,
    /// The steady time of the last tick, while the observer is watching.
    last_tick: Option<Duration>,
}

impl TopicClock {
    fn of(source: Source) -> Self {
        Self {
            source,
            time: Duration::ZERO,
            watched: Duration::ZERO,
            last_tick: None,
        }
    }

    pub fn time(&self) -> Duration {
        self.time
    }

    pub fn start(&mut self, now: Now) {
        self.last_tick = Some(now.steady);
    }

    pub fn stop(&mut self) {
        self.last_tick = None;
    }

    pub fn is_running(&self) -> bool {
        self.last_tick.is_some()
    }

    pub fn tick(&mut self, now: Now) {
        if let Some(last_tick) = &mut self.last_tick {
            let step = now.steady.saturating_sub(*last_tick).min(LONGEST_TICK);
            *last_tick = now.steady;
            self.time += step;
            self.watched += step;
        }
    }

    fn hear(
        &mut self,
        record: &Record,
        period: Duration,
        previous: Option<&Heartbeat>,
        now: Now,
    ) -> Heartbeat {
        let mut heartbeat = Heartbeat {
            sent_ms: record.time_ms,
            ..self.assume_heard(period, record.seen_ms(now.wall_ms))
        };
        if !record.backlog {
            return heartbeat;
        }
        if let Some(previous) = previous
            && let (Some(from_ms), Some(to_ms)) = (previous.sent_ms, record.time_ms)
        {
            // More than one period may be a step of the sender's clock.
            let step = span(from_ms, to_ms)
                .min(previous.period)
                .min(timers::SLOWEST_HEARTBEAT.get());
            self.time = self.time.max(previous.at + step);
        }
        let plausible_ms = record
            .time_ms
            .filter(|sent_ms| span(now.wall_ms, *sent_ms) <= SAME_CLOCK);
        heartbeat.at = self.time;
        heartbeat.claimed_age = plausible_ms.map(|sent_ms| now.age_of(sent_ms));
        heartbeat
    }

    /// A heartbeat as if it had just come.
    pub fn assume_heard(&self, period: Duration, seen_ms: i64) -> Heartbeat {
        let claimed_age = Some(Duration::ZERO);
        Heartbeat {
            source: self.source,
            period,
            at: self.time,
            watched: self.watched,
            sent_ms: None,
            claimed_age,
            seen_ms,
        }
    }

    fn liveness(&self, heartbeat: &Heartbeat) -> Liveness {
        let limit = heartbeat
            .period
            .saturating_mul(MISSED_HEARTBEATS)
            .min(REMEMBERED);
        if self.time - heartbeat.at >= limit {
            Liveness::Gone
        } else if self.claimed_age(heartbeat).is_some_and(|age| age < limit) {
            Liveness::Live
        } else {
            Liveness::Unknown
        }
    }

    fn is_long_ago(&self, heartbeat: &Heartbeat) -> bool {
        (self.time - heartbeat.at).max(self.claimed_age(heartbeat).unwrap_or_default())
            >= REMEMBERED
    }

    fn claimed_age(&self, heartbeat: &Heartbeat) -> Option<Duration> {
        Some(
            heartbeat
                .claimed_age?
                .saturating_add(self.watched - heartbeat.watched),
        )
    }
}

/// The last sign of life of one process.
#[derive(Clone)]
pub(super) struct Heartbeat {
    pub source: Source,
    /// The next comes within this time.
    pub period: Duration,
    /// The topic's time when it was read, and the part of that which was watched.
    at: Duration,
    watched: Duration,
    sent_ms: Option<i64>,
    /// How old it was when it was read, if its sender's clock and ours agree.
    claimed_age: Option<Duration>,
    /// For people to read.
    pub seen_ms: i64,
}
