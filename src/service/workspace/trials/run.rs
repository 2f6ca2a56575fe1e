//! One trial while it runs: its keys, what has been found, and the edit that is to be sent next.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Watch;
use crate::{
    config::{Layers, State},
    fleet::{TrialFinding, TrialUpdate},
    support::timers,
    topic::position::{Offset, Position},
    validation::{Address, Edit, Verdict},
    wire::{TrialCause, TrialState, TrialStep},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::service) struct Run {
    /// Of the update that began it.
    pub at: Offset,
    /// The end that its temporary overrides name.
    pub until: i64,
    /// Those that are still on trial.
    keys: BTreeSet<Address>,
    /// Those that have a later change, which the trial's temporary override still hides.
    hiding: BTreeSet<Address>,
    /// Once set, the trial can only be taken back.
    pub harm: Option<TrialCause>,
}

/// What this instance has found since a trial's time was up. Another leader finds it anew.
#[derive(Clone, Default)]
pub(super) struct Closing {
    /// See [`Fleet::judge_trial`](crate::fleet::Fleet::judge_trial).
    pub asked_at: Option<Position>,
    pub is_sound: bool,
}

impl Run {
    pub fn new(at: Offset, until: i64, keys: BTreeSet<Address>) -> Self {
        Self {
            at,
            until,
            keys,
            hiding: BTreeSet::new(),
            harm: None,
        }
    }

    pub fn is_touched_by(&self, verdict: &Verdict) -> bool {
        keys_of(verdict).any(|key| self.keys.contains(&key) || self.hiding.contains(&key))
    }

    /// Takes an update's keys out of the trial, and gives those that were still in it.
    pub fn give_way(&mut self, verdict: &Verdict, after: &State) -> Vec<Address> {
        let taken_out: Vec<Address> = keys_of(verdict)
            .filter_map(|key| self.keys.take(&key))
            .collect();
        self.hiding.extend(taken_out.iter().cloned());
        let until = self.until;
        self.hiding
            .retain(|key| under_trial(after, key, until).is_some());
        taken_out
    }

    /// The keys that have its temporary override, with their layers.
    pub fn held_in<'a>(
        &'a self,
        overrides: &'a State,
    ) -> impl Iterator<Item = (&'a Address, &'a Layers)> {
        let keys = self.keys.iter().chain(&self.hiding);
        keys.filter_map(|key| Some((key, under_trial(overrides, key, self.until)?)))
    }

    /// Whether no update is needed to end it.
    pub fn has_nothing_left(&self) -> bool {
        self.keys.is_empty() && self.hiding.is_empty()
    }

    /// Looks at the fleet, and gives the cause if the trial is to be taken back.
    pub(super) fn judge(
        &self,
        reference: &str,
        closing: &mut Closing,
        watch: &Watch,
    ) -> Option<TrialCause> {
        let awaited = watch.listeners.iter().map(|(identity, _)| identity);
        if let Some(incident) = watch.fleet.incident_after(self.at, awaited) {
            return Some(incident);
        }
        closing.is_sound = false;
        if !watch.is_caught_up {
            return None;
        }
        let time_left = (watch.time_left)(self.until);
        if time_left <= timers::TRIAL_GRACE.get() {
            closing
                .asked_at
                .get_or_insert_with(|| watch.reader.position.clone());
        }
        let update = TrialUpdate {
            at: self.at,
            reference,
            has_key: &|key| self.keys.contains(key),
        };
        let finding = watch
            .fleet
            .judge_trial(&update, &watch.reader, closing.asked_at.as_ref());
        match finding {
            TrialFinding::Harmful(cause) => Some(cause),
            TrialFinding::Unproven(cause) => {
                (time_left < timers::LAST_CHANCE.get()).then_some(cause)
            }
            TrialFinding::Sound if time_left < timers::LAST_CHANCE.get() => {
                Some(TrialCause::new("the service could not keep it in time"))
            }
            TrialFinding::Sound => {
                closing.is_sound = true;
                None
            }
        }
    }

    pub(super) fn due_step(&self, trial: u64, closing: &Closing) -> Option<TrialStep> {
        let end = |state, cause| {
            Some(TrialStep::End {
                trial,
                state,
                cause,
            })
        };
        if self.keys.is_empty() {
            end(TrialState::Superseded, None)
        } else if self.harm.is_some() {
            end(TrialState::TakenBack, self.harm.clone())
        } else if closing.is_sound {
            end(TrialState::Kept, None)
        } else {
            (!self.hiding.is_empty()).then_some(TrialStep::GiveWay)
        }
    }

    /// Deleting is the only way to take a temporary override off, and takes the override beneath
    /// too. So each key is deleted, and then set to what is to last.
    pub fn edit_for(&self, step: &TrialStep, overrides: &State) -> Edit {
        let (ends, is_kept) = match step {
            TrialStep::End { state, .. } => (true, *state == TrialState::Kept),
            TrialStep::Start | TrialStep::GiveWay => (false, false),
        };
        let mut edit = Edit::default();
        let mut lift = |key: &Address, keeps: bool| {
            let Some(layers) = under_trial(overrides, key, self.until) else {
                return;
            };
            let tried = layers.temporary_text().map(|(value, _)| value);
            edit.delete.push(key.clone());
            if let Some(value) = if keeps { tried } else { layers.set_text() } {
                edit.set.push(key.sensor.as_deref(), &key.name, value);
            }
        };
        for key in &self.hiding {
            lift(key, false);
        }
        if ends {
            for key in &self.keys {
                lift(key, is_kept);
            }
        }
        edit
    }
}

pub(super) fn keys_of(verdict: &Verdict) -> impl Iterator<Item = Address> {
    let ops = verdict.ops.iter();
    ops.map(|op| Address::new(op.sensor.as_deref(), op.key.name()))
}

/// A key's layers, if its temporary override is the trial's.
fn under_trial<'a>(overrides: &'a State, key: &Address, until: i64) -> Option<&'a Layers> {
    let layers = overrides.layers(key.sensor.as_deref(), &key.name)?;
    let (_, end) = layers.temporary_text()?;
    (end == until).then_some(layers)
}
