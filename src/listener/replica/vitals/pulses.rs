//! For how long each worker, and the replica as a whole, has reported no progress.

use std::{collections::BTreeMap, time::Duration};

use super::{rate::Rates, timeline::Timeline};
use crate::{
    config::Tally,
    journal::Worker,
    support::{clock::millis, gaps::Gaps, timers},
    topic::position::Position,
    wire::Pulse,
};

/// A silence is usual up to this many times the longest recent one.
const USUAL_GAPS: u32 = 3;
/// A listener that was away for longer has not been watching. Its workers may have been paused too.
const LONGEST_TICK: Duration = Duration::from_secs(1);
/// A replica whose last reporter of progress has left is not taken for stalled for ever.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);

pub(super) struct Pulses {
    /// The time that was spent watching. All silences are measured in it.
    watched: Duration,
    looked_at: Duration,
    /// `None` until the first look, whose workers are not new, nor is their work.
    workers: Option<BTreeMap<String, Watched>>,
    main_tally: Option<Tally>,
    /// Once any of its processes has reported progress.
    replica: Option<Silence>,
    replica_gaps: Gaps,
    rates: Rates,
}

#[derive(Default)]
struct Watched {
    tally: Option<Tally>,
    /// Once it has reported progress, unless it only does a share of a pool's work.
    silence: Option<Silence>,
    /// While it is new: when it came, and just past the last update before that.
    arrival: Option<(Duration, Position)>,
}

#[derive(Default)]
struct Silence {
    since: Duration,
    /// The longest recent one.
    gap: Duration,
    /// See [`Pulse::stalled_since`].
    stalled_since: Option<Position>,
    /// The replica has no live reporter of progress, as in a restart.
    is_between_workers: bool,
}

impl Silence {
    fn since(watched: Duration) -> Self {
        Self {
            since: watched,
            ..Self::default()
        }
    }

    fn stalled_after(&self) -> Duration {
        let shortest = if self.is_between_workers {
            timers::WORKER_RESTART.get()
        } else {
            timers::STALL.get()
        };
        self.gap.saturating_mul(USUAL_GAPS).max(shortest)
    }

    /// `read` is just past the last update that the program has read.
    fn update(&mut self, watched: Duration, present: &Position, read: Option<&Position>) {
        if watched - self.since < self.stalled_after() {
            return;
        }
        let since = self.stalled_since.get_or_insert_with(|| present.clone());
        // So it was only waiting for input, and may have failed on that.
        if let Some(read) = read.filter(|read| !since.covers(read)) {
            since.clone_from(read);
        }
    }

    fn pulse(&self, watched: Duration) -> Pulse {
        Pulse {
            quiet_ms: millis(watched - self.since).unsigned_abs(),
            gap_ms: millis(self.gap).unsigned_abs(),
            stalled_after_ms: millis(self.stalled_after()).unsigned_abs(),
            stalled_since: self.stalled_since.clone(),
        }
    }
}

/// What the tallies of one look add up to.
#[derive(Default)]
struct News {
    has_progress: bool,
    work: u64,
}

impl News {
    /// Returns whether the tally has changed.
    fn add(&mut self, known: &mut Option<Tally>, tally: Option<Tally>) -> bool {
        let Some(tally) = tally.filter(|tally| Some(*tally) != *known) else {
            return false;
        };
        let before = known.replace(tally).unwrap_or_default();
        self.has_progress = true;
        self.work = self.work.wrapping_add(tally.work.wrapping_sub(before.work));
        true
    }
}

impl Pulses {
    pub fn new(now: Duration) -> Self {
        Self {
            watched: Duration::ZERO,
            looked_at: now,
            workers: None,
            main_tally: None,
            replica: None,
            replica_gaps: Gaps::default(),
            rates: Rates::default(),
        }
    }

