//! Each replica before a trial's change and under it. The service keeps this, since a listener that
//! restarts forgets it.

use std::{
    collections::BTreeMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::Reach;
use crate::{
    fleet::{Fleet, Identity},
    topic::position::Offset,
    wire::{Headcount, Rate, Status, TrialEvidence, WorkerStatus},
};

type Replicas = BTreeMap<Identity, Observed>;

/// Copies are cheap.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(from = "Vec<(Identity, Observed)>", into = "Vec<(Identity, Observed)>")]
pub(crate) struct Observations(Arc<Replicas>);

/// A replica just before the change.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Before {
    pub workers: Headcount,
    pub rate: Option<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Stop {
    OnPurpose,
    /// Its program may have given up.
    Unasked,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Observed {
    /// `None` for a replica that has come since.
    before: Option<Before>,
    /// For such a one: that of the replica whose place it has taken.
    inherited: Option<Before>,
    workers_after: usize,
    pub(super) rate_after: Option<Rate>,
    /// `None` until it has read the change.
    workers_reached: Option<usize>,
    stop: Option<Stop>,
    is_replaced: bool,
    /// When it was found to have stopped.
    #[serde(skip)]
    stopped_at: Option<Duration>,
    /// While it has fewer lasting workers than before: since when it has had these, and their hash.
    #[serde(skip)]
    shortage: Option<(Duration, u64)>,
}

impl From<Vec<(Identity, Observed)>> for Observations {
    fn from(replicas: Vec<(Identity, Observed)>) -> Self {
        Self(Arc::new(replicas.into_iter().collect()))
    }
}

impl From<Observations> for Vec<(Identity, Observed)> {
    fn from(observations: Observations) -> Self {
        Arc::unwrap_or_clone(observations.0).into_iter().collect()
    }
}

/// The workers that were there before the update, or have since shown that they last.
pub(super) fn lasting(status: &Status, at: Offset) -> impl Iterator<Item = &WorkerStatus> {
    status.workers.iter().filter(move |worker| {
        let is_new = worker
            .new_since
            .as_ref()
            .is_some_and(|since| since.includes(at));
        !worker.dead && !worker.is_short_lived && (worker.is_pooled || !is_new)
    })
}

impl Observed {
    fn update(&mut self, status: &Status, at: Offset, now: Duration) {
        if !status.reader.position.includes(at) {
            self.before = Some(Before {
                workers: Headcount::of(&status.workers),
                rate: status.rate.map(|rate| rate.per_second),
            });
            return;
        }
        let has_it = |worker: &&WorkerStatus| {
            !worker.dead
                && worker
                    .behind_at
                    .as_ref()
                    .is_none_or(|position| position.includes(at))
        };
        let mut reached = status.workers.iter().filter(has_it).count();
        match status.trials.iter().find(|mark| mark.at == at) {
            Some(mark) => {
                self.before = Some(Before {
                    workers: mark.workers_before,
                    rate: mark.rate_before,
                });
                self.rate_after = mark.rate_after;
                reached = reached.max(mark.workers_reached);
            }
            // Its listener has started since, and has measured nothing else.
            None => self.rate_after = status.rate,
        }
        self.workers_reached = self.workers_reached.max(Some(reached));
        self.workers_after = Headcount::of(&status.workers).all;

        let incident = status.incident.as_ref();
        let has_failed = incident.is_some_and(|incident| incident.after.includes(at));
        self.stop = status
            .leaving
            .then_some(if status.leaves_unasked || has_failed {
                Stop::Unasked
            } else {
                Stop::OnPurpose
            });
        self.stopped_at = self.stop.map(|_| self.stopped_at.unwrap_or(now));
    }

    fn update_shortage(&mut self, status: &Status, at: Offset, now: Duration) {
        // A rolling restart is short of workers throughout, but not of the same ones.
        let mut hasher = DefaultHasher::new();
        for worker in lasting(status, at).filter(|worker| !worker.is_pooled) {
            worker.id.hash(&mut hasher);
        }
        let hash = hasher.finish();
        let ongoing = self.shortage.take().filter(|(_, known)| *known == hash);
        let (left, before) = (Headcount::of(lasting(status, at)), self.before().workers);
        if self.stop.is_none() && (left.all < before.all || left.reporting < before.reporting) {
            self.shortage = ongoing.or(Some((now, hash)));
        }
    }

    /// What it is compared with.
    pub(super) fn before(&self) -> Before {
        self.before.or(self.inherited).unwrap_or_default()
    }

    pub(super) fn short_of_workers_since(&self) -> Option<Duration> {
        self.shortage.map(|(since, _)| since)
    }
}

/// Gives each replica that has come the place of one that has stopped, as in a rolling restart under
/// new ids. Nothing says which is whose, so they are matched by size.
fn match_successors(replicas: &mut Replicas) {
    let size = |workers: usize, rate: Option<f64>| (workers, rate.unwrap_or_default() as u64);
    let size_before =
        |observed: &Observed| size(observed.before().workers.all, observed.before().rate);
    let (mut stopped, mut come) = (Vec::new(), Vec::new());
    for observed in replicas.values_mut() {
        observed.inherited = None;
        observed.is_replaced = false;
        match (observed.before, observed.stop) {
            (Some(_), Some(_)) => stopped.push(observed),
            (None, None) => come.push(observed),
            _ => {}
        }
    }
    // Where too few have come, those that were stopped on purpose need no successor.
    stopped.sort_by_key(|observed| {
        (
            observed.stop == Some(Stop::OnPurpose),
            size_before(observed),
        )
    });
    stopped.truncate(come.len());
    stopped.sort_by_key(|observed| size_before(observed));
    come.sort_by_key(|observed| {
        size(
            observed.workers_after,
            observed.rate_after.map(|rate| rate.per_second),
        )
    });
    for (predecessor, successor) in stopped.into_iter().rev().zip(come.into_iter().rev()) {
        successor.inherited = predecessor.before;
        predecessor.is_replaced = true;
    }
}

impl Observations {
    /// Takes in the last statuses. Returns whether they have told what a later one may not repeat.
    pub fn update(&mut self, fleet: &Fleet, reach: &Reach, now: Duration) -> bool {
        let statuses = || {
            fleet.replicas.iter().filter_map(|(identity, known)| {
                let status = &*known.status;
                let at = reach.since(&identity.replica)?;
                let has_left_since = status.leaving && status.reader.position.includes(at);
                let counts = !known.is_foreign && (fleet.is_live(known) || has_left_since);
                counts.then_some((identity, status, at))
            })
        };
        let mut replicas = Replicas::clone(&self.0);
        let mut has_news = false;
        for (identity, status, at) in statuses() {
            let observed = replicas.entry(identity.clone()).or_default();
            let known = (observed.before, observed.stop);
            observed.update(status, at, now);
            has_news |= known != (observed.before, observed.stop);
        }
        match_successors(&mut replicas);
        for (identity, status, at) in statuses() {
            if let Some(observed) = replicas.get_mut(identity) {
                observed.update_shortage(status, at, now);
            }
        }
        self.0 = Arc::new(replicas);
        has_news
    }

    pub(super) fn of(&self, identity: &Identity) -> Option<&Observed> {
        self.0.get(identity)
    }

    pub(super) fn had_workers(&self) -> bool {
        self.0
            .values()
            .any(|observed| observed.before().workers.all > 0)
    }

    /// The last replica to have stopped unasked and have no successor, and when that was found.
    pub(super) fn unreplaced(&self) -> Option<(&Identity, Option<Duration>)> {
        let unreplaced = self.0.iter().filter(|(_, observed)| {
            observed.before.is_some()
                && observed.stop == Some(Stop::Unasked)
                && !observed.is_replaced
        });
        let stops = unreplaced.map(|(identity, observed)| (identity, observed.stopped_at));
        stops.max_by_key(|(_, stopped_at)| *stopped_at)
    }

    /// `None` if no replica is known to have read the change.
    pub fn evidence(&self) -> Option<TrialEvidence> {
        let mut evidence = TrialEvidence::default();
        let mut rates = Vec::new();
        for observed in self.0.values() {
            let Some(reached) = observed.workers_reached else {
                continue;
            };
            evidence.replicas += 1;
            evidence.workers = evidence.workers.saturating_add(reached);
            let before = observed.before();
            let (workers, rate) = match observed.stop {
                None => (
                    observed.workers_after,
                    observed.rate_after.map(|rate| rate.per_second),
                ),
                Some(Stop::Unasked) if !observed.is_replaced => (0, before.rate.map(|_| 0.0)),
                Some(_) => continue,
            };
            evidence.workers_before = evidence.workers_before.saturating_add(before.workers.all);
            evidence.workers_after += workers;
            rates.push((before.rate, rate));
        }
        // The two sums are of the same replicas wherever that can be.
        let is_pair = |(before, after): &(Option<f64>, Option<f64>)| before.and(*after).is_some();
        if rates.iter().any(is_pair) {
            rates.retain(is_pair);
        }
        evidence.progress_before = rates
            .iter()
            .filter_map(|rates| rates.0)
            .reduce(|sum, rate| sum + rate);
        evidence.progress_after = rates
            .iter()
            .filter_map(|rates| rates.1)
            .reduce(|sum, rate| sum + rate);
        (evidence.replicas > 0).then_some(evidence)
    }
}
