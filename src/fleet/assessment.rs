//! Which replicas are current, behind or drifted: the answer to `status`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Fleet, TrackedReplica, TrackedUpdate,
    liveness::Liveness,
    view::{Finding, Health, ReplicaView, WorkerView},
};
use crate::{
    validation::Address,
    wire::{Message, ReaderState, Status, WorkerStatus},
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct FleetView {
    pub replicas: Vec<ReplicaView>,
}

/// The keys in which one of upstream's replicas has other values than should run.
#[derive(Clone)]
pub(crate) struct UpstreamDrift {
    /// The first few.
    pub keys: Vec<Address>,
    pub count: usize,
    /// A deleted key for which it has a value that may be its baseline's, or an earlier override.
    pub doubt: Option<Address>,
}

/// Replicas that hold the same overrides.
#[derive(Clone, Copy, Default)]
struct Group {
    size: usize,
    /// One of them has missed no record.
    has_member_without_loss: bool,
}

impl Fleet {
    /// Drift is measured against `service`, or else against the largest group that agrees.
    pub fn view(&self, service: Option<&ReaderState>) -> FleetView {
        let groups = self.groups();
        let mut replicas = Vec::new();
        for known in self.listed() {
            let finding = self.judge(known, service, &groups);
            let worker_finding = |worker: &WorkerStatus| match finding {
                Finding::Known(Health::Gone) => finding,
                _ if worker.behind_at.is_some() => Finding::Known(Health::Behind),
                _ if worker.refused_count > 0 => Finding::Known(Health::Refusing),
                _ => finding,
            };
            let workers = known
                .status
                .workers
                .iter()
                .map(|worker| WorkerView::new(worker, worker_finding(worker)));
            replicas.push(self.replica_view(known, finding, workers.collect()));
        }
        replicas.extend((0..self.upstream_count()).map(|index| self.upstream_view(index)));
        FleetView { replicas }
    }

    fn upstream_view(&self, index: usize) -> ReplicaView {
        let view = |state| ReplicaView::upstream(index, state, None, self.upstream_seen_ms());
        let acked = self
            .last_upsert()
            .map_or(0, |update| update.upstream_acks().count());
        if index >= acked || self.is_topic_unreachable {
            return view(Health::Behind);
        }
        let not_known = |why: String| ReplicaView {
            unknown: Some(why),
            ..view(Health::Behind)
        };
        let Some(Some(drift)) = self.upstream_drift.get(index) else {
            return not_known("it has acked, but the service has not compared its values".into());
        };
        if drift.count > 0 {
            return ReplicaView {
                drift: drift.keys.clone(),
                drift_count: drift.count,
                ..view(Health::Drifted)
            };
        }
        match &drift.doubt {
            Some(key) => not_known(format!(
                "it has a value for {key}, which may be its baseline's or a deleted one"
            )),
            None => view(Health::Current),
        }
    }

    fn last_upsert(&self) -> Option<&TrackedUpdate> {
        self.updates
            .iter()
            .map(|update| &**update)
            .rfind(|update| !update.is_edit)
    }

    /// Which of upstream's replicas has sent an ack that has just been [observed](Self::observe).
    /// `None` for one of ours, and for an ack of any upsert but the last.
    pub fn upstream_index(&self, ack: &Message) -> Option<usize> {
        let upsert = self.last_upsert()?;
        if !ack.is_anonymous() || upsert.reference != ack.reference {
            return None;
        }
        upsert.upstream_acks().count().checked_sub(1)
    }

    pub fn set_upstream_drift(&mut self, drift: Vec<Option<UpstreamDrift>>) {
        self.upstream_drift = drift;
    }

    fn judge(
        &self,
        known: &TrackedReplica,
        service: Option<&ReaderState>,
        groups: &BTreeMap<&str, Group>,
    ) -> Finding {
        let Status {
            reader,
            has_lost_records,
            ..
        } = &*known.status;
        if self.liveness(known) == Liveness::Gone {
            return Finding::Known(Health::Gone);
        }
        if let Some(doubt) = self.doubt_about(known) {
            return Finding::Unknown(doubt);
        }
        if !self.has_read_every_update(known)
            || service.is_some_and(|service| !reader.is_comparable_to(service))
        {
            return Finding::Known(Health::Behind);
        }
        let agrees = match service {
            Some(service) => service.agrees_with(&known.status),
            None => {
                // In a tie nobody can be called right, so each differs from a largest group.
                let own = groups.get(&*reader.digest).copied().unwrap_or_default();
                let is_outnumbered = |(digest, other): (&&str, &Group)| {
                    *digest != reader.digest && other.size >= own.size
                };
                let agrees = !groups.iter().any(is_outnumbered);
                if agrees && *has_lost_records && !own.has_member_without_loss {
                    return Finding::Unknown(
                        "it has missed records, and nobody has sent it the config since",
                    );
                }
                agrees
            }
        };
        Finding::Known(if agrees {
            Health::Current
        } else {
            Health::Drifted
        })
    }

    fn has_read_every_update(&self, known: &TrackedReplica) -> bool {
        known.status.ready && known.status.reader.position.covers(&self.after_last_update)
    }

    /// The replicas that can be compared with each other, by digest.
    fn groups(&self) -> BTreeMap<&str, Group> {
        let mut groups = BTreeMap::<&str, Group>::new();
        for known in self.replicas.values() {
            let is_comparable =
                self.doubt_about(known).is_none() && self.has_read_every_update(known);
            if is_comparable && self.liveness(known) == Liveness::Live {
                let group = groups.entry(&known.status.reader.digest).or_default();
                group.size += 1;
                group.has_member_without_loss |= !known.status.has_lost_records;
            }
        }
        groups
    }
}
