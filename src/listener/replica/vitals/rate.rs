//! How fast a replica has lately worked.

use std::{collections::VecDeque, time::Duration};

use crate::{
    support::{clock::millis, gaps::Gaps},
    wire::Rate,
};

/// The stretch that is measured. Where work is finished seldom, it is that many gaps instead.
const WINDOW: Duration = Duration::from_secs(30);
const GAPS_IN_WINDOW: u32 = 6;
const LONGEST_WINDOW: Duration = Duration::from_secs(600);
/// Over less, the delay of reports would be most of the result.
const SHORTEST: Duration = Duration::from_secs(1);
const SPACING: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Rates {
    total: u64,
    /// When that was last added to.
    counted_at: Duration,
    /// Earlier totals, oldest first, each after its time.
    samples: VecDeque<(Duration, u64)>,
    /// When it last grew, and the times between that.
    worked_at: Option<Duration>,
    gaps: Gaps,
}

impl Rates {
    pub fn add(&mut self, work: u64, now: Duration) {
        if work > 0
            && let Some(last) = self.worked_at.replace(now)
        {
            self.gaps.add(now - last);
        }
        self.total = self.total.wrapping_add(work);
        self.counted_at = now;
        if self
            .samples
            .back()
            .is_none_or(|(at, _)| now >= *at + SPACING)
        {
            self.samples.push_back((now, self.total));
        }
        while self
            .samples
            .front()
            .is_some_and(|(at, _)| *at + LONGEST_WINDOW < now)
        {
            self.samples.pop_front();
        }
    }

    pub fn restart(&mut self) {
        self.samples.clear();
    }

    /// Since the listener's start.
    pub fn total(&self) -> u64 {
        self.total
    }

    /// Over the part of the window that is after `from`. `None` while that is too short.
    pub fn since(&self, from: Duration) -> Option<Rate> {
        let gap = self.gaps.longest();
        let window = WINDOW.max(gap.saturating_mul(GAPS_IN_WINDOW));
        let from = from.max(self.counted_at.saturating_sub(window));
        let first = self.samples.partition_point(|(at, _)| *at < from);
        let (at, total) = self.samples.get(first)?;
        let stretch = self.counted_at - *at;
        (stretch >= SHORTEST).then(|| Rate {
            per_second: self.total.wrapping_sub(*total) as f64 / stretch.as_secs_f64(),
            over_ms: millis(stretch).unsigned_abs(),
            gap_ms: millis(gap).unsigned_abs(),
        })
    }
}
