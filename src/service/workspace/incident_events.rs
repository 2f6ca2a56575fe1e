//! Turns the fleet's stalls, deaths and troubles into events, each once.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::{
    fleet::{Health, IncidentKind, IncidentView, ReplicaView},
    service::events::part,
    support::clock::{self, Now},
};

/// A new leader cannot know what the last has told. It tells what is no older than a change of leader.
const NEWS_FOR_MS: i64 = 30_000;

#[derive(Default)]
pub(super) struct IncidentEvents {
    /// By the replica's id and the worker's, which is `None` for a replica as a whole.
    stalls: BTreeSet<(String, Option<String>)>,
    /// The count of each that a replica has listed, by its id, the kind and the worker's name.
    incidents: BTreeMap<(String, IncidentKind, Option<String>), u64>,
}

impl IncidentEvents {
    pub fn look(&mut self, replicas: &[ReplicaView], now: Now) -> Vec<(String, Value)> {
        let before = std::mem::take(self);
        let mut events = Vec::new();
        for replica in replicas {
            let id = &replica.id;
            for worker in replica.stalls() {
                let key = (id.clone(), worker.map(|worker| worker.id.clone()));
                if !before.stalls.contains(&key) {
                    let data = json!({
                        "replica": id,
                        "worker": worker.map(|worker| &worker.id),
                        "name": worker.map(|worker| &worker.program),
                    });
                    events.push((format!("stalled.{}", part(id)), data));
                }
                self.stalls.insert(key);
            }
            for incident in &replica.incidents {
                let name = incident
                    .worker
                    .as_ref()
                    .map(|worker| worker.program.clone());
                let key = (id.clone(), incident.kind, name);
                if is_news(incident, before.incidents.get(&key), now) {
                    events.push(event_of(id, incident));
                }
                self.incidents.insert(key, incident.count);
            }
            let had_stall = before.stalls.iter().any(|(stalled, _)| stalled == id);
            let is_at_work = replica.state != Health::Gone && replica.progress.is_some();
            if had_stall && is_at_work && replica.stalls().is_empty() {
                events.push((format!("resumed.{}", part(id)), json!({"replica": id})));
            }
        }
        events
    }
}

/// Each further death is news. Trouble that goes on is not, since it may come with every frame.
fn is_news(incident: &IncidentView, told_count: Option<&u64>, now: Now) -> bool {
    match told_count {
        Some(count) => incident.kind == IncidentKind::Death && incident.count != *count,
        None => clock::parse_iso(&incident.time)
            .is_some_and(|time_ms| now.wall_ms - time_ms < NEWS_FOR_MS),
    }
}

fn event_of(replica: &str, incident: &IncidentView) -> (String, Value) {
    let kind = match incident.kind {
        IncidentKind::Death => "died",
        IncidentKind::Trouble => "trouble",
    };
    let worker = incident.worker.as_ref();
    let data = json!({
        "replica": replica,
        "worker": worker.map(|worker| &worker.id),
        "name": worker.map(|worker| &worker.program),
        "reason": incident.cause,
    });
    (format!("{kind}.{}", part(replica)), data)
}
