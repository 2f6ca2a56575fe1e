//! One trial while it runs: its keys, where it stands, and what is due.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use serde::{Deserialize, Serialize};

use crate::{
    fleet::Observations,
    topic::position::{Offset, Position},
    validation::{Action, Address, Verdict},
    wire::{TrialCause, TrialEnd, TrialEvidence, TrialState, TrialStep},
};

/// Copies are cheap.
#[derive(Debug, Clone)]
pub(in crate::service) struct Run {
    pub id: u64,
    /// Of the update that began it.
    pub at: Offset,
    /// The end that its temporary overrides name.
    pub(super) until: i64,
    /// When that comes, on our steady clock.
    pub deadline: Duration,
    pub(super) keys: Arc<Keys>,
    /// Its values that were stored, and that the present catalog has not taken.
    pub(super) refused: Arc<BTreeMap<Address, String>>,
    pub phase: Phase,
    pub(super) observations: Observations,
    /// Since when those have had news that is not stored.
    pub(super) unsaved_since: Option<Duration>,
    /// When the replicas were last asked for their statuses.
    pub(super) asked_when: Duration,
}

/// The keys whose temporary overrides are a trial's.
#[derive(Debug, Clone, Default)]
pub(super) struct Keys {
    pub tried: BTreeSet<Address>,
    /// These have a later change, which the trial still hides.
    pub hiding: BTreeSet<Address>,
}

/// Where a running trial stands. It never goes back to one of the first three from a later one.
#[derive(Debug, Clone, PartialEq)]
pub(in crate::service) enum Phase {
    /// Its time is not up.
    Watching,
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

/// The column `run`. What a leader has found of the first three phases, the next finds anew.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct StoredRun {
    at: Offset,
    pub until: i64,
    keys: BTreeSet<Address>,
    hiding: BTreeSet<Address>,
    harm: Option<TrialCause>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    has_missed_records: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_partly_kept: bool,
    #[serde(default)]
    observations: Observations,
}

impl Run {
    pub(super) fn new(
        id: u64,
        at: Offset,
        (until, deadline): (i64, Duration),
        tried: BTreeSet<Address>,
    ) -> Self {
        Self {
            id,
            at,
            until,
            deadline,
            keys: Arc::new(Keys {
                tried,
                ..Keys::default()
            }),
            refused: Arc::default(),
            phase: Phase::Watching,
            observations: Observations::default(),
            unsaved_since: None,
            asked_when: Duration::ZERO,
        }
    }

    pub(super) fn from_stored(id: u64, stored: StoredRun, deadline: Duration) -> Self {
        Self {
            id,
            at: stored.at,
            until: stored.until,
            deadline,
            keys: Arc::new(Keys {
                tried: stored.keys,
                hiding: stored.hiding,
            }),
            refused: Arc::default(),
            phase: match stored.harm {
                Some(cause) => Phase::TakingBack {
                    cause,
                    knows_beneath: !stored.has_missed_records,
                },
                None if stored.is_partly_kept => Phase::Keeping,
                None => Phase::Watching,
            },
            observations: stored.observations,
            unsaved_since: None,
            asked_when: Duration::ZERO,
        }
    }

    pub(super) fn to_stored(&self) -> StoredRun {
        StoredRun {
            at: self.at,
            until: self.until,
            keys: self.keys.tried.clone(),
            hiding: self.keys.hiding.clone(),
            harm: self.harm().cloned(),
            has_missed_records: !self.knows_beneath(),
            is_partly_kept: self.phase == Phase::Keeping,
            observations: self.observations.clone(),
        }
    }

    /// Why it cannot be kept any more.
    pub fn harm(&self) -> Option<&TrialCause> {
        match &self.phase {
            Phase::TakingBack { cause, .. } | Phase::Lapsed { cause } => Some(cause),
            Phase::Watching | Phase::Closing { .. } | Phase::Proven { .. } | Phase::Keeping => None,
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
            _ if self.keys.tried.is_empty() => (TrialState::Superseded, None),
            Phase::TakingBack { cause, .. } | Phase::Lapsed { cause } => {
                (TrialState::TakenBack, Some(cause.clone()))
            }
            Phase::Proven { .. } => (TrialState::Kept, None),
            Phase::Watching | Phase::Closing { .. } => return None,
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
            .map(Due::Step)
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
