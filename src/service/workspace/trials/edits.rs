//! The edit for a trial's step, in a form that fits a record.

use std::time::Duration;

use super::{Run, stages::edit_of};
use crate::{
    config::{Layers, State},
    fleet::Fleet,
    support::{clock, timers},
    validation::{Address, Edit, Temporary},
    wire::{Renewal, TrialState, TrialStep},
};

/// How much of a step goes into one record. It shrinks each time that the broker refuses one.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::service) struct Portion {
    max_keys: usize,
    /// The overrides beneath the trial are not named. A take-back then takes less room than the
    /// trial's start did.
    is_compact: bool,
}

impl Default for Portion {
    fn default() -> Self {
        Self {
            max_keys: usize::MAX,
            is_compact: false,
        }
    }
}

/// What to send for a step.
pub(in crate::service) struct StepEdit {
    pub edit: Edit,
    /// An end becomes a part of that end while keys are left.
    pub step: TrialStep,
    /// What to try if this is too large.
    pub smaller: Option<Portion>,
}

impl Run {
    /// `sent_ms` is the time that the record will have. An `Err` says why its stage selects nothing.
    pub fn edit_for_renewal(
        &self,
        renewal: Renewal,
        overrides: &State,
        fleet: &Fleet,
        sent_ms: i64,
    ) -> Result<StepEdit, String> {
        let length = if renewal.is_paused {
            self.stage_length().max(timers::PAUSE_STEP.get())
        } else {
            Duration::from_millis(renewal.left_ms)
        };
        let until = sent_ms.saturating_add(clock::millis(length + timers::TRIAL_GRACE.get()));
        let mut tried = Vec::from_iter(self.keys.tried.iter().filter_map(|key| {
            let sensor = key.sensor.as_deref();
            let timed = overrides.layers(sensor, &key.name)?.temporary.as_ref()?;
            let item = Temporary::new(sensor, &key.name, (&timed.value.text, until));
            Some((item, timed.audience.clone()))
        }));
        if tried.len() < self.keys.tried.len() {
            return Err("the trial's temporary override has ended already".into());
        }
        if renewal.stage > self.stages.number {
            tried = self.stages.widen(renewal.stage, tried, fleet)?;
        }
        Ok(StepEdit {
            edit: edit_of(tried),
            step: TrialStep::Renew(renewal),
            smaller: None,
        })
    }

    /// For an end, or for giving way.
    pub fn edit_for(&self, step: TrialStep, overrides: &State, portion: Portion) -> StepEdit {
        let (count, is_kept) = match &step {
            TrialStep::End(end) => (self.held().count(), end.state == TrialState::Kept),
            _ => (self.keys.hiding.len(), false),
        };
        let taken = count.min(portion.max_keys);
        let mut edit = Edit::default();
        for key in self.held().take(taken) {
            let layers = overrides.layers(key.sensor.as_deref(), &key.name);
            let tried = layers.and_then(Layers::temporary_text);
            let tried = tried.map(|(value, _)| value);
            let beneath = layers.and_then(Layers::set_text);
            let dormant = overrides.dormant_text(key.sensor.as_deref(), &key.name);
            if is_kept && self.keys.tried.contains(key) {
                replace_both_layers(&mut edit, key, tried);
            } else if portion.is_compact || !self.knows_beneath() || dormant.is_some() {
                // Every replica that runs the trial takes this value, whatever its catalog.
                let value = tried.or(self.refused.get(key).map(String::as_str));
                end_temporary(&mut edit, key, value.unwrap_or_default());
            } else {
                replace_both_layers(&mut edit, key, beneath);
            }
        }
        let smaller = if !portion.is_compact && !is_kept {
            Some(Portion {
                is_compact: true,
                ..portion
            })
        } else {
            (taken > 1).then_some(Portion {
                max_keys: taken.div_ceil(2),
                ..portion
            })
        };
        StepEdit {
            edit,
            step: match step {
                TrialStep::End(end) if taken < count => TrialStep::GiveWay { part_of: Some(end) },
                whole => whole,
            },
            smaller,
        }
    }
}

/// This also mends a replica whose override had drifted.
fn replace_both_layers(edit: &mut Edit, key: &Address, lasting: Option<&str>) {
    edit.delete.push(key.clone());
    if let Some(value) = lasting {
        edit.set.push(key.sensor.as_deref(), &key.name, value);
    }
}

fn end_temporary(edit: &mut Edit, key: &Address, value: &str) {
    edit.temporary.push(Temporary {
        sensor: key.sensor.clone(),
        name: key.name.clone(),
        value: value.into(),
        until: Temporary::ENDED,
    });
}
