//! Builds the next state aside, copying only what it changes.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{DEFAULT_SENSOR, State, section::Layers};
#[cfg(feature = "listener")]
use crate::validation::Timed;
use crate::{
    catalog::{KeyInfo, Value},
    support::limits,
    validation::{Action, Address, Op, Reason, Verdict},
};

#[cfg(feature = "listener")]
const RETIRED_VALUES: usize = 10_000;

pub(crate) struct Draft {
    state: State,
}

impl Draft {
    pub fn apply<'a>(&mut self, ops: impl IntoIterator<Item = &'a Op>) {
        for Op {
            sensor,
            key,
            action,
        } in ops
        {
            if !action.is_temporary() {
                self.set_dormant(sensor.as_deref(), key.name(), None);
            }
            self.change(sensor.as_ref(), key, |layers| match action {
                Action::Set(value) => layers.set = Some(value.clone()),
                #[cfg(feature = "listener")]
                Action::SetUntil(_) => layers.temporary = action.timed().cloned(),
                #[cfg(feature = "listener")]
                Action::Delete => {
                    layers.set = None;
                    layers.temporary = None;
                }
            });
        }
    }

    /// Changes the layers of one key of the catalog.
    pub fn change(
        &mut self,
        sensor: Option<&Arc<str>>,
        key: &KeyInfo,
        change: impl FnOnce(&mut Layers),
    ) {
        let id = sensor.map(|id| &**id);
        let found = self.state.section(id).and_then(|section| section.find(key));
        let before = found.map_or_else(|| Layers::unset(key), |(_, layers)| Layers::clone(layers));
        let mut after = before.clone();
        change(&mut after);
        if after.same_as(&before) {
            return;
        }
        let index = found.map(|(index, _)| index);
        let state = &mut self.state;
        state.digest = state
            .digest
            .wrapping_sub(digest(id, &before))
            .wrapping_add(digest(id, &after));
        if before.audience().is_some() {
            state.aimed_count -= 1;
            state.aimed_digest = state
                .aimed_digest
                .wrapping_sub(temporary_digest(id, &before));
        }
        if after.audience().is_some() {
            state.aimed_count += 1;
            state.aimed_digest = state
                .aimed_digest
                .wrapping_add(temporary_digest(id, &after));
        }
        self.put(sensor, index, after);
    }

    /// Stores or drops an override that the catalog refuses.
    pub fn set_dormant(&mut self, sensor: Option<&str>, name: &str, text: Option<&str>) {
        if text == self.state.dormant_text(sensor, name) {
            return;
        }
        let dormant = Arc::make_mut(&mut self.state.dormant);
        let key = Address::new(sensor, name);
        match text {
            Some(text) => dormant.insert(key, text.into()),
            None => dormant.remove(&key),
        };
    }

    /// See [`State::retired`].
    #[cfg(feature = "listener")]
    pub fn retire(&mut self, hash: u64) {
        let retired = Arc::make_mut(&mut self.state.retired);
        if retired.len() == RETIRED_VALUES {
            retired.pop_front();
        }
        retired.push_back(hash);
    }

    /// Appends a baseline value. The section must not have the key yet.
    pub fn add_baseline(&mut self, sensor: Option<&Arc<str>>, key: &KeyInfo, value: Value) {
        self.put(
            sensor,
            None,
            Layers {
                baseline: Some(value),
                ..Layers::unset(key)
            },
        );
    }

    fn put(&mut self, sensor: Option<&Arc<str>>, index: Option<usize>, layers: Layers) {
        if sensor.is_none_or(|id| &**id == DEFAULT_SENSOR)
            && let Some(read) =
                Arc::make_mut(&mut self.state.table).get_mut(layers.key.slot() as usize)
        {
            *read = layers
                .top()
                .map_or_else(|| layers.key.fallback(), |(value, _)| value.parsed.clone());
        }
        match sensor {
            Some(id) => self.state.sensors.put(id, index, layers),
            None => Arc::make_mut(&mut self.state.app).put(index, layers),
        }
    }

    /// Removes each temporary override that `is_to_go`.
    #[cfg(feature = "listener")]
    pub fn end_temporaries(&mut self, is_to_go: impl Fn(&Timed) -> bool) {
        let due: Vec<_> = self
            .state
            .cells()
            .filter(|(_, layers)| layers.temporary.as_ref().is_some_and(&is_to_go))
            .map(|(sensor, layers)| (sensor.cloned(), layers.key.clone()))
            .collect();
        for (sensor, key) in due {
            self.change(sensor.as_ref(), &key, |layers| layers.temporary = None);
        }
    }

    /// Removes every override, dormant ones too.
    #[cfg(feature = "listener")]
    pub fn clear_overrides(&mut self) {
        self.state.dormant = Arc::default();
        let overridden = self
            .state
            .cells()
            .filter(|(_, layers)| layers.set.is_some() || layers.temporary.is_some());
        let ops: Vec<Op> = overridden
            .map(|(sensor, layers)| Op {
                sensor: sensor.cloned(),
                key: layers.key.clone(),
                action: Action::Delete,
            })
            .collect();
        self.apply(&ops);
    }

    pub fn finish(self) -> Arc<State> {
        Arc::new(self.state)
    }
}

