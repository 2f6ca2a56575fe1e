//! When temporary overrides end. Each names its end by its sender's clock, which may be far from
//! ours, so a reader takes from it only how long it has to run, and counts that on its steady
//! clock.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use crate::{
    config::State,
    support::clock::{Now, SendTime, millis, span},
    validation::{Timed, Verdict},
};

/// An end is stored only if our clock differs from its sender's by more than this.
const SAME_CLOCK_MS: i64 = 1_000;
const FEW_TIMERS: usize = 1_000;

/// Clones are cheap.
#[derive(Clone, Default)]
pub(crate) struct Timers {
    /// For each end as its sender named it, the steady time at which it comes.
    deadlines: Arc<BTreeMap<i64, Duration>>,
    /// For the latest ends that updates have named: the whole time to live, counted from when each
    /// was read.
    limits: Arc<BTreeMap<i64, Duration>>,
    /// No deadline is before this.
    next: Option<Duration>,
    /// How many timers were in use when those of replaced overrides were last dropped.
    in_use: usize,
}

impl Timers {
    /// Timers for a state that was stored with these [`ends`](Self::ends).
    pub fn restore(state: &State, ends: &BTreeMap<i64, i64>, now: Now) -> Self {
        let mut timers = Self::default();
        for until in ends_in(state) {
            timers.start(until, Self::stored_left(until, ends, now), now);
        }
        timers
    }

    /// How long a temporary override that was stored with these [`ends`](Self::ends) has to run.
    pub fn stored_left(until: i64, ends: &BTreeMap<i64, i64>, now: Now) -> Duration {
        span(now.wall_ms, ends.get(&until).copied().unwrap_or(until))
    }

    /// The ends that come at another time by our clock than they say, each with that time.
    pub fn ends(&self, now: Now) -> BTreeMap<i64, i64> {
        Self::ends_of(self.time_left(now), now)
    }

    /// As [`ends`](Self::ends), for these ends, each with the time that is left.
    pub fn ends_of(
        time_left: impl Iterator<Item = (i64, Duration)>,
        now: Now,
    ) -> BTreeMap<i64, i64> {
        let by_our_clock =
            time_left.map(|(until, left)| (until, now.wall_ms.saturating_add(millis(left))));
        by_our_clock
            .filter(|(until, end_ms)| until.abs_diff(*end_ms) > SAME_CLOCK_MS as u64)
            .collect()
    }

    pub fn time_left(&self, now: Now) -> impl Iterator<Item = (i64, Duration)> {
        self.deadlines
            .iter()
            .map(move |(until, deadline)| (*until, deadline.saturating_sub(now.steady)))
    }

    pub fn start(&mut self, until: i64, left: Duration, now: Now) {
        let limit = self.limits.get(&until).copied().unwrap_or(Duration::MAX);
        let deadline = now.steady.saturating_add(left).min(limit);
        Arc::make_mut(&mut self.deadlines).insert(until, deadline);
        self.next = Some(self.next.map_or(deadline, |next| next.min(deadline)));
    }

    /// Starts those of an update that was sent at `sent_ms`, by its sender's clock, and `age` ago.
    /// Returns the first end that it names.
    pub fn start_all(
        &mut self,
        verdict: &Verdict,
        SendTime { sent_ms, age, .. }: SendTime,
        now: Now,
    ) -> Option<i64> {
        let mut first_end = None::<i64>;
        for op in &verdict.ops {
            if let Some(&Timed { until, .. }) = op.action.timed() {
                let mut left = span(sent_ms, until).saturating_sub(age);
                // Overrides that name one end share its timer, and none may outlive its time to
                // live.
                if let Some(deadline) = self.deadlines.get(&until) {
                    left = left.min(deadline.saturating_sub(now.steady));
                }
                first_end = Some(first_end.map_or(until, |first| first.min(until)));
                self.limit(until, now.steady.saturating_add(span(sent_ms, until)));
                self.start(until, left, now);
            }
        }
        first_end
    }

    /// For when an operator wants the service's overrides to stand.
    pub fn lift_limits(&mut self) {
        self.limits = Arc::default();
    }

    pub fn is_running(&self, until: i64, now: Now) -> bool {
        !self.left(until, now).is_zero()
    }

    /// How long a temporary override that names this end has to run; zero if it has ended.
    pub fn left(&self, until: i64, now: Now) -> Duration {
        let deadline = self.deadlines.get(&until);
        deadline.map_or(Duration::ZERO, |deadline| {
            deadline.saturating_sub(now.steady)
        })
    }

    fn limit(&mut self, until: i64, limit: Duration) {
        let limits = Arc::make_mut(&mut self.limits);
        if limits.len() >= FEW_TIMERS {
            limits.pop_first();
        }
        limits.insert(until, limit);
    }

    /// The state without the temporary overrides whose time has come, if that of any may have.
    pub fn expire(&mut self, state: &State, now: Now) -> Option<Arc<State>> {
        if self.deadlines.len() > 2 * self.in_use + FEW_TIMERS {
            let in_use =
                ends_in(state).filter_map(|until| Some((until, *self.deadlines.get(&until)?)));
            self.deadlines = Arc::new(in_use.collect());
            self.in_use = self.deadlines.len();
        }
        if self.next.is_none_or(|next| now.steady < next) {
            return None;
        }
        Arc::make_mut(&mut self.deadlines).retain(|_, deadline| now.steady < *deadline);
        self.next = self.deadlines.values().copied().min();
        let mut draft = state.draft();
        draft.end_temporaries(|timed| !self.deadlines.contains_key(&timed.until));
        Some(draft.finish())
    }
}

fn ends_in(state: &State) -> impl Iterator<Item = i64> {
    state
        .cells()
        .filter_map(|(_, layers)| layers.temporary.as_ref().map(|timed| timed.until))
}
