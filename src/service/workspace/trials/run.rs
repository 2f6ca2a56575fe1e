//! One trial while it runs: its keys, where it stands, and what is due.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use super::{Stages, guard_watch::GuardWatch};
use crate::{
    fleet::{Observations, Reach},
    support::{clock, timers},
    topic::position::{Offset, Position},
    validation::{Action, Address, Audience, Verdict},
    wire::{Renewal, TrialCause, TrialEnd, TrialEvidence, TrialState, TrialStep},
};

#[derive(Debug, Clone)]
pub(in crate::service) struct Run {
    pub id: u64,
    /// Of the last update to have set its temporary overrides, as is the reference.
    pub at: Offset,
    pub(super) reference: String,
    /// The end that they name.
    pub(super) until: i64,
    /// When that comes, on our steady clock.
    pub deadline: Duration,
    pub(super) keys: Arc<Keys>,
    /// Its values that were stored, and that the present catalog has not taken.
    pub(super) refused: Arc<BTreeMap<Address, String>>,
    pub phase: Phase,
    pub stages: Stages,
    pub reach: Reach,
    /// When its stage began, in milliseconds after the Unix epoch.
    pub(super) stage_began_ms: i64,
    /// All that were there when it began.
    pub(super) first_replicas: Audience,
    /// See [`Trial::paused_with_ms`](crate::service::model::Trial::paused_with_ms).
    pub(super) paused_with_ms: Option<u64>,
    pub(super) guards: Vec<GuardWatch>,
    /// See [`TrialTerms::guards_read_at`](crate::wire::TrialTerms::guards_read_at).
    pub(super) guards_read_at: Option<f64>,
    pub(super) observations: Observations,
    /// When to store the news that those and the guards have.
    pub(super) save_at: Option<Duration>,
    /// When the replicas were last asked for their statuses.
    pub(super) asked_when: Duration,
    /// When the plot of its progress last got a point.
    pub(super) plotted_when: Duration,
}

/// The keys whose temporary overrides are a trial's.
#[derive(Debug, Clone, Default)]
pub(super) struct Keys {
    pub tried: BTreeSet<Address>,
    /// These have a later change, which the trial still hides.
    pub hiding: BTreeSet<Address>,
}

/// Where a running trial stands. Each renewal takes it from one of the first four to the first, and it
/// never goes back to those from a later one.
#[derive(Debug, Clone, PartialEq)]
pub(in crate::service) enum Phase {
    /// Its stage's time is not up, or it is paused.
    Watching,
    /// Its stage needs this much more time, as when a guard could not be read.
    Extending(Duration),
    /// Every replica has been asked for its last word, when the service had read so far.
    Closing { asked_at: Position },
    /// All have given it, and nothing has gone wrong.
    Proven { asked_at: Position },
    /// Its end takes several records, and some keys have been kept.
    Keeping,
    TakingBack {
        cause: TrialCause,
        /// After missed records, the replicas may have later values beneath it than we do.
        knows_beneath: bool,
    },
    /// Its temporary overrides have ended by themselves, and no record can end it any more.
    Lapsed { cause: TrialCause },
}

/// What a trial needs of its workspace's queue.
#[derive(Debug, Clone, PartialEq)]
pub(in crate::service) enum Due {
    Step(TrialStep),
    /// Word that no step of its is on its way.
    Lapse,
}

impl Run {
    pub(super) fn stage_length(&self) -> Duration {
        Duration::from_millis(self.stages.length_ms)
    }

    /// When its stage's time is up, or its pause must be renewed.
    pub(super) fn due_at(&self) -> Duration {
        self.deadline.saturating_sub(timers::TRIAL_GRACE.get())
    }

    /// The renewal that would change nothing.
    pub fn as_it_stands(&self, now: Duration) -> Renewal {
        let left = clock::millis(self.due_at().saturating_sub(now)).unsigned_abs();
        Renewal {
            trial: self.id,
            stage: self.stages.number,
            left_ms: self.paused_with_ms.unwrap_or(left),
            is_paused: self.paused_with_ms.is_some(),
        }
    }

    /// `None` in the last.
    pub fn next_stage(&self) -> Option<Renewal> {
        (self.stages.number < self.stages.count()).then_some(Renewal {
            trial: self.id,
            stage: self.stages.number + 1,
            left_ms: self.stages.length_ms,
            is_paused: self.paused_with_ms.is_some(),
        })
    }

    /// Says which guard was broken when it was last read, if it is still being judged.
    pub fn breach(&self) -> Option<String> {
        let breach = self.guards.iter().find_map(GuardWatch::breach);
        self.is_open().then_some(breach)?
    }

    /// Whether later changes have taken all of its keys.
    pub fn is_superseded(&self) -> bool {
        self.keys.tried.is_empty()
    }

    /// Whether it may still be kept, and its end has not begun.
    pub(super) fn is_open(&self) -> bool {
        self.harm().is_none() && self.phase != Phase::Keeping
    }

    pub(super) fn save_within(&mut self, delay: Duration, now: Duration) {
        self.save_at = Some(self.save_at.unwrap_or(Duration::MAX).min(now + delay));
    }

    /// Why it cannot be kept any more.
    pub fn harm(&self) -> Option<&TrialCause> {
        match &self.phase {
            Phase::TakingBack { cause, .. } | Phase::Lapsed { cause } => Some(cause),
            _ => None,
        }
    }

