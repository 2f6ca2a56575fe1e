//! How far one update has spread.

use std::collections::HashMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Fleet, Health, Identity, ReceivedAck, ReplicaView, TrackedReplica, TrackedUpdate, WorkerView,
    liveness::Liveness, view::Finding,
};
use crate::{
    topic::position::Offset,
    validation::{Address, Outcome},
    wire::{Ack, ReaderState, Status, WorkerStatus},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum RolloutState {
    Pending,
    /// Every live replica and each of its live workers has applied the update.
    Applied,
    /// All have answered, and one refused.
    Refused,
    NoReplicas,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Rollout {
    pub state: RolloutState,
    pub acks: Vec<Ack>,
    /// The live replicas that it is for. Here `current` means that this update is applied.
    pub replicas: Vec<ReplicaView>,
    pub workers_applied: usize,
    pub workers: usize,
    /// Replicas that are gone, and whose workers may still run without the update.
    #[serde(default)]
    pub gone: Vec<ReplicaView>,
}

/// What is known of one update.
struct Update<'a> {
    at: Offset,
    /// `None` if it was read too long ago, or in a log that has been cut since.
    tracked: Option<&'a TrackedUpdate>,
    /// It has no temporary override, or is known to have none that has ended.
    is_in_force: bool,
    acks: HashMap<&'a Identity, Vec<&'a ReceivedAck>>,
}

/// What shows that a replica has an update.
#[derive(Clone, Copy, PartialEq)]
enum Evidence {
    /// It read the record and applied it.
    Applied,
    /// It holds what someone holds who has the update.
    Agrees,
}

impl Fleet {
    /// `reference` is the id that the update's acks carry.
    pub fn rollout(
        &self,
        at: Offset,
        reference: Option<&str>,
        service: Option<&ReaderState>,
    ) -> Rollout {
        let tracked = self.tracked(at, reference);
        let is_lasting = tracked.is_some_and(|tracked| tracked.first_end.is_none());
        self.rollout_of(at, tracked, is_lasting, service)
    }

    /// A trial outlasts the service's memory of updates, in a restart and under many later ones. Its
    /// time must not be up.
    #[cfg(feature = "service")]
    pub(super) fn rollout_of_trial(
        &self,
        trial: &super::TrialUpdate,
        service: &ReaderState,
    ) -> Rollout {
        let tracked = self.tracked(trial.at, Some(trial.reference));
        let recalled = tracked.is_none().then(|| TrackedUpdate {
            at: trial.at,
            reference: trial.reference.into(),
            is_edit: true,
            keys: (trial.keys.len() <= super::TRACKED_KEYS)
                .then(|| trial.keys.iter().cloned().collect()),
            first_end: Some(trial.until),
            audience: trial.reach.audience().cloned(),
            id: None,
            repeats: Vec::new(),
            read_at: Default::default(),
            foreseen_error: None,
            acks: Vec::new(),
        });
        self.rollout_of(trial.at, tracked.or(recalled.as_ref()), true, Some(service))
    }

    fn tracked(&self, at: Offset, reference: Option<&str>) -> Option<&TrackedUpdate> {
        let mut updates = self.updates.iter().map(|update| &**update);
        updates
            .rfind(|update| update.is_at(at) && reference.is_none_or(|id| id == update.reference))
    }

    fn rollout_of(
        &self,
        at: Offset,
        tracked: Option<&TrackedUpdate>,
        is_in_force: bool,
        service: Option<&ReaderState>,
    ) -> Rollout {
        let mut update = Update {
            at: tracked.map_or(at, |tracked| tracked.at),
            tracked,
            is_in_force,
            acks: HashMap::new(),
        };
        let audience = tracked.and_then(|tracked| tracked.audience.as_ref());
        let is_for = |replica: &str| audience.is_none_or(|audience| audience.includes(replica));
        let acks = tracked.into_iter().flat_map(|tracked| &tracked.acks);
        let acks = acks.filter(|received| received.ack.replica.as_deref().is_none_or(is_for));
        for received in acks.clone() {
            if let Some(identity) = &received.from {
                update.acks.entry(identity).or_default().push(received);
            }
        }
        let holders: Vec<&ReaderState> = self
            .replicas
            .values()
            .filter(|known| self.doubt_about(known).is_none() && update.is_applied_by(known))
            .map(|known| &known.status.reader)
            .collect();

        let mut replicas = Vec::new();
        let mut gone = Vec::new();
        for known in self.listed().filter(|known| is_for(&known.status.replica)) {
            if self.liveness(known) != Liveness::Gone {
                replicas.push(self.replica_rollout(known, &update, service, &holders));
            } else if let Some(view) = self.left_behind(known, &update) {
                gone.push(view);
            }
        }
        if let (Some(tracked), None) = (tracked, audience) {
            replicas.extend(self.upstream_rollout(tracked));
        }

        let workers = || {
            replicas
                .iter()
                .flat_map(ReplicaView::workers)
                .map(|worker| worker.state)
        };
        let any = |wanted: &[Health]| {
            replicas
                .iter()
                .map(|replica| replica.state)
                .chain(workers())
                .any(|state| wanted.contains(&state))
        };
        // A replica whose ack has come and whose first status has not.
        let is_unheard = |identity: &&Identity| {
            self.replicas.get(identity).is_none_or(|known| {
                known.status.leaving && !known.status.reader.position.includes(at)
            })
        };
        let is_awaited =
            update.acks.keys().any(is_unheard) || any(&[Health::Behind, Health::Drifted]);
        let state = if self.blindness().is_some() || is_awaited {
            RolloutState::Pending
        } else if replicas.is_empty() {
            RolloutState::NoReplicas
        } else if any(&[Health::Refusing]) {
            RolloutState::Refused
        } else {
            RolloutState::Applied
        };
        let acks = acks.map(|received| received.ack.clone()).collect();
        let workers_applied = workers().filter(|state| *state == Health::Current).count();
        Rollout {
            state,
            acks,
            workers_applied,
            workers: workers().count(),
            replicas,
            gone,
        }
    }

    fn replica_rollout(
        &self,
        known: &TrackedReplica,
        update: &Update,
        service: Option<&ReaderState>,
        holders: &[&ReaderState],
    ) -> ReplicaView {
        let evidence = self.evidence(known, update, service, holders);
        let may_refuse_it = |worker: &WorkerStatus| {
            let keys = worker.refused.iter().map(|refused| &refused.key);
            update.may_touch(keys, worker.refused_count)
        };
        let worker_finding = |worker: &WorkerStatus| match evidence {
            Err(finding) => finding,
            Ok(evidence) if !update.has_reached(worker, evidence) => Finding::Known(Health::Behind),
            Ok(_) if may_refuse_it(worker) => Finding::Known(Health::Refusing),
            Ok(_) => Finding::Known(Health::Current),
        };
        let live_workers = known.status.workers.iter().filter(|worker| !worker.dead);
        let workers = live_workers
            .map(|worker| WorkerView::new(worker, worker_finding(worker)))
            .collect();
        let view = self.replica_view(
            known,
            evidence.err().unwrap_or(Finding::Known(Health::Current)),
            workers,
        );
        let error = update
            .acks_of(known)
            .iter()
            .find_map(|received| received.ack.error.clone());
        ReplicaView {
            problem: error.or(view.problem),
            ..view
        }
    }

    /// What shows that the replica has the update, or else what can be said of it.
    fn evidence(
        &self,
        known: &TrackedReplica,
        update: &Update,
        service: Option<&ReaderState>,
        holders: &[&ReaderState],
    ) -> Result<Evidence, Finding> {
        let status = &known.status;
        if let Some(doubt) = self.doubt_about(known) {
            return Err(Finding::Unknown(doubt));
        }
        if update.is_refused_by(known) {
            return Err(Finding::Known(Health::Refusing));
        }
        if status.instance.is_empty() && update.acks_of(known).len() > 1 {
            return Err(Finding::Unknown(
                "it has acked twice, so two listeners may share this replica id",
            ));
        }
        if update.is_applied_by(known) {
            if service.is_some_and(|service| self.may_hide(update, status, service)) {
                return Err(Finding::Unknown(
                    "it may still run a temporary override that has ended, which hides the update",
                ));
            }
            return Ok(Evidence::Applied);
        }
        if !status.ready || update.tracked.is_some() && !status.reader.position.includes(update.at)
        {
            return Err(Finding::Known(Health::Behind));
        }
        // It came after the update, or missed it, and may have got the values another way.
        let witnesses = service.map_or_else(|| holders.to_vec(), |service| vec![service]);
        let mut comparable = witnesses
            .iter()
            .filter(|witness| status.reader.is_comparable_to(witness))
            .peekable();
        if comparable.peek().is_none() {
            if witnesses.is_empty() {
                return Err(Finding::Unknown(
                    "it has not shown that it applied the update, nor has another replica",
                ));
            }
            return Err(Finding::Known(Health::Behind));
        }
        // The list of keys dates from the last reply, and a temporary override may have ended
        // since.
        let differs_only_elsewhere = service.is_some()
            && update.is_in_force
            && !status.ended_early.contains(&update.at)
            && status.drift_count > 0
            && !update.may_touch(status.drift.iter(), status.drift_count);
        if differs_only_elsewhere || comparable.any(|witness| witness.agrees_with(status)) {
            return Ok(Evidence::Agrees);
        }
        Err(Finding::Known(Health::Drifted))
    }

    /// Whether an earlier temporary override of one of the update's keys can be why the replica
    /// differs from the service. One that read it late ends it late.
    fn may_hide(&self, update: &Update, status: &Status, service: &ReaderState) -> bool {
        let differs = status.reader.is_comparable_to(service) && !service.agrees_with(status);
        let is_explained =
            status.drift_count > 0 && !update.may_touch(status.drift.iter(), status.drift_count);
        let mut earlier = self
            .updates
            .iter()
            .take_while(|earlier| earlier.at != update.at);
        differs
            && !is_explained
            && earlier.any(|earlier| {
                let keys = earlier.keys.as_ref();
                earlier.first_end.is_some()
                    && keys.is_none_or(|keys| update.may_touch(keys.iter(), keys.len()))
            })
    }

    /// A replica that is gone, with those of its workers that were alive and lacked the update.
    fn left_behind(&self, known: &TrackedReplica, update: &Update) -> Option<ReplicaView> {
        let has_it =
            |worker| update.is_applied_by(known) && update.has_reached(worker, Evidence::Applied);
        let lacking = known
            .status
            .workers
            .iter()
            .filter(|worker| !worker.dead && !has_it(worker));
        let gone = Finding::Known(Health::Gone);
        let workers: Vec<WorkerView> = lacking
            .map(|worker| WorkerView::new(worker, gone))
            .collect();
        (!workers.is_empty()).then(|| self.replica_view(known, gone, workers))
    }

    fn upstream_rollout(&self, update: &TrackedUpdate) -> impl Iterator<Item = ReplicaView> {
        let mut acks = update.upstream_acks();
        (0..self.upstream_count().max(update.upstream_acks().count())).map(move |index| {
            let (state, problem) = match acks.next() {
                Some(received) if received.outcome == Outcome::Success => (Health::Current, None),
                Some(received) => (Health::Refusing, received.error.clone()),
                None if update.is_edit => (
                    Health::Refusing,
                    Some("upstream's replicas cannot delete, or set for a time".into()),
                ),
                None => (Health::Behind, None),
            };
            ReplicaView::upstream(index, state, problem, self.upstream_seen_ms())
        })
    }
}

impl Update<'_> {
    fn acks_of(&self, known: &TrackedReplica) -> &[&ReceivedAck] {
        let identity = Identity {
            replica: known.status.replica.clone(),
            instance: known.status.instance.clone(),
        };
        self.acks.get(&identity).map_or(&[], Vec::as_slice)
    }

    /// Whether an ack says that all was applied that the ladder was expected to accept.
    fn is_accepted(&self, received: &ReceivedAck) -> bool {
        let is_foreseen = received.ack.error.is_some()
            && self
                .tracked
                .is_some_and(|tracked| tracked.foreseen_error == received.ack.error);
        received.ack.outcome == Outcome::Success || is_foreseen
    }

    fn is_refused_by(&self, known: &TrackedReplica) -> bool {
        match self.acks_of(known).last() {
            Some(received) => !self.is_accepted(received),
            None => self.tracked.is_some() && known.status.failed.contains(&self.at),
        }
    }

    fn is_applied_by(&self, known: &TrackedReplica) -> bool {
        let (status, Some(tracked)) = (&known.status, self.tracked) else {
            return false;
        };
        // An ack from before the replica started afresh, or lost its directory, says nothing of it
        // now.
        let has_read_it =
            status.reader.position.includes(self.at) && !status.read_since.includes(self.at);
        if !has_read_it || self.is_refused_by(known) || status.ended_early.contains(&self.at) {
            return false;
        }
        match (self.acks_of(known).last(), &status.applied_since) {
            // A replica that has restarted no longer knows whether it ended a temporary override
            // early.
            (Some(_), Some(applied_since)) => {
                tracked.first_end.is_none() || !applied_since.includes(self.at)
            }
            // The last release ends a temporary override by its own clock, even on arrival.
            (Some(received), None) => tracked
                .first_end
                .is_none_or(|end| received.sent_ms.is_some_and(|sent_ms| sent_ms < end)),
            (None, Some(applied_since)) => status.ready && !applied_since.includes(self.at),
            (None, None) => false,
        }
    }

    /// A worker's position shows that it has an update only where the replica got that from its
    /// record.
    fn has_reached(&self, worker: &WorkerStatus, evidence: Evidence) -> bool {
        worker
            .behind_at
            .as_ref()
            .is_none_or(|position| evidence == Evidence::Applied && position.includes(self.at))
    }

    /// Whether a list of `count` keys, of which only some are given, may include one of the
    /// update's.
    fn may_touch<'k>(
        &self,
        mut listed: impl ExactSizeIterator<Item = &'k Address>,
        count: usize,
    ) -> bool {
        match self.tracked.and_then(|tracked| tracked.keys.as_ref()) {
            Some(keys) if listed.len() >= count => listed.any(|key| keys.contains(key)),
            _ => count > 0,
        }
    }
}