    pub fn look(
        &mut self,
        workers: &[(&str, &Worker)],
        main_tally: Option<Tally>,
        timeline: &Timeline,
        now: Duration,
    ) {
        let present = timeline.present();
        let position_of = |version: Option<u64>| timeline.of(version?);
        self.watched += now.saturating_sub(self.looked_at).min(LONGEST_TICK);
        self.looked_at = now;
        let watched = self.watched;
        let is_first = self.workers.is_none();
        let mut before = self.workers.take().unwrap_or_default();
        let mut known = BTreeMap::new();
        let mut news = News::default();
        news.add(&mut self.main_tally, main_tally);
        let mut shortest_gap = None::<Duration>;
        for &(id, Worker { report, died, .. }) in workers {
            let mut worker = before.remove(id).unwrap_or_else(|| Watched {
                arrival: (!is_first).then(|| (watched, present.clone())),
                ..Watched::default()
            });
            worker
                .arrival
                .take_if(|(at, _)| watched >= *at + timers::NEW_WORKER.get());
            if news.add(&mut worker.tally, report.progress) {
                worker.silence = Some(Silence::since(watched));
            }
            if died.is_some() || report.is_pooled || report.is_short_lived {
                worker.silence = None;
            }
            let gap = Duration::from_millis(report.gap_ms.unwrap_or_default());
            if let Some(silence) = &mut worker.silence {
                silence.gap = gap;
                silence.update(watched, present, position_of(report.read_version));
            }
            if died.is_none() && worker.tally.is_some() {
                shortest_gap = Some(shortest_gap.map_or(gap, |shortest| shortest.min(gap)));
            }
            known.insert(id.to_owned(), worker);
        }
        self.workers = Some(known);
        self.update_replica(news.has_progress, shortest_gap);
        let read = workers
            .iter()
            .filter_map(|(_, worker)| worker.report.read_version);
        match &mut self.replica {
            Some(silence) => {
                silence.update(watched, present, position_of(read.max()));
                let work = if is_first { 0 } else { news.work };
                self.rates.add(work, now);
            }
            None => self.rates.restart(),
        }
    }

    /// `shortest_gap` is that of the live workers that report progress. They know their rhythm
    /// before a listener that has just started does.
    fn update_replica(&mut self, has_progress: bool, shortest_gap: Option<Duration>) {
        if has_progress && let Some(ended) = self.replica.replace(Silence::since(self.watched)) {
            self.replica_gaps.add(self.watched - ended.since);
        }
        let Some(silence) = &mut self.replica else {
            return;
        };
        let gap = self.replica_gaps.longest();
        silence.gap = gap.max(shortest_gap.unwrap_or(gap));
        silence.is_between_workers = shortest_gap.is_none() && self.main_tally.is_none();
        let patience = FORGOTTEN_AFTER.max(silence.stalled_after());
        if silence.is_between_workers && self.watched - silence.since > patience {
            self.replica = None;
        }
    }

    pub fn on_cut(&mut self) {
        let mut silences = Vec::from_iter(&mut self.replica);
        for worker in self.workers.iter_mut().flat_map(BTreeMap::values_mut) {
            worker.arrival = None;
            silences.extend(&mut worker.silence);
        }
        for silence in silences {
            silence.stalled_since = None;
        }
    }

    fn worker(&self, id: &str) -> Option<&Watched> {
        self.workers.as_ref()?.get(id)
    }

    pub fn of_worker(&self, id: &str) -> Option<Pulse> {
        Some(self.worker(id)?.silence.as_ref()?.pulse(self.watched))
    }

    pub fn of_replica(&self) -> Option<Pulse> {
        Some(self.replica.as_ref()?.pulse(self.watched))
    }

    /// See [`WorkerStatus::new_since`](crate::wire::WorkerStatus::new_since).
    pub fn new_since(&self, id: &str) -> Option<Position> {
        let (_, position) = self.worker(id)?.arrival.as_ref()?;
        Some(position.clone())
    }

    pub fn stalled_workers(&self) -> usize {
        let workers = self.workers.iter().flat_map(BTreeMap::values);
        let silences = workers.filter_map(|worker| worker.silence.as_ref());
        silences
            .filter(|silence| silence.pulse(self.watched).has_stalled())
            .count()
    }

    pub fn rates(&self) -> &Rates {
        &self.rates
    }
}
