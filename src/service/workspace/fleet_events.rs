//! Turns the fleet's progress into events.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use serde_json::{Value, json};

use super::incident_events::IncidentEvents;
use crate::{
    fleet::{Fleet, Health, ReplicaView, RolloutState},
    service::events::part,
    support::clock::Now,
    topic::position::Offset,
    wire::ReaderState,
};

const BUSY_LOOK: Duration = Duration::from_millis(50);
const IDLE_LOOK: Duration = Duration::from_secs(1);
/// Replicas end a temporary override at slightly different moments. That, and the
/// time that repair takes, is not yet drift.
const DRIFT_LASTS: Duration = Duration::from_secs(2);
const GIVE_UP_MS: i64 = 10 * 60_000;
const MAX_AWAITED: usize = 1_000;
const STORED_AWAITED: usize = 50;

#[derive(Default)]
pub(super) struct FleetEvents {
    last_look: Duration,
    /// The offset, revision and time of each update that has not converged.
    awaited: VecDeque<(Offset, u64, i64)>,
    /// Since when each replica has drifted; `None` once that has been told.
    drifting: BTreeMap<String, Option<Duration>>,
    incidents: IncidentEvents,
}

impl FleetEvents {
    pub fn await_convergence(&mut self, at: Offset, revision: u64, time_ms: i64) {
        if self.awaited.len() == MAX_AWAITED {
            self.awaited.pop_front();
        }
        self.awaited.push_back((at, revision, time_ms));
    }

    /// What is worth storing across a restart.
    pub fn latest_awaited(&self) -> Vec<(Offset, u64, i64)> {
        self.awaited
            .iter()
            .skip(self.awaited.len().saturating_sub(STORED_AWAITED))
            .copied()
            .collect()
    }

    pub fn is_due(&self, now: Now) -> bool {
        now.steady
            >= self.last_look
                + if self.awaited.is_empty() {
                    IDLE_LOOK
                } else {
                    BUSY_LOOK
                }
    }

    pub fn look(&mut self, fleet: &Fleet, reader: &ReaderState, now: Now) -> Vec<(String, Value)> {
        self.last_look = now.steady;
        let mut events = self.rollout_events(fleet, reader, now);
        let replicas = fleet.view(Some(reader)).replicas;
        events.extend(self.incidents.look(&replicas, now));
        events.extend(self.drift_events(replicas, now));
        events
    }

    /// An event for each awaited update that has converged, or that a replica has refused.
    fn rollout_events(
        &mut self,
        fleet: &Fleet,
        reader: &ReaderState,
        now: Now,
    ) -> Vec<(String, Value)> {
        let mut events = Vec::new();
        let newest = self.awaited.back().map(|(at, ..)| *at);
        let mut is_blocked = false;
        for awaited in std::mem::take(&mut self.awaited) {
            let (at, revision, time_ms) = awaited;
            // What holds one update up nearly always holds up the later ones.
            if is_blocked && Some(at) != newest {
                self.awaited.push_back(awaited);
                continue;
            }
            let rollout = fleet.rollout(at, None, Some(reader));
            match rollout.state {
                RolloutState::Applied => {
                    let data = json!({
                        "revision": revision,
                        "replicas": rollout.replicas.len(),
                        "workers": rollout.workers,
                    });
                    events.push(("converged".into(), data));
                }
                RolloutState::Refused => {
                    for replica in rollout
                        .replicas
                        .iter()
                        .filter(|replica| has_refusal(replica))
                    {
                        let name = format!("rejected.replica.{}", part(&replica.id));
                        events.push((name, json!({"revision": revision, "replica": replica})));
                    }
                }
                RolloutState::Pending | RolloutState::NoReplicas => {
                    is_blocked = now.wall_ms - time_ms < GIVE_UP_MS;
                    if is_blocked {
                        self.awaited.push_back(awaited);
                    }
                }
            }
        }
        events
    }

    /// An event for each replica whose drift has just lasted long enough.
    fn drift_events(&mut self, replicas: Vec<ReplicaView>, now: Now) -> Vec<(String, Value)> {
        let mut events = Vec::new();
        let mut before = std::mem::take(&mut self.drifting);
        for replica in replicas {
            let mut since = match (replica.state, before.remove(&replica.id)) {
                // A replica is behind for a moment after each update, which does not end its drift.
                (Health::Drifted | Health::Behind, Some(since)) => since,
                (Health::Drifted, None) => Some(now.steady),
                _ => continue,
            };
            let has_lasted = since.is_some_and(|since| now.steady >= since + DRIFT_LASTS);
            if replica.state == Health::Drifted && has_lasted {
                since = None;
                let data = json!({
                    "replica": replica.id,
                    "keys": replica.drift,
                    "keyCount": replica.drift_count,
                });
                events.push((format!("drifted.{}", part(&replica.id)), data));
            }
            self.drifting.insert(replica.id, since);
        }
        events
    }
}

fn has_refusal(replica: &ReplicaView) -> bool {
    let is_refusing = |state| state == Health::Refusing;
    is_refusing(replica.state)
        || replica
            .workers()
            .iter()
            .any(|worker| is_refusing(worker.state))
}
