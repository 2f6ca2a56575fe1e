//! What upstream's replicas run. They send no status and ignore edits, but each ack has their whole
//! config, which can be compared with what should run.

use std::collections::VecDeque;

use foldhash::HashSet;
use indexmap::IndexSet;
use serde::Deserialize;

use crate::{
    config::{State, value_hash},
    fleet::UpstreamDrift,
    support::limits,
    validation::{Address, Patch},
    wire::Message,
};

/// A replica loses all deleted values at once, when it restarts, so the latest few stand for all.
const REMEMBERED_DELETIONS: usize = 100;

#[derive(Default)]
pub(super) struct UpstreamValues {
    /// The hashes of each replica's values, in the order of the acks. `None` where none has come.
    acked: Vec<Option<HashSet<u64>>>,
    deleted: VecDeque<(Address, u64)>,
    /// The revision that the present acks have been compared with.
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

    /// Takes the ack that is number `index` among those of the last upsert. A failure has no config,
    /// and has changed none.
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
        let values = config.items();
        self.acked[index] = Some(
            values
                .map(|(sensor, name, text)| value_hash(sensor, name, text))
                .collect(),
        );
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

    /// How each replica differs from `overrides`, if that may have changed since the last call.
    pub fn compare(
        &mut self,
        overrides: &State,
        revision: u64,
    ) -> Option<Vec<Option<UpstreamDrift>>> {
        if self.compared_at.replace(revision) == Some(revision) {
            return None;
        }
        let drift_of =
            |acked: &Option<HashSet<u64>>| Some(drift(acked.as_ref()?, overrides, &self.deleted));
        Some(self.acked.iter().map(drift_of).collect())
    }
}

fn drift(
    acked: &HashSet<u64>,
    overrides: &State,
    deleted: &VecDeque<(Address, u64)>,
) -> UpstreamDrift {
    let mut keys = IndexSet::new();
    for (key, hash) in deleted {
        if acked.contains(hash) && overrides.layers(key.sensor.as_deref(), &key.name).is_none() {
            keys.insert(key.clone());
        }
    }
    for (sensor, layers) in overrides.cells() {
        let (sensor, name) = (sensor.map(|id| &**id), layers.key.name());
        if let Some((value, _)) = layers.top()
            && !acked.contains(&value_hash(sensor, name, &value.text))
        {
            keys.insert(Address::new(sensor, name));
        }
    }
    UpstreamDrift {
        count: keys.len(),
        keys: keys.into_iter().take(limits::LISTED_KEYS).collect(),
    }
}