    pub(super) fn knows_beneath(&self) -> bool {
        match self.phase {
            Phase::TakingBack { knows_beneath, .. } => knows_beneath,
            _ => true,
        }
    }

    /// The keys that have its temporary override.
    pub fn held(&self) -> impl Iterator<Item = &Address> {
        self.keys.hiding.iter().chain(&self.keys.tried)
    }

    pub(super) fn is_touched_by(&self, verdict: &Verdict) -> bool {
        let Keys { tried, hiding } = &*self.keys;
        touches(verdict).any(|(key, _)| tried.contains(&key) || hiding.contains(&key))
    }

    /// Takes an update's keys out of the trial, and gives those that were still being tried.
    pub(super) fn give_way(&mut self, verdict: &Verdict) -> Vec<Address> {
        let Keys { tried, hiding } = Arc::make_mut(&mut self.keys);
        let mut taken_out = Vec::new();
        for (key, touch) in touches(verdict) {
            let was_tried = tried.remove(&key);
            if was_tried {
                taken_out.push(key.clone());
            }
            match touch {
                Touch::Beneath if was_tried => drop(hiding.insert(key)),
                Touch::Beneath => {}
                Touch::Temporary => drop(hiding.remove(&key)),
            }
        }
        taken_out
    }

    /// A record that is a part of its end has been applied.
    pub(super) fn on_part_of(&mut self, end: &TrialEnd) {
        if end.state == TrialState::Kept {
            // Had the end fitted one record, harm that came after it would be too late as well.
            self.phase = Phase::Keeping;
        } else if let Some(cause) = &end.cause {
            self.condemn(cause.clone(), true);
        }
    }

    /// The first cause stands.
    pub(super) fn condemn(&mut self, cause: TrialCause, knows_beneath: bool) {
        if !matches!(self.phase, Phase::Lapsed { .. }) {
            self.phase = Phase::TakingBack {
                knows_beneath: knows_beneath && self.knows_beneath(),
                cause: self.first_cause(cause),
            };
        }
    }

    pub(super) fn lapse(&mut self) {
        let why = if self.phase == Phase::Keeping {
            "the service could not keep all of it in time"
        } else {
            "the service was away at its end, so the override has ended by itself"
        };
        self.phase = Phase::Lapsed {
            cause: self.first_cause(TrialCause::new(why).unproven()),
        };
    }

    fn first_cause(&self, mut cause: TrialCause) -> TrialCause {
        if self.phase == Phase::Keeping {
            cause.reason += "; some of its keys had been kept by then, and stay";
        }
        self.harm().cloned().unwrap_or(cause)
    }

    pub fn evidence(&self) -> Option<TrialEvidence> {
        self.observations.evidence()
    }

    /// How it ends, if that is settled.
    pub(super) fn ending(&self) -> Option<TrialEnd> {
        let (state, cause) = match &self.phase {
            Phase::Keeping => (TrialState::Kept, None),
            _ if self.is_superseded() => (TrialState::Superseded, None),
            Phase::TakingBack { cause, .. } | Phase::Lapsed { cause } => {
                (TrialState::TakenBack, Some(cause.clone()))
            }
            Phase::Proven { .. } if self.next_stage().is_none() => (TrialState::Kept, None),
            _ => return None,
        };
        Some(TrialEnd {
            trial: self.id,
            state,
            cause,
            evidence: self.evidence(),
        })
    }

    pub fn due(&self, now: Duration) -> Option<Due> {
        if matches!(self.phase, Phase::Lapsed { .. }) {
            return None;
        }
        if now >= self.deadline {
            return Some(Due::Lapse);
        }
        let uncovering = TrialStep::GiveWay { part_of: None };
        let step = self.ending().map(TrialStep::End);
        step.or((!self.keys.hiding.is_empty()).then_some(uncovering))
            .or_else(|| self.due_renewal(now).map(TrialStep::Renew))
            .map(Due::Step)
    }

    fn due_renewal(&self, now: Duration) -> Option<Renewal> {
        match self.phase {
            Phase::Proven { .. } => self.next_stage(),
            Phase::Extending(length) => Some(Renewal {
                left_ms: clock::millis(length).unsigned_abs(),
                ..self.as_it_stands(now)
            }),
            Phase::Watching if self.paused_with_ms.is_some() && now >= self.due_at() => {
                Some(self.as_it_stands(now))
            }
            _ => None,
        }
    }
}

/// Which layer of a key an update changes.
enum Touch {
    /// Only the override.
    Beneath,
    /// The temporary override, and perhaps the other too.
    Temporary,
}

fn touches(verdict: &Verdict) -> impl Iterator<Item = (Address, Touch)> {
    let ops = verdict.ops.iter().map(|op| {
        let touch = match op.action {
            Action::Set(_) => Touch::Beneath,
            Action::SetUntil(..) | Action::Delete => Touch::Temporary,
        };
        (Address::new(op.sensor.as_deref(), op.key.name()), touch)
    });
    let dormant = verdict
        .dormant_deletions
        .iter()
        .chain(&verdict.dormant_ends);
    ops.chain(dormant.map(|key| (key.clone(), Touch::Temporary)))
}

pub(super) fn keys_of(verdict: &Verdict) -> impl Iterator<Item = Address> {
    touches(verdict).map(|(key, _)| key)
}
