//! Builds the next state aside, copying only what it changes.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{DEFAULT_SENSOR, State, section::Layers};
use crate::{
    catalog::{Catalog, KeyInfo, Parsed, Value},
    limits,
    validation::{Action, Op, Reason, Verdict},
};

const RETIRED_VALUES: usize = 10_000;

pub(crate) struct Draft {
    state: State,
}

impl Draft {
    pub(super) fn new(state: State) -> Self {
        Self { state }
    }

    pub fn apply<'a>(&mut self, ops: impl IntoIterator<Item = &'a Op>) {
        for Op { sensor, key, action } in ops {
            self.change(sensor.as_ref(), key, |layers| match action {
                Action::Set(value) => layers.set = Some(value.clone()),
                Action::SetUntil(value, until) => layers.temporary = Some((value.clone(), *until)),
                Action::Delete => (layers.set, layers.temporary) = (None, None),
            });
        }
    }

    /// Changes the layers of one key of the catalog.
    pub fn change(&mut self, sensor: Option<&Arc<str>>, key: &KeyInfo, change: impl FnOnce(&mut Layers)) {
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
        state.digest = state.digest.wrapping_sub(digest(id, &before)).wrapping_add(digest(id, &after));
        if let Some((_, until)) = after.temporary {
            state.next_expiry = Some(state.next_expiry.map_or(until, |next| next.min(until)));
        }
        if let Some(value) = before.set_text().filter(|_| after.set.is_none()) {
            self.retire(value_hash(id, key.name(), value));
        }
        self.put(sensor, index, after);
    }

    /// See [`State::retired`].
    pub fn retire(&mut self, hash: u64) {
        let retired = Arc::make_mut(&mut self.state.retired);
        if retired.len() == RETIRED_VALUES {
            retired.pop_front();
        }
        retired.push_back(hash);
    }

    /// Appends a baseline value. The section must not have the key yet.
    pub fn add_baseline(&mut self, sensor: Option<&Arc<str>>, key: &KeyInfo, value: Value) {
        self.put(sensor, None, Layers { baseline: Some(value), ..Layers::unset(key) });
    }

    fn put(&mut self, sensor: Option<&Arc<str>>, index: Option<usize>, layers: Layers) {
        if sensor.is_none_or(|id| &**id == DEFAULT_SENSOR)
            && let Some(read) = Arc::make_mut(&mut self.state.table).get_mut(layers.key.slot() as usize)
        {
            *read = layers.top().map_or_else(|| layers.key.fallback(), |(value, _)| value.parsed.clone());
        }
        match sensor {
            Some(id) => self.state.sensors.put(id, index, layers),
            None => Arc::make_mut(&mut self.state.app).put(index, layers),
        }
    }

    /// Ends the temporary overrides whose time has come.
    pub fn expire(&mut self, now_ms: i64) {
        let (mut due, mut next) = (Vec::new(), None::<i64>);
        for (sensor, layers) in self.state.cells() {
            match layers.temporary {
                Some((_, until)) if until <= now_ms => due.push((sensor.cloned(), layers.key.clone())),
                Some((_, until)) => next = Some(next.map_or(until, |next| next.min(until))),
                None => {}
            }
        }
        for (sensor, key) in due {
            self.change(sensor.as_ref(), &key, |layers| layers.temporary = None);
        }
        self.state.next_expiry = next;
    }

    /// Removes every override, bar those that `keep` picks.
    pub fn clear_overrides(&mut self, keep: impl Fn(Option<&Arc<str>>, &KeyInfo) -> bool) {
        let overridden =
            self.state.cells().filter(|(_, layers)| layers.set.is_some() || layers.temporary.is_some());
        let ops: Vec<Op> = overridden
            .filter(|(sensor, layers)| !keep(*sensor, &layers.key))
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
    /// The state after a verdict's accepted items. If it would have too many sensors, the verdict
    /// becomes a refusal instead.
    pub fn after(self: &Arc<Self>, verdict: &mut Verdict) -> Arc<Self> {
        if verdict.ops.is_empty() {
            return self.clone();
        }
        let mut draft = self.draft();
        draft.apply(&verdict.ops);
        if draft.state.sensors.len() > limits::SENSORS.max(self.sensors.len()) {
            let limit = format!("the config would have more than the limit of {} sensors", limits::SENSORS);
            *verdict = Verdict::refused(Reason::Limit(limit));
            return self.clone();
        }
        draft.finish()
    }
}

/// The table of a state in which nothing is set.
pub(super) fn defaults(catalog: &Catalog) -> Arc<[Parsed]> {
    let size = catalog.keys().map(|key| key.slot() as usize + 1).max().unwrap_or(0);
    let mut table = vec![Parsed::Absent; size];
    catalog.keys().for_each(|key| table[key.slot() as usize] = key.fallback());
    table.into()
}

/// Replicas of different releases compare digests, and files hold these hashes, so it must not change.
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
    let set = layers.set_text().map_or(0, |value| value_hash(sensor, name, value));
    let temporary = layers
        .temporary_text()
        .map(|(value, until)| seeded_hash(until as u64 | 1 << 63, sensor, name, value));
    set.wrapping_add(temporary.unwrap_or(0))
}
