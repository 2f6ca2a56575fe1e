//! Who is in the fleet and what each has applied, as the topic shows it. No I/O and no clock.

mod rollout;
mod view;

use std::collections::{BTreeMap, HashSet, VecDeque};

pub(crate) use rollout::{Rollout, RolloutState};
pub(crate) use view::{FleetView, Health, ReplicaView, WorkerView};

use crate::{
    position::{Offset, Position},
    validation::{Address, Verdict},
    wire::{Ack, Header, Kind, Message, Record, Status},
};

/// A replica is gone after missing this many heartbeats.
const MISSED_HEARTBEATS: i64 = 3;
/// How long a replica that is gone is still listed, and one of upstream's after its last ack.
const REMEMBERED_MS: i64 = 10 * 60_000;
/// How long upstream's replicas get to ack before they are counted anew.
const UPSTREAM_ACK_MS: i64 = 5_000;
const TRACKED_UPDATES: usize = 1_000;
const TRACKED_ACKS: usize = 100_000;
/// Past this many keys an update is taken to touch any key.
const TRACKED_KEYS: usize = 100;

#[derive(Default)]
pub(crate) struct Fleet {
    replicas: BTreeMap<String, Seen>,
    updates: VecDeque<Tracked>,
    /// Just past the last update.
    latest: Position,
    /// Upstream's replicas send no status and no id. All that shows is how many acks an upsert gets.
    upstream: Upstream,
    /// Since when the topic has been out of reach.
    blind_since_ms: Option<i64>,
}

struct Seen {
    status: Status,
    at_ms: i64,
}

impl Seen {
    fn is_live(&self, now_ms: i64) -> bool {
        let patience =
            i64::try_from(self.status.heartbeat_ms).unwrap_or(i64::MAX).saturating_mul(MISSED_HEARTBEATS);
        !self.status.leaving && now_ms.saturating_sub(self.at_ms) < patience.min(REMEMBERED_MS)
    }
}

#[derive(Default, Clone, Copy)]
struct Upstream {
    count: usize,
    at_ms: i64,
}

struct Tracked {
    at: Offset,
    at_ms: i64,
    reference: String,
    is_edit: bool,
    keys: Option<HashSet<Address>>,
    /// What the ladder is expected to reject of an update that it accepts in part.
    foreseen_error: Option<String>,
    answers: Vec<Ack>,
}

impl Tracked {
    fn upstream_answers(&self) -> impl Iterator<Item = &Ack> {
        self.answers.iter().filter(|answer| answer.replica.is_none())
    }
}

impl Fleet {
    /// Takes in any record.
    pub fn observe(&mut self, record: &Record, now_ms: i64) {
        let Some(message) = &record.message else { return };
        let at_ms = record.seen_ms(now_ms);
        match message.kind {
            Kind::Status => {
                let Some(status) = message.json::<Status>().filter(|it| !it.replica.is_empty()) else {
                    return;
                };
                if self.replicas.insert(status.replica.clone(), Seen { status, at_ms }).is_none() {
                    self.replicas.retain(|_, seen| now_ms.saturating_sub(seen.at_ms) < REMEMBERED_MS);
                }
            }
            Kind::Upsert | Kind::Edit => {
                self.latest.pass(record.at);
                let room = (TRACKED_ACKS / self.replicas.len().max(1)).clamp(2, TRACKED_UPDATES);
                self.updates.drain(..(self.updates.len() + 1).saturating_sub(room));
                let reference = crate::wire::ack_reference(message, record.time_ms, now_ms);
                let is_edit = message.kind == Kind::Edit;
                self.updates.push_back(Tracked {
                    at: record.at,
                    at_ms,
                    reference,
                    is_edit,
                    keys: None,
                    foreseen_error: None,
                    answers: Vec::new(),
                });
            }
            Kind::Ack | Kind::EditAck => self.on_ack(message, at_ms),
            Kind::UpsertAll | Kind::RequestConfig | Kind::Notify => {}
        }
    }

    fn on_ack(&mut self, ack: &Message, at_ms: i64) {
        let answers = ack.header(Header::Answers).and_then(Offset::parse);
        let is_answered = |it: &&mut Tracked| answers.map_or(it.reference == ack.reference, |at| it.at == at);
        let Some(update) = self.updates.iter_mut().rfind(is_answered) else { return };
        let Some(answer) = Ack::of(ack) else { return };
        if let Some(replica) = &answer.replica {
            // An ack is a sign of life too.
            self.replicas.get_mut(replica).into_iter().for_each(|seen| seen.at_ms = seen.at_ms.max(at_ms));
        } else {
            self.upstream =
                Upstream { count: (update.upstream_answers().count() + 1).max(self.upstream.count), at_ms };
        }
        update.answers.push(answer);
    }

    /// Says which keys an update touches, so that trouble with other keys is not held against it.
    pub fn describe(&mut self, at: Offset, verdict: &Verdict) {
        let Some(update) = self.updates.iter_mut().rfind(|it| it.at == at) else { return };
        let keys = verdict.ops.iter().map(|op| Address::new(op.sensor.as_deref(), op.key.name()));
        update.keys = (verdict.ops.len() <= TRACKED_KEYS).then(|| keys.collect());
        update.foreseen_error = verdict.error().filter(|_| !verdict.ops.is_empty());
    }

    /// Counts on a replica that was live when an earlier observer stopped, until it speaks or is gone.
    pub fn expect(&mut self, replica: String, heartbeat_ms: u64, now_ms: i64) {
        let status = Status { replica: replica.clone(), heartbeat_ms, ..Status::default() };
        self.replicas.entry(replica).or_insert(Seen { status, at_ms: now_ms });
    }

    /// While the topic cannot be read, silence says nothing about a replica, so time stands still.
    pub fn lose_sight(&mut self, now_ms: i64) {
        self.blind_since_ms.get_or_insert(now_ms);
    }

    /// The replicas that were live need time to find the broker again too.
    pub fn regain_sight(&mut self, now_ms: i64) {
        if let Some(lost_ms) = self.blind_since_ms.take() {
            self.replicas
                .values_mut()
                .filter(|seen| seen.is_live(lost_ms))
                .for_each(|seen| seen.at_ms = now_ms);
        }
    }

    fn time(&self, now_ms: i64) -> i64 {
        self.blind_since_ms.unwrap_or(now_ms)
    }

    /// Forgets positions, because the topic is no longer the one that they are in.
    pub fn start_over(&mut self) {
        self.updates.clear();
        self.latest = Position::default();
        self.replicas.values_mut().for_each(|seen| seen.status.standing = Default::default());
    }

    pub fn live(&self, now_ms: i64) -> impl Iterator<Item = &Status> {
        self.replicas.values().filter(move |seen| seen.is_live(now_ms)).map(|seen| &seen.status)
    }

    pub fn has_read(&self, update: Offset) -> bool {
        self.latest.includes(update)
    }

    fn upstream_count(&self, now_ms: i64) -> usize {
        if now_ms.saturating_sub(self.upstream.at_ms) > REMEMBERED_MS {
            return 0;
        }
        let mut upserts = self.updates.iter().filter(|it| !it.is_edit).rev();
        let mut recent = 0;
        // The last upsert that has had its time says how many are left.
        upserts
            .find_map(|it| {
                recent = recent.max(it.upstream_answers().count());
                (now_ms.saturating_sub(it.at_ms) > UPSTREAM_ACK_MS).then_some(recent)
            })
            .unwrap_or(self.upstream.count)
    }
}

#[cfg(test)]
mod tests;
