//! What upstream's replicas run. They send no status and ignore edits, but each ack has their whole
//! config, which can be compared with what should run.

use std::collections::VecDeque;

use foldhash::HashMap;
use indexmap::IndexSet;
use serde::Deserialize;

use crate::{
    config::{Layers, State, value_hash},
    fleet::UpstreamDrift,
    service::effective::FleetBaselines,
    stamps::Cell,
    support::limits,
    validation::{Address, Patch},
    wire::Message,
};

/// Such a replica misses every deletion, so the latest few stand for all.
const REMEMBERED_DELETIONS: usize = 100;

/// The hash of each value in an ack.
type Acked = HashMap<Cell, u64>;

#[derive(Default)]
pub(super) struct UpstreamValues {
    /// For each replica, in the order of the acks. `None` where none has had a config.
    acked: Vec<Option<Acked>>,
    deleted: VecDeque<(Address, u64)>,
    /// The revision that the present acks and baselines have been compared at.
    compared_at: Option<u64>,
}

impl UpstreamValues {
    pub fn load(deleted: &VecDeque<(Address, u64)>) -> Self {
        Self {
            deleted: deleted.clone(),
            ..Self::default()
        }
    }

    /// The overrides that were deleted last, each with the hash of the value that it had.
    pub fn deleted(&self) -> &VecDeque<(Address, u64)> {
        &self.deleted
    }

    /// Takes the ack that is number `index` among those of the last upsert. A failure has no
    /// config, and has changed none.
    pub fn on_ack(&mut self, index: usize, ack: &Message) {
        #[derive(Deserialize)]
        struct Body {
            config: Patch,
        }
        let Some(Body { config }) = ack.json() else {
            return;
        };
        if self.acked.len() <= index {
            self.acked.resize(index + 1, None);
        }
        let mut acked = Acked::default();
        for (sensor, name, text) in config.items() {
            // Of a name that a baseline repeats, the first counts.
            acked
                .entry(Cell::of_override(sensor, name))
                .or_insert_with(|| value_hash(sensor, name, text));
        }
        self.acked[index] = Some(acked);
        self.compared_at = None;
    }

    pub fn on_edit(&mut self, before: &State, after: &State) {
        for difference in before.differences(after) {
            let stays = difference.after.is_some_and(|layers| layers.set.is_some());
            if !stays && let Some(text) = difference.before.and_then(|layers| layers.set_text()) {
                let hash = value_hash(difference.sensor_id(), difference.key.name(), text);
                if self.deleted.len() >= REMEMBERED_DELETIONS {
                    self.deleted.pop_front();
                }
                self.deleted.push_back((difference.address(), hash));
            }
        }
    }

    /// For when those replicas are long gone.
    pub fn forget_acks(&mut self) {
        self.acked.clear();
        self.compared_at = None;
    }

    pub fn on_baseline(&mut self) {
        self.compared_at = None;
    }

    /// How each replica differs from `overrides`, if that may have changed since the last call.
    pub fn compare(
        &mut self,
        overrides: &State,
        revision: u64,
        baselines: impl Fn() -> FleetBaselines,
    ) -> Option<Vec<Option<UpstreamDrift>>> {
        if self.compared_at.replace(revision) == Some(revision) {
            return None;
        }
        let drift_of =
            |acked: &Option<Acked>| Some(self.drift(acked.as_ref()?, overrides, &baselines()));
        Some(self.acked.iter().map(drift_of).collect())
    }

    fn drift(&self, acked: &Acked, overrides: &State, baselines: &FleetBaselines) -> UpstreamDrift {
        let mut keys = IndexSet::new();
        let mut doubt = None;
        for (key, deleted) in &self.deleted {
            let (sensor, name) = (key.sensor.as_deref(), &*key.name);
            let Some(&held) = acked.get(&Cell::of_override(sensor, name)) else {
                continue;
            };
            let has_it = |baseline: &State| {
                let text = baseline
                    .layers(sensor, name)
                    .and_then(Layers::baseline_text);
                text.is_some_and(|text| value_hash(sensor, name, text) == held)
            };
            if overrides.layers(sensor, name).is_some() || baselines.known().any(has_it) {
                continue;
            }
            if held == *deleted {
                keys.insert(key.clone());
            } else {
                doubt = Some(key.clone());
            }
        }
        for (sensor, layers) in overrides.cells() {
            let (sensor, name) = (sensor.map(|id| &**id), layers.key.name());
            // Such a replica is in no audience.
            let wanted = match layers.audience() {
                Some(_) => layers.set_text(),
                None => layers.top().map(|(value, _)| &*value.text),
            };
            let has = |text| {
                acked.get(&Cell::of_override(sensor, name)) == Some(&value_hash(sensor, name, text))
            };
            if wanted.is_some_and(|text| !has(text)) {
                keys.insert(Address::new(sensor, name));
            }
        }
        UpstreamDrift {
            count: keys.len(),
            keys: keys.into_iter().take(limits::LISTED_KEYS).collect(),
            doubt,
        }
    }
}
