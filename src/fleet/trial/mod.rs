//! What the fleet shows of a change that is on trial.

mod observations;
mod reach;
mod work;

use std::collections::BTreeSet;

pub(crate) use self::{
    observations::Observations,
    reach::Reach,
    work::{Asked, WorkCheck},
};
use super::{
    Fleet, Health, Identity, ReplicaView, RolloutState, TrackedReplica, WorkerView,
    liveness::Liveness,
};
use crate::{
    support::limits,
    topic::position::{Offset, Position},
    validation::{Address, Audience},
    wire::{Incident, Process, ReaderState, TrialCause},
};

/// The last update to have set a trial's temporary overrides.
pub(crate) struct TrialUpdate<'a> {
    pub reach: &'a Reach,
    pub at: Offset,
    pub reference: &'a str,
    /// Those that are still being tried.
    pub keys: &'a BTreeSet<Address>,
    /// The end that its temporary overrides name.
    pub until: i64,
    /// It holds values back for later stages, so a listener that knows no audiences takes no part.
    pub is_aimed: bool,
}

pub(crate) enum TrialFinding {
    /// It is to be taken back.
    Harmful(TrialCause),
    /// It cannot be kept yet.
    Unproven(TrialCause),
    /// Every live replica of its stage and each worker there has it, and none has had an incident.
    Sound,
}

/// `worker` is `None` for the main process.
fn cause(replica: &str, worker: Option<&Process>, what: &str) -> TrialCause {
    let who = match worker {
        Some(worker) => format!("{worker} of replica {replica}"),
        None => format!("replica {replica}"),
    };
    TrialCause {
        reason: format!("{who}: {what}"),
        replica: Some(replica.into()),
        worker: worker.map(|worker| worker.id.clone()),
        ..TrialCause::default()
    }
}

impl Fleet {
    /// Whether any live replica, of the audience if there is one, would tell of an incident.
    pub fn can_vouch(&self, audience: Option<&Audience>) -> bool {
        self.blindness().is_none()
            && self.replicas.values().any(|known| {
                self.liveness(known) == Liveness::Live
                    && known.status.ready
                    && known.status.reports_incidents
                    && audience.is_none_or(|audience| audience.includes(&known.status.replica))
            })
    }

    /// Whether it has sent a status, and is not known to be gone.
    pub(super) fn is_live(&self, known: &TrackedReplica) -> bool {
        self.liveness(known) != Liveness::Gone && known.status.heartbeat_ms > 0
    }

