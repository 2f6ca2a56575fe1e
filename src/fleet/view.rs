//! The fleet as it stands.

use std::{collections::BTreeMap, fmt};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Fleet, REMEMBERED_MS, Seen};
use crate::{
    journal::Refused,
    validation::Address,
    wire::{Standing, Status, WorkerStatus},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Health {
    Current,
    Behind,
    /// It does not take an item.
    Refusing,
    /// It has read the same updates as the others, and holds other values.
    Drifted,
    Gone,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct FleetView {
    pub replicas: Vec<ReplicaView>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ReplicaView {
    pub id: String,
    pub state: Health,
    /// Null for one of upstream's replicas, which shows only through its acks.
    pub workers: Option<Vec<WorkerView>>,
    /// The first few keys in which it has drifted, where they are known.
    pub drift: Vec<Address>,
    pub drift_count: usize,
    pub problem: Option<String>,
    pub last_seen: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct WorkerView {
    pub id: String,
    pub pid: u32,
    pub program: String,
    pub state: Health,
    pub refused: Vec<Refused>,
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Current => "current",
            Self::Behind => "behind",
            Self::Refusing => "refusing",
            Self::Drifted => "drifted",
            Self::Gone => "gone",
        })
    }
}

impl WorkerView {
    pub(super) fn new(worker: &WorkerStatus, state: Health) -> Self {
        let WorkerStatus { id, pid, program, refused, .. } = worker.clone();
        Self { id, pid, program, state: if worker.dead { Health::Gone } else { state }, refused }
    }
}

impl ReplicaView {
    pub(super) fn new(seen: &Seen, state: Health, workers: Vec<WorkerView>) -> Self {
        let status = &seen.status;
        let (drift, drift_count) = if state == Health::Drifted {
            (status.drift.clone(), status.drift_count)
        } else {
            (Vec::new(), 0)
        };
        let (id, problem, last_seen) =
            (status.replica.clone(), status.problem.clone(), crate::clock::iso(seen.at_ms));
        Self { id, state, workers: Some(workers), drift, drift_count, problem, last_seen }
    }

    pub(super) fn upstream(index: usize, state: Health, problem: Option<String>, at_ms: i64) -> Self {
        let (id, last_seen) = (format!("upstream-{}", index + 1), crate::clock::iso(at_ms));
        Self { id, state, workers: None, drift: Vec::new(), drift_count: 0, problem, last_seen }
    }

    pub fn workers(&self) -> &[WorkerView] {
        self.workers.as_deref().unwrap_or_default()
    }
}

impl Fleet {
    /// Drift is measured against `service`, or else against the largest group that agrees.
    pub fn view(&self, service: Option<&Standing>, now_ms: i64) -> FleetView {
        let now_ms = self.time(now_ms);
        let has_drifted = self.drift_test(service, now_ms);
        let listed = self.replicas.values().filter(|seen| now_ms.saturating_sub(seen.at_ms) < REMEMBERED_MS);
        let ours = listed.map(|seen| {
            let status = &seen.status;
            let state = if !seen.is_live(now_ms) {
                Health::Gone
            } else if !status.ready || !status.standing.position.covers(&self.latest) {
                Health::Behind
            } else if has_drifted(status) {
                Health::Drifted
            } else {
                Health::Current
            };
            let worker_state = |worker: &WorkerStatus| match state {
                Health::Gone => state,
                _ if worker.behind_at.is_some() => Health::Behind,
                _ if worker.refused_count > 0 => Health::Refusing,
                _ => state,
            };
            ReplicaView::new(
                seen,
                state,
                status.workers.iter().map(|it| WorkerView::new(it, worker_state(it))).collect(),
            )
        });
        let last_upsert = self.updates.iter().rfind(|it| !it.is_edit);
        let acked = last_upsert.map_or(0, |it| it.upstream_answers().count());
        let upstream = (0..self.upstream_count(now_ms)).map(|index| {
            let state = if index < acked { Health::Current } else { Health::Behind };
            ReplicaView::upstream(index, state, None, self.upstream.at_ms)
        });
        FleetView { replicas: ours.chain(upstream).collect() }
    }

    fn drift_test<'a>(&'a self, service: Option<&'a Standing>, now_ms: i64) -> impl Fn(&Status) -> bool + 'a {
        let mut groups: BTreeMap<&str, (usize, &Standing)> = BTreeMap::new();
        for status in self.live(now_ms).filter(|it| it.ready && it.standing.position.covers(&self.latest)) {
            groups.entry(&status.standing.digest).or_insert((0, &status.standing)).0 += 1;
        }
        // In a tie nobody can be called right, so each differs from a largest group.
        let largest = groups.values().map(|(size, _)| *size).max();
        let peers =
            groups.into_values().filter(|(size, _)| Some(*size) == largest).map(|(_, standing)| standing);
        let references: Vec<&Standing> = service.map_or_else(|| peers.collect(), |service| vec![service]);
        move |status| references.iter().any(|reference| differs(status, reference))
    }
}

pub(super) fn differs(status: &Status, reference: &Standing) -> bool {
    status.standing.digest != reference.digest && status.standing.is_comparable_to(reference)
}
