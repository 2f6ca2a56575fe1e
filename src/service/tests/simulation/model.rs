//! What was really sent, and in which order. An update's number is also the value that it sets, so
//! any value names the update that made it.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    config::State,
    topic::position::Offset,
    validation::{Address, Patch},
};

/// Above the baseline's value, which is 100.
const FIRST_NUMBER: u64 = 1_000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Change {
    Set,
    SetFor(Duration),
    Delete,
}

#[derive(Debug, Clone)]
pub struct Update {
    pub number: u64,
    pub change: Change,
    pub keys: Vec<Address>,
    pub reference: String,
    pub at: Offset,
    pub sent_at: Duration,
}

#[derive(Default)]
pub struct Model {
    pub updates: Vec<Update>,
}

pub fn keys() -> Vec<Address> {
    let app = ["behaviorMaxPoints", "trajDistanceStride"].map(|name| Address::new(None, name));
    let sensor = ["sensorMinFrames", "tripwireMinPoints"].map(|name| Address::new(Some("a"), name));
    [app, sensor].concat()
}

pub fn patch_of<'a>(values: impl IntoIterator<Item = (&'a Address, u64)>) -> Patch {
    let mut patch = Patch::new();
    for (key, value) in values {
        patch.push(key.sensor.as_deref(), &key.name, value.to_string());
    }
    patch
}

/// The numbers of a key's override and of its temporary override.
pub fn layers(state: &State, key: &Address) -> (Option<u64>, Option<u64>) {
    let layers = state.layers(key.sensor.as_deref(), &key.name);
    let number = |text: &str| text.parse().unwrap();
    (
        layers.and_then(|layers| layers.set_text()).map(number),
        layers
            .and_then(|layers| layers.temporary_text())
            .map(|(text, _)| number(text)),
    )
}

pub fn overrides(state: &State) -> BTreeMap<Address, u64> {
    keys()
        .into_iter()
        .filter_map(|key| Some((key.clone(), layers(state, &key).0?)))
        .collect()
}

impl Model {
    pub fn next_number(&self) -> u64 {
        FIRST_NUMBER + self.updates.len() as u64
    }

    pub fn update(&self, number: u64) -> &Update {
        &self.updates[(number - FIRST_NUMBER) as usize]
    }

    /// The first deletion of the key from this number on. The number 0 stands for the time before
    /// any update.
    pub fn deletion_from(&self, key: &Address, number: u64) -> Option<u64> {
        let deletions = self
            .updates
            .iter()
            .filter(|update| update.change == Change::Delete && update.keys.contains(key));
        std::iter::once(0)
            .chain(deletions.map(|update| update.number))
            .find(|deletion| *deletion >= number)
    }

    /// The earliest update from `number` on that the key's override in `state` can come from.
    pub fn origin_from(&self, state: &State, key: &Address, number: u64) -> Option<u64> {
        match layers(state, key).0 {
            Some(value) => (value >= number).then_some(value),
            None => self.deletion_from(key, number),
        }
    }

    /// The overrides after every update so far.
    pub fn latest(&self) -> BTreeMap<Address, u64> {
        let mut latest = BTreeMap::new();
        for update in &self.updates {
            for key in &update.keys {
                match update.change {
                    Change::Set => latest.insert(key.clone(), update.number),
                    Change::Delete => latest.remove(key),
                    Change::SetFor(_) => None,
                };
            }
        }
        latest
    }
}