    /// A death or a trouble in a replica that the trial had reached. `awaited` are the replicas that
    /// were not gone a moment ago.
    pub fn incident_under<'a>(
        &self,
        reach: &Reach,
        awaited: impl Iterator<Item = &'a Identity>,
    ) -> Option<TrialCause> {
        let is_under = |(replica, incident): &(&String, &Incident)| {
            reach
                .since(replica)
                .is_some_and(|at| incident.after.includes(at))
        };
        if let Some((replica, incident)) = self.incidents.iter().find(is_under) {
            return Some(cause(replica, incident.worker.as_ref(), &incident.cause));
        }
        let mut awaited = awaited.filter(|identity| reach.includes(&identity.replica));
        let is_silent = |known: &TrackedReplica| {
            !known.status.leaving && self.liveness(known) == Liveness::Gone
        };
        let silent = awaited.find(|identity| self.replicas.get(identity).is_some_and(is_silent))?;
        let position = &self.replicas.get(silent)?.status.reader.position;
        // A value that kills a main process leaves it no time for a word.
        let what = if position.includes(reach.since(&silent.replica)?) {
            "it has gone silent"
        } else {
            "it has gone silent, just before the change reached it or as it did"
        };
        Some(cause(&silent.replica, None, what))
    }

    /// `asked_at` is where the service stood when it asked every replica for its last word.
    pub fn judge_trial(
        &self,
        update: &TrialUpdate,
        service: &ReaderState,
        asked_at: Option<&Position>,
    ) -> TrialFinding {
        let rollout = self.rollout_of_trial(update, service);
        let statuses = self.statuses().filter_map(|(_, status)| status);
        let too_old = statuses.filter(|status| update.is_aimed && !status.knows_audiences);
        let too_old = BTreeSet::from_iter(too_old.map(|status| &status.replica));
        // Upstream's replicas take no temporary override, and so no part.
        let ours = || {
            let replicas = rollout.replicas.iter();
            replicas.filter(|replica| replica.workers.is_some() && !too_old.contains(&replica.id))
        };
        let refusal = ours().find_map(|replica| refusal_in(replica, update));
        if let Some(harm) = refusal.or_else(|| self.death_without_incident(update.reach)) {
            return TrialFinding::Harmful(harm);
        }
        let doubt = if let Some(blindness) = self.blindness() {
            Some(TrialCause::new(blindness))
        } else if !self.can_vouch(update.reach.audience()) {
            Some(TrialCause::new(match update.reach.audience() {
                Some(_) => {
                    "no live replica of its stage is left to vouch for it; workers that still run there \
                     keep the value until their listener is back"
                }
                None => "no live replica can vouch for it",
            }))
        } else {
            self.without_last_word(update.reach, asked_at)
                .or_else(|| ours().find_map(lag_in))
        };
        match doubt {
            Some(doubt) => TrialFinding::Unproven(doubt.unproven()),
            None if rollout.state == RolloutState::Pending => {
                let doubt = TrialCause::new("a replica has yet to send its status");
                TrialFinding::Unproven(doubt.unproven())
            }
            None => TrialFinding::Sound,
        }
    }

    /// A listener of release 0.1.0 tells of no incidents, but lists a dead worker for a minute.
    fn death_without_incident(&self, reach: &Reach) -> Option<TrialCause> {
        let mut statuses = self
            .replicas
            .values()
            .filter(|known| !known.is_foreign && !known.status.reports_incidents)
            .map(|known| &known.status);
        statuses.find_map(|status| {
            let at = reach.since(&status.replica)?;
            let dead = status.workers.iter().find(|worker| {
                let reached = worker.behind_at.as_ref();
                worker.dead && reached.unwrap_or(&status.reader.position).includes(at)
            })?;
            Some(cause(&status.replica, Some(&dead.process()), "it died"))
        })
    }

    fn without_last_word(&self, reach: &Reach, asked_at: Option<&Position>) -> Option<TrialCause> {
        let has_answered = |position| asked_at.is_some_and(|asked_at| !asked_at.covers(position));
        let (identity, _) = self.statuses().find(|(identity, status)| {
            reach.includes(&identity.replica)
                && status.is_none_or(|status| !has_answered(&status.reader.position))
        })?;
        Some(cause(
            &identity.replica,
            None,
            "it has sent no status since the trial's end",
        ))
    }
}

fn refusal_in(replica: &ReplicaView, update: &TrialUpdate) -> Option<TrialCause> {
    if replica.state == Health::Refusing {
        let unexplained = "it has sent no reason; compare its catalog with the service's";
        let why = replica.problem.as_deref().unwrap_or(unexplained);
        let what = format!("it refused the change ({why})");
        return Some(cause(&replica.id, None, &what));
    }
    let mut refusing = replica
        .workers()
        .iter()
        .filter(|worker| worker.state == Health::Refusing);
    refusing.find_map(|worker| {
        let mut refused = worker.refused.iter();
        let item = refused.find(|item| update.keys.contains(&item.key))?;
        let what = format!("it refused the change ({})", item.reason);
        Some(cause(&replica.id, Some(&worker.process()), &what))
    })
}

/// Who has not shown that it runs the change.
fn lag_in(replica: &ReplicaView) -> Option<TrialCause> {
    let describe = |state: Health, unknown: &Option<String>| match unknown {
        Some(why) => format!("it is not known to run the change ({why})"),
        None => format!("it is {state}, and not known to run the change"),
    };
    if replica.state != Health::Current {
        let what = describe(replica.state, &replica.unknown);
        return Some(cause(&replica.id, None, &what));
    }
    // What it refuses is about other keys, unless it refuses more than it lists.
    let runs_it = |worker: &WorkerView| {
        worker.state == Health::Current
            || worker.state == Health::Refusing && worker.refused.len() < limits::LISTED_KEYS
    };
    let worker = replica.workers().iter().find(|worker| !runs_it(worker))?;
    let what = describe(worker.state, &worker.unknown);
    Some(cause(&replica.id, Some(&worker.process()), &what))
}
