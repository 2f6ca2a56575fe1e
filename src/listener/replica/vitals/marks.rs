//! How the replica stood when each running trial began, and how many workers each has reached.

use std::{collections::BTreeMap, time::Duration};

use super::{rate::Rates, timeline::Timeline};
use crate::{
    journal::Worker,
    topic::position::{Offset, Position},
    wire::{Headcount, Notify, PROGRESS_DELAY, Rate, TrialMark},
};

/// More than the trials that can run at once have stages.
const MOST: usize = 256;

#[derive(Default)]
pub(super) struct Marks {
    /// Oldest first, each with the time at which it was read.
    marks: Vec<(TrialMark, Duration)>,
    /// By worker.
    reached: BTreeMap<String, Reached>,
}

enum Reached {
    /// Just past the last update that it has had.
    Live(Position),
    Ended,
}

impl Marks {
    pub fn add(&mut self, at: Offset, workers: Headcount, rate: Option<Rate>, now: Duration) {
        if self.marks.len() == MOST {
            self.marks.remove(0);
        }
        let mark = TrialMark {
            at,
            workers_before: workers,
            rate_before: rate.map(|rate| rate.per_second),
            rate_after: None,
            workers_reached: 0,
        };
        self.marks.push((mark, now));
    }

    pub fn drop_ended(&mut self, notify: &Notify) {
        self.marks.retain(|(mark, _)| {
            notify.trials.contains(&mark.at) || !notify.reader.position.includes(mark.at)
        });
    }

    /// A worker that has ended is taken to have had all, since it may have had no time to say so.
    pub fn look(&mut self, workers: &[(&str, &Worker)], timeline: &Timeline) {
        let mut before = std::mem::take(&mut self.reached);
        for &(id, worker) in workers {
            let known = before.remove(id);
            let known = known.unwrap_or(Reached::Live(Position::default()));
            let reached = match known {
                Reached::Ended => Reached::Ended,
                Reached::Live(known) if worker.died.is_some() => {
                    self.count(&known, timeline.present());
                    Reached::Ended
                }
                Reached::Live(known) => {
                    let reached = timeline.of(worker.report.version).unwrap_or(&known);
                    self.count(&known, reached);
                    Reached::Live(reached.clone())
                }
            };
            self.reached.insert(id.into(), reached);
        }
        for known in before.values() {
            if let Reached::Live(known) = known {
                self.count(known, timeline.present());
            }
        }
    }

    fn count(&mut self, before: &Position, after: &Position) {
        for (mark, _) in &mut self.marks {
            mark.workers_reached +=
                usize::from(after.includes(mark.at) && !before.includes(mark.at));
        }
    }

    pub fn list(&self, rates: &Rates) -> Vec<TrialMark> {
        Vec::from_iter(self.marks.iter().map(|(mark, read_at)| TrialMark {
            rate_after: rates.since(*read_at + PROGRESS_DELAY),
            ..mark.clone()
        }))
    }
}