impl State {
    pub fn draft(&self) -> Draft {
        Draft {
            state: self.clone(),
        }
    }

    /// What a replica's program reads: this without the temporary overrides that are aimed at others.
    #[cfg(feature = "listener")]
    pub fn seen_by(self: &Arc<Self>, replica: &str) -> Arc<Self> {
        if self.aimed_count == 0 {
            return self.clone();
        }
        let mut draft = self.draft();
        draft.end_temporaries(|timed| !timed.reaches(replica));
        draft.finish()
    }

    pub fn dormant_text(&self, sensor: Option<&str>, name: &str) -> Option<&str> {
        // Nearly always there is none, and a look-up would cost an allocation.
        if self.dormant.is_empty() {
            return None;
        }
        self.dormant
            .get(&Address::new(sensor, name))
            .map(String::as_str)
    }

    /// The state after a verdict's accepted items. If it would have too many sensors, the verdict
    /// becomes a refusal instead.
    pub fn after(self: &Arc<Self>, verdict: &mut Verdict) -> Arc<Self> {
        if !verdict.has_items() {
            return self.clone();
        }
        let mut draft = self.draft();
        for key in &verdict.dormant_deletions {
            draft.set_dormant(key.sensor.as_deref(), &key.name, None);
        }
        draft.apply(&verdict.ops);
        if draft.state.sensors.len() > limits::SENSORS.max(self.sensors.len()) {
            let limit = format!(
                "the config would have more than the limit of {} sensors",
                limits::SENSORS
            );
            *verdict = Verdict::refused(Reason::Limit(limit));
            return self.clone();
        }
        draft.finish()
    }
}

/// Replicas of different releases compare digests, and files hold these hashes, so it must not
/// change.
fn seeded_hash(seed: u64, sensor: Option<&str>, name: &str, value: &str) -> u64 {
    [sensor.unwrap_or(""), name, value]
        .iter()
        .fold(seed, |seed, part| xxh3_64_with_seed(part.as_bytes(), seed))
}

pub(crate) fn value_hash(sensor: Option<&str>, name: &str, value: &str) -> u64 {
    seeded_hash(0, sensor, name, value)
}

/// One value's share of the digest.
fn digest(sensor: Option<&str>, layers: &Layers) -> u64 {
    let name = layers.key.name();
    let set = layers
        .set_text()
        .map_or(0, |value| value_hash(sensor, name, value));
    set.wrapping_add(temporary_digest(sensor, layers))
}

fn temporary_digest(sensor: Option<&str>, layers: &Layers) -> u64 {
    layers.temporary_text().map_or(0, |(value, until)| {
        seeded_hash(until as u64 | 1 << 63, sensor, layers.key.name(), value)
    })
}
