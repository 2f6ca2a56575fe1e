//! When to send `request-config`, and when bootstrap is over.

use std::time::Duration;

use crate::{kafka::ReadPhase, support::timers};

const REPAIR_JITTER: Duration = Duration::from_secs(1);
/// A shared reply can pass a replica by, so one that waits for it asks again before its timeout.
const SHARED_REPLY_WAIT: Duration = Duration::from_secs(2);
/// How long past its timeout bootstrap waits for the topic's backlog.
const BACKLOG_GRACE: Duration = Duration::from_secs(5);
/// How long bootstrap waits for our service once upstream's API has answered.
const SERVICE_GRACE: Duration = Duration::from_secs(3);

/// How bootstrap ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Bootstrap {
    /// A reply came. Its values are applied where they are known to be later than the replica's
    /// own.
    Answered,
    /// None came in time, or the service could not send the config. The listener runs on its
    /// baseline and stored overrides, and keeps asking.
    TimedOut,
}

pub(super) struct RequestSchedule {
    /// When bootstrap stops waiting for a reply.
    deadline: Duration,
    has_reply: bool,
    /// Upstream's API has answered where our service is wanted.
    had_stale_reply: bool,
    bootstrap: Option<Bootstrap>,
    /// When the next request is due; `None` while no reply is wanted.
    next: Option<Duration>,
    /// When the last one went out.
    last: Option<Duration>,
    retry: Duration,
    random: fastrand::Rng,
}

impl RequestSchedule {
    pub fn new(now: Duration, timeout: Duration, seed: u64) -> Self {
        Self {
            deadline: now.saturating_add(timeout),
            has_reply: false,
            had_stale_reply: false,
            bootstrap: None,
            next: Some(now),
            last: None,
            retry: timers::FIRST_REQUEST_RETRY.get(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// How bootstrap has ended, once it has.
    pub fn bootstrap(&self) -> Option<Bootstrap> {
        self.bootstrap
    }

    pub fn wants_a_reply(&self) -> bool {
        self.next.is_some()
    }

    pub fn ask_now(&mut self, now: Duration) {
        self.next = Some(now);
        self.retry = timers::FIRST_REQUEST_RETRY.get();
    }

    /// Asks soon, but not in step with other replicas, nor again and again.
    pub fn ask_for_repair(&mut self, now: Duration) {
        let earliest = self
            .last
            .map_or(now, |last| now.max(last + timers::REPAIR_SPACING.get()));
        let at = earliest + REPAIR_JITTER.mul_f64(self.random.f64());
        self.next = Some(self.next.map_or(at, |next| next.min(at)));
    }

    pub fn on_reply(&mut self) {
        self.has_reply = true;
        self.next = None;
        self.retry = timers::FIRST_REQUEST_RETRY.get();
    }

    /// Upstream's API has answered where our service is wanted. If that is up, it is about to.
    pub fn on_stale_reply(&mut self, now: Duration) {
        self.had_stale_reply = true;
        self.stop_waiting(now + SERVICE_GRACE);
    }

    /// Makes bootstrap wait for a reply no longer than until `deadline`.
    pub fn stop_waiting(&mut self, deadline: Duration) {
        let deadline = self.deadline.min(deadline);
        if !self.has_reply && deadline < self.deadline {
            self.next = self
                .next
                .map(|next| next.min(deadline + timers::FIRST_REQUEST_RETRY.get()));
        }
        self.deadline = deadline;
    }

    pub fn is_due(&self, now: Duration) -> bool {
        self.next.is_some_and(|next| now >= next)
    }

    /// A request goes out now. Plans the next, in case it gets no reply.
    pub fn on_request(&mut self, now: Duration, is_shared: bool) {
        let from = if is_shared {
            now + SHARED_REPLY_WAIT
        } else if self.has_reply {
            now
        } else {
            now.max(self.deadline)
        };
        self.next = Some(from.saturating_add(self.retry.mul_f64(0.75 + self.random.f64() / 2.0)));
        self.last = Some(now);
        self.retry = (self.retry * 2).min(timers::LONGEST_REQUEST_RETRY.get());
    }

    /// Whether bootstrap has nothing left to wait for.
    pub fn may_end_bootstrap(&self, phase: ReadPhase, now: Duration) -> bool {
        self.has_waited_for_backlog(phase, now) && (self.has_reply || now >= self.deadline)
    }

    /// Bootstrap also waits for the backlog: a sender who sees "ready" must not be missed, and a
    /// worker should not start on values that the topic has long replaced.
    pub fn has_waited_for_backlog(&self, phase: ReadPhase, now: Duration) -> bool {
        matches!(phase, ReadPhase::CaughtUp | ReadPhase::Failing)
            || now >= self.deadline.saturating_add(BACKLOG_GRACE)
    }

    pub fn end_bootstrap_if_due(&mut self, phase: ReadPhase, now: Duration) {
        if self.bootstrap.is_none() && self.may_end_bootstrap(phase, now) {
            let had_reply = self.has_reply || self.had_stale_reply;
            self.bootstrap = Some(if had_reply {
                Bootstrap::Answered
            } else {
                Bootstrap::TimedOut
            });
        }
    }
}
