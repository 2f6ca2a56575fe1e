//! Each replica before a trial's change and under it. The service keeps this, since a listener that
//! restarts forgets it.

use std::{
    collections::BTreeMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
    time::Duration,
};

use serde::{Deserialize, Serialize};

use crate::{
    fleet::{Fleet, Identity},
    topic::position::Offset,
    wire::{Headcount, Rate, Status, TrialEvidence, WorkerStatus},
};

/// Copies are cheap.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(from = "Vec<(Identity, Observed)>", into = "Vec<(Identity, Observed)>")]
pub(crate) struct Observations(Arc<BTreeMap<Identity, Observed>>);

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Observed {
    /// `None` for a replica that has come since.
    workers_before: Option<Headcount>,
    pub(super) rate_before: Option<f64>,
    /// `None` until it has read the change, and once it has been stopped on purpose.
    workers_after: Option<usize>,
    /// It has stopped under the change, and may have given up.
    has_left_unasked: bool,
    pub(super) rate_after: Option<Rate>,
    /// `None` until it has read the change.
    workers_reached: Option<usize>,
    /// While it has fewer lasting workers than before: since when it has had these, and their hash.
    #[serde(skip)]
    shortage: Option<(Duration, u64)>,
    /// When it was found to have left unasked.
    #[serde(skip)]
    left_at: Option<Duration>,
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
            self.workers_before = Some(Headcount::of(&status.workers));
            self.rate_before = status.rate.map(|rate| rate.per_second);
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
                self.workers_before = Some(mark.workers_before);
                self.rate_before = mark.rate_before;
                self.rate_after = mark.rate_after;
                reached = reached.max(mark.workers_reached);
            }
            // Its listener has started since, and has measured nothing else.
            None => self.rate_after = status.rate,
        }
        self.workers_reached = self.workers_reached.max(Some(reached));
        self.workers_after = Some(Headcount::of(&status.workers).all);

        // A rolling restart is short of workers throughout, but not of the same ones.
        let mut hasher = DefaultHasher::new();
        for worker in lasting(status, at).filter(|worker| !worker.is_pooled) {
            worker.id.hash(&mut hasher);
        }
        let hash = hasher.finish();
        let ongoing = self.shortage.take().filter(|(_, known)| *known == hash);
        let (left, before) = (Headcount::of(lasting(status, at)), self.workers_before());
        if left.all < before.all || left.reporting < before.reporting {
            self.shortage = ongoing.or(Some((now, hash)));
        }
    }

    /// For after [`update`](Self::update) with a replica's last status.
    fn on_stop(&mut self, status: &Status, at: Offset, now: Duration) {
        let incident = status.incident.as_ref();
        let has_failed = incident.is_some_and(|incident| incident.after.includes(at));
        self.shortage = None;
        self.workers_after = (status.leaves_unasked || has_failed).then_some(0);
        if let Some(rate) = &mut self.rate_after {
            rate.per_second = 0.0;
        }
        self.has_left_unasked = status.leaves_unasked;
        self.left_at.get_or_insert(now);
    }

    pub(super) fn workers_before(&self) -> Headcount {
        self.workers_before.unwrap_or_default()
    }

    pub(super) fn short_of_workers_since(&self) -> Option<Duration> {
        self.shortage.map(|(since, _)| since)
    }
}

impl Observations {
    /// Takes in the last statuses. Returns whether they have told what a later one may not repeat.
    pub fn update(&mut self, fleet: &Fleet, at: Offset, now: Duration) -> bool {
        let mut has_news = false;
        for (identity, known) in &*fleet.replicas {
            let status = &known.status;
            let before = self.0.get(identity);
            let is_live = fleet.is_live(known);
            // A replica that has stopped tells in its last status what the change did to it.
            let has_left_since = status.leaving && status.reader.position.includes(at);
            if known.is_foreign || !is_live && !has_left_since {
                continue;
            }
            let mut observed = before.cloned().unwrap_or_default();
            observed.update(status, at, now);
            if is_live {
                observed.has_left_unasked = false;
                observed.left_at = None;
            } else {
                observed.on_stop(status, at, now);
            }
            if before != Some(&observed) {
                let stored = |known: &Observed| {
                    (
                        known.workers_before,
                        known.rate_before,
                        known.has_left_unasked,
                    )
                };
                has_news |= before.map(stored) != Some(stored(&observed));
                Arc::make_mut(&mut self.0).insert(identity.clone(), observed);
            }
        }
        has_news
    }

    pub(super) fn of(&self, identity: &Identity) -> Option<&Observed> {
        self.0.get(identity)
    }

    pub(super) fn had_workers(&self) -> bool {
        self.0
            .values()
            .any(|observed| observed.workers_before().all > 0)
    }

    /// A replica that has left unasked, if newcomers do not make up for all such, and since when it is
    /// known to be gone. A replica with no workers counts as one.
    pub(super) fn unreplaced(
        &self,
        fleet: &Fleet,
        at: Offset,
    ) -> Option<(&Identity, Option<Duration>)> {
        let left = || {
            self.0
                .iter()
                .filter(|(_, observed)| observed.has_left_unasked)
        };
        let lost = left().filter_map(|(_, observed)| observed.workers_before);
        let lost = lost.fold(0, |sum: usize, before| {
            sum.saturating_add(before.all.max(1))
        });
        let newcomers = self
            .0
            .iter()
            .filter(|(_, observed)| observed.workers_before.is_none());
        let live = newcomers.filter_map(|(identity, _)| fleet.replicas.get(identity));
        let gained = live
            .filter(|known| fleet.is_live(known))
            .map(|known| Headcount::of(lasting(&known.status, at)).all.max(1));
        if gained.sum::<usize>() >= lost {
            return None;
        }
        let (identity, observed) = left().max_by_key(|(_, observed)| observed.left_at)?;
        Some((identity, observed.left_at))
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
            if let Some(workers_after) = observed.workers_after {
                evidence.workers_before = evidence
                    .workers_before
                    .saturating_add(observed.workers_before().all);
                evidence.workers_after += workers_after;
                let after = observed.rate_after.map(|rate| rate.per_second);
                rates.push((observed.rate_before, after));
            }
        }
        // The two sums are of the same replicas wherever that can be.
        if rates
            .iter()
            .any(|(before, after)| before.is_some() && after.is_some())
        {
            rates.retain(|(before, after)| before.is_some() && after.is_some());
        }
        let sum = |rates: Vec<f64>| (!rates.is_empty()).then(|| rates.iter().sum());
        evidence.progress_before = sum(rates.iter().filter_map(|rates| rates.0).collect());
        evidence.progress_after = sum(rates.iter().filter_map(|rates| rates.1).collect());
        (evidence.replicas > 0).then_some(evidence)
    }
}
