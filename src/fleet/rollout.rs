//! How far one update has spread.

use std::collections::HashMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Fleet, Health, ReplicaView, Seen, Tracked, WorkerView, view::differs};
use crate::{
    position::Offset,
    validation::{Address, Outcome},
    wire::{Ack, Standing, WorkerStatus},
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
    /// The live replicas. Here `current` means that this update is applied.
    pub replicas: Vec<ReplicaView>,
    pub workers_applied: usize,
    pub workers: usize,
}

impl Fleet {
    pub fn rollout(&self, at: Offset, service: Option<&Standing>, now_ms: i64) -> Rollout {
        let (update, now_ms) = (self.updates.iter().rfind(|it| it.at == at), self.time(now_ms));
        let acks = update.map(|it| it.answers.clone()).unwrap_or_default();
        let acked =
            acks.iter().filter_map(|ack| Some((ack.outcome, self.replicas.get(ack.replica.as_ref()?)?)));
        let holder = acked.into_iter().find(|(outcome, seen)| {
            *outcome == Outcome::Success && seen.status.standing.position.includes(at)
        });
        let witness =
            service.map_or(Witness::Replica(holder.map(|(_, seen)| &seen.status.standing)), Witness::Service);
        let answers: HashMap<&String, &Ack> =
            acks.iter().filter_map(|ack| Some((ack.replica.as_ref()?, ack))).collect();
        let live = self.replicas.values().filter(|seen| seen.is_live(now_ms));
        let mut replicas: Vec<ReplicaView> = live
            .map(|seen| progress(seen, at, update, answers.get(&seen.status.replica).copied(), witness))
            .collect();
        if let Some(update) = update {
            let mut answers = update.upstream_answers();
            for index in 0..self.upstream_count(now_ms).max(update.upstream_answers().count()) {
                let (state, problem) = match answers.next() {
                    Some(answer) if answer.outcome == Outcome::Success => (Health::Current, None),
                    Some(answer) => (Health::Refusing, answer.error.clone()),
                    None if update.is_edit => (
                        Health::Refusing,
                        Some("upstream's replicas cannot delete, or set for a time".into()),
                    ),
                    None => (Health::Behind, None),
                };
                replicas.push(ReplicaView::upstream(index, state, problem, self.upstream.at_ms));
            }
        }
        let workers = || replicas.iter().flat_map(ReplicaView::workers).map(|worker| worker.state);
        let any = |wanted: &[Health]| {
            replicas.iter().map(|it| it.state).chain(workers()).any(|it| wanted.contains(&it))
        };
        // A replica whose ack has come and whose first status has not.
        let unheard =
            acks.iter().filter_map(|ack| ack.replica.as_ref()).any(|id| !self.replicas.contains_key(id));
        let state = if unheard || any(&[Health::Behind, Health::Drifted]) {
            RolloutState::Pending
        } else if replicas.is_empty() {
            RolloutState::NoReplicas
        } else if any(&[Health::Refusing]) {
            RolloutState::Refused
        } else {
            RolloutState::Applied
        };
        let workers_applied = workers().filter(|state| *state == Health::Current).count();
        Rollout { state, acks, workers_applied, workers: workers().count(), replicas }
    }
}

/// Whom a replica that has not acked is compared with.
#[derive(Clone, Copy)]
enum Witness<'a> {
    Service(&'a Standing),
    /// One that has acked, if any has.
    Replica(Option<&'a Standing>),
}

fn progress(
    seen: &Seen,
    at: Offset,
    update: Option<&Tracked>,
    answer: Option<&Ack>,
    witness: Witness,
) -> ReplicaView {
    let status = &seen.status;
    // Whether a list of `count` keys, of which only some are given, may include one of the update's.
    let may_touch = |listed: &mut dyn ExactSizeIterator<Item = &Address>, count: usize| match update
        .and_then(|it| it.keys.as_ref())
    {
        Some(keys) if listed.len() >= count => listed.filter(|key| keys.contains(key)).count() > 0,
        _ => count > 0,
    };
    let is_foreseen =
        |answer: &Ack| answer.error.is_some() && update.is_some_and(|it| it.foreseen_error == answer.error);
    let took_it = answer.is_some_and(|answer| answer.outcome == Outcome::Success || is_foreseen(answer));
    let may_lack_it = || match witness {
        Witness::Service(service) => {
            differs(status, service) && may_touch(&mut status.drift.iter(), status.drift_count.max(1))
        }
        Witness::Replica(holder) => {
            status.since.includes(at) && holder.is_none_or(|it| it.digest != status.standing.digest)
        }
    };
    let state = if !took_it && (answer.is_some() || status.failed.contains(&at)) {
        Health::Refusing
    } else if !status.standing.position.includes(at) || !status.ready && !took_it {
        Health::Behind
    } else if !took_it && may_lack_it() {
        // It came after the update, or missed it, and has not got the values another way.
        Health::Drifted
    } else {
        Health::Current
    };
    let worker_state = |worker: &WorkerStatus| match state {
        Health::Current if worker.behind_at.as_ref().is_some_and(|position| !position.includes(at)) => {
            Health::Behind
        }
        Health::Current if may_touch(&mut worker.refused.iter().map(|it| &it.key), worker.refused_count) => {
            Health::Refusing
        }
        _ => state,
    };
    let workers = status.workers.iter().filter(|it| !it.dead).map(|it| WorkerView::new(it, worker_state(it)));
    let view = ReplicaView::new(seen, state, workers.collect());
    ReplicaView { problem: answer.and_then(|it| it.error.clone()).or(view.problem.clone()), ..view }
}
