//! A replica and its workers as `status`, the API and the console show them.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Fleet, Identity, TrackedReplica, is_forgotten, liveness::Liveness};
use crate::{
    journal::Refused,
    support::clock,
    validation::Address,
    wire::{Labels, Process, Pulse, WorkerStatus},
};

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
    #[serde(default)]
    pub labels: Labels,
    /// The running trials that have reached it, and not yet every replica.
    #[serde(default)]
    pub trials: Vec<u64>,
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
    /// The work that its processes have lately reported, a second; null if they report none.
    #[serde(default)]
    pub progress: Option<f64>,
    /// For how long none of them has reported any, once that counts as a stall.
    #[serde(default)]
    pub stalled_ms: Option<u64>,
    /// Deaths and troubles in the last 10 minutes, by the worker's name.
    #[serde(default)]
    pub incidents: Vec<IncidentView>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct IncidentView {
    pub kind: IncidentKind,
    /// How many there were. The other fields are of the last one.
    pub count: u64,
    /// Null for the main process.
    pub worker: Option<Process>,
    pub cause: String,
    pub time: String,
}

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub(crate) enum IncidentKind {
    Death,
    Trouble,
}

#[cfg(feature = "service")]
impl IncidentKind {
    pub fn count_in(self, replicas: &[ReplicaView]) -> u64 {
        let incidents = replicas.iter().flat_map(|replica| &replica.incidents);
        incidents
            .filter(|incident| incident.kind == self)
            .fold(0, |sum, incident| sum.saturating_add(incident.count))
    }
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
    /// For how long it has reported no progress, once that counts as a stall.
    #[serde(default, rename = "stalledMs")]
    pub stalled_ms: Option<u64>,
}

fn stalled_ms(pulse: &Option<Pulse>, finding: Finding) -> Option<u64> {
    let pulse = pulse.as_ref()?;
    (pulse.has_stalled() && finding.health() != Health::Gone).then_some(pulse.quiet_ms)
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
    pub fn process(&self) -> Process {
        Process {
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
            stalled_ms: stalled_ms(&worker.pulse, finding),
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
            labels: Labels::default(),
            trials: Vec::new(),
            state,
            unknown: None,
            namesakes: 0,
            workers: None,
            drift: Vec::new(),
            drift_count: 0,
            problem,
            baseline: None,
            last_seen: clock::iso(seen_ms),
            progress: None,
            stalled_ms: None,
            incidents: Vec::new(),
        }
    }

    pub fn workers(&self) -> &[WorkerView] {
        self.workers.as_deref().unwrap_or_default()
    }

    /// The stalled workers. If there is none, `None` stands for a replica that has stalled as a
    /// whole, as when a pool does its work.
    #[cfg(feature = "service")]
    pub fn stalls(&self) -> Vec<Option<&WorkerView>> {
        let stalled = self
            .workers()
            .iter()
            .filter(|worker| worker.stalled_ms.is_some());
        let mut stalls = Vec::from_iter(stalled.map(Some));
        if stalls.is_empty() && self.stalled_ms.is_some() {
            stalls.push(None);
        }
        stalls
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

    pub(super) fn present_under(&self, id: &str) -> usize {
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
        let incidents = status.recent.iter().map(|incident| IncidentView {
            kind: if incident.is_death {
                IncidentKind::Death
            } else {
                IncidentKind::Trouble
            },
            count: incident.count,
            worker: incident.worker.clone(),
            cause: incident.cause.clone(),
            time: clock::iso(
                known
                    .heartbeat
                    .seen_ms
                    .saturating_sub_unsigned(incident.ago_ms),
            ),
        });
        let is_gone = finding.health() == Health::Gone;
        ReplicaView {
            progress: status
                .rate
                .and_then(|rate| (!is_gone).then_some(rate.per_second)),
            stalled_ms: stalled_ms(&status.pulse, finding),
            incidents: incidents.collect(),
            id: status.replica.clone(),
            labels: status.labels.clone(),
            trials: Vec::new(),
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
            last_seen: clock::iso(known.heartbeat.seen_ms),
        }
    }
}
