//! What a change does that its author may not have meant.

use indexmap::{IndexMap, IndexSet};

use super::FleetBaselines;
use crate::{
    config::{DEFAULT_SENSOR, Layers, Stack, State},
    service::model::Names,
    support::{limits, text::delimited},
    validation::{Action, Address, Op, Verdict},
};

impl FleetBaselines {
    /// `overrides` are those before the change.
    pub fn about_change(&self, overrides: &State, verdict: &Verdict) -> Vec<String> {
        let mut resets = IndexMap::<String, Names>::new();
        for op in &verdict.ops {
            for reset in self.resets(overrides, op) {
                let sensors = resets.entry(reset).or_default();
                if let Some(id) = &op.sensor {
                    sensors.push(id);
                }
            }
        }
        let describe = |(reset, sensors): (&String, &Names)| {
            if sensors.count == 0 {
                reset.clone()
            } else {
                format!("{sensors}: {reset}")
            }
        };
        let mut warnings: Vec<String> = resets
            .iter()
            .take(limits::LISTED_KEYS)
            .map(describe)
            .collect();
        if resets.len() > warnings.len() {
            warnings.push(format!(
                "{} more fields are reset",
                resets.len() - warnings.len()
            ));
        }
        let is_cut_short = |op: &&Op| {
            let earlier = overrides
                .layers(op.sensor.as_deref(), op.key.name())
                .and_then(Layers::temporary_text);
            match (&op.action, earlier) {
                (Action::SetUntil(timed), Some((_, earlier))) => timed.until < earlier,
                _ => false,
            }
        };
        let cut_short = verdict.ops.iter().filter(is_cut_short);
        let cut_short: Names = cut_short
            .map(|op| Address::new(op.sensor.as_deref(), op.key.name()).to_string())
            .collect();
        if cut_short.count > 0 {
            warnings.push(format!(
                "this replaces a temporary override that would have lasted longer: {cut_short}"
            ));
        }
        warnings.extend(about_narrowing(overrides, verdict));
        if verdict
            .ops
            .iter()
            .any(|op| op.sensor.as_deref() == Some(DEFAULT_SENSOR))
        {
            warnings.extend(self.unknown().map(|unknown| {
                format!(
                    "a change to 'default' does not reach a sensor whose baseline has the key, \
                     and {unknown}"
                )
            }));
        }
        warnings
    }

    /// A sentence for each field that changes because a whole value leaves it out.
    fn resets(&self, overrides: &State, op: &Op) -> IndexSet<String> {
        let key = &op.key;
        let name = key.name();
        let mut resets = IndexSet::new();
        let Some(value) = op.action.value() else {
            return resets;
        };
        let omitted = key.omitted_fields(&value.text);
        if omitted.is_empty() {
            return resets;
        }
        let after = key.field_values(&value.text);
        let stack = Stack {
            only_lasting: !op.action.is_temporary(),
            ..Stack::of(overrides)
        };
        for reading in self.readings(stack, op.sensor.as_deref(), name) {
            let before = reading
                .value
                .map(|text| key.field_values(&text))
                .unwrap_or_default();
            for field in &omitted {
                let new = after
                    .get(*field)
                    .map_or("none".into(), |text| delimited(text));
                let from = match before.get(*field) {
                    None if reading.layer.is_none() => "a value that is not known".into(),
                    Some(old) if Some(old) != after.get(*field) => delimited(old),
                    _ => continue,
                };
                resets.insert(format!(
                    "the value of {name} leaves out {field}, which resets it from {from} to {new}"
                ));
            }
        }
        resets
    }
}

/// A key has one temporary override, so one with an audience ends any that other replicas run.
fn about_narrowing(overrides: &State, verdict: &Verdict) -> Option<String> {
    let audience = verdict.audience()?;
    let narrows = |op: &&Op| {
        let earlier = overrides.layers(op.sensor.as_deref(), op.key.name());
        let earlier = earlier.and_then(|layers| layers.temporary.as_ref());
        earlier.is_some_and(|earlier| {
            let had = earlier.audience.as_ref();
            had.is_none_or(|had| had.ids().any(|id| !audience.includes(id)))
        })
    };
    let keys = verdict.ops.iter().filter(narrows);
    let keys = Names::from_iter(
        keys.map(|op| Address::new(op.sensor.as_deref(), op.key.name()).to_string()),
    );
    (keys.count > 0).then(|| {
        format!("this ends the temporary override that other replicas have, since a key has only one: {keys}")
    })
}
