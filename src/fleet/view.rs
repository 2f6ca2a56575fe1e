//! A replica and its workers as `status`, the API and the console show them.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Fleet, Identity, TrackedReplica, is_forgotten, liveness::Liveness};
use crate::{journal::Refused, validation::Address, wire::WorkerStatus};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Health {
    Current,
    /// It lacks an update, or is not known to have all of them.
    Behind,
    /// It does not take an item.
    Refusing,
    /// It has read the same updates as the others, and holds other values.
    Drifted,
    Gone,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ReplicaView {
    pub id: String,
    pub state: Health,
    /// Why its state is not known, where it is `behind` only for want of evidence.
    #[serde(default)]
    pub unknown: Option<String>,
    /// How many other live listeners have the same id.
    #[serde(default)]
    pub namesakes: usize,
    /// Null for one of upstream's replicas, which shows only through its acks.
    pub workers: Option<Vec<WorkerView>>,
    /// The first few keys in which it has drifted, where they are known.
    pub drift: Vec<Address>,
    pub drift_count: usize,
    pub problem: Option<String>,
    /// A digest of its baseline's `app` and `sensors`; null if it does not tell.
    #[serde(default)]
    pub baseline: Option<String>,
    pub last_seen: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct WorkerView {
    pub id: String,
    pub pid: u32,
    pub program: String,
    pub state: Health,
    /// Why its state is not known, where it is `behind` only for want of evidence.
    #[serde(default)]
    pub unknown: Option<String>,
    pub refused: Vec<Refused>,
    /// Keys that its program uses and its catalog lacks.
    #[serde(default)]
    pub problem: Option<String>,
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

/// What can be said of a replica.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Finding {
    Known(Health),
    Unknown(&'static str),
}

impl Finding {
    /// Clients of the last release know no other state for what is not known.
    pub fn health(self) -> Health {
        match self {
            Self::Known(health) => health,
            Self::Unknown(_) => Health::Behind,
        }
    }

    fn reason(self) -> Option<String> {
        match self {
            Self::Known(_) => None,
            Self::Unknown(reason) => Some(reason.into()),
        }
    }
}

impl WorkerView {
    #[cfg(feature = "service")]
    pub fn process(&self) -> crate::wire::Process {
        crate::wire::Process {
            id: self.id.clone(),
            pid: self.pid,
            program: self.program.clone(),
        }
    }

    pub(super) fn new(worker: &WorkerStatus, finding: Finding) -> Self {
        let finding = if worker.dead {
            Finding::Known(Health::Gone)
        } else if worker.cannot_report && finding.health() != Health::Gone {
            Finding::Unknown(
                "one or more workers cannot write their reports in the directory's workers/ folder",
            )
        } else {
            finding
        };
        let WorkerStatus {
            id,
            pid,
            program,
            refused,
            problem,
            ..
        } = worker.clone();
        Self {
            id,
            pid,
            program,
            state: finding.health(),
            unknown: finding.reason(),
            refused,
            problem,
        }
    }
}

/// What to call one of upstream's replicas, which have no names.
pub(crate) fn upstream_id(index: usize) -> String {
    format!("upstream-{}", index + 1)
}

impl ReplicaView {
    pub(super) fn upstream(
        index: usize,
        state: Health,
        problem: Option<String>,
        seen_ms: i64,
    ) -> Self {
        Self {
            id: upstream_id(index),
            state,
            unknown: None,
            namesakes: 0,
            workers: None,
            drift: Vec::new(),
            drift_count: 0,
            problem,
            baseline: None,
            last_seen: crate::support::clock::iso(seen_ms),
        }
    }

    pub fn workers(&self) -> &[WorkerView] {
        self.workers.as_deref().unwrap_or_default()
    }

    #[cfg(feature = "cli")]
    pub fn is_current_with_its_workers(&self) -> bool {
        let is_settled =
            |worker: &WorkerView| matches!(worker.state, Health::Current | Health::Gone);
        self.state == Health::Current && self.workers().iter().all(is_settled)
    }
}

impl Fleet {
    /// Those that are not gone, and those that went lately and have no successor under their id.
    pub(super) fn listed(&self) -> impl Iterator<Item = &TrackedReplica> {
        self.replicas.values().filter(|known| {
            let has_successor = self.liveness(known) == Liveness::Gone
                && self.present_under(&known.status.replica) > 0;
            !has_successor && !is_forgotten(&self.clocks, known)
        })
    }

    fn present_under(&self, id: &str) -> usize {
        let first = Identity {
            replica: id.into(),
            instance: String::new(),
        };
        let under_id = self
            .replicas
            .range(first..)
            .take_while(|(identity, _)| identity.replica == id);
        under_id
            .filter(|(_, known)| self.liveness(known) != Liveness::Gone)
            .count()
    }

    pub(super) fn upstream_seen_ms(&self) -> i64 {
        self.upstream
            .as_ref()
            .map_or(0, |(_, last_ack)| last_ack.seen_ms)
    }

    pub(super) fn replica_view(
        &self,
        known: &TrackedReplica,
        finding: Finding,
        workers: Vec<WorkerView>,
    ) -> ReplicaView {
        let status = &known.status;
        let has_drifted = finding == Finding::Known(Health::Drifted);
        let namesakes = self.present_under(&status.replica).saturating_sub(1);
        let clash = (namesakes > 0).then(|| {
            format!(
                "{} listeners share this replica id; give each its own",
                namesakes + 1
            )
        });
        let problems: Vec<String> = clash.into_iter().chain(status.problem.clone()).collect();
        ReplicaView {
            id: status.replica.clone(),
            state: finding.health(),
            unknown: finding.reason(),
            namesakes,
            workers: Some(workers),
            drift: if has_drifted {
                status.drift.clone()
            } else {
                Vec::new()
            },
            drift_count: if has_drifted { status.drift_count } else { 0 },
            problem: (!problems.is_empty()).then(|| problems.join("; ")),
            baseline: status.baseline.clone(),
            last_seen: crate::support::clock::iso(known.heartbeat.seen_ms),
        }
    }
}
