//! What a change to overrides does to the values that run.

use super::{FleetBaselines, add_fields};
use crate::{
    catalog::Catalog,
    config::{DEFAULT_SENSOR, Layer, Stack, State},
    service::model::{Names, OverrideLayers, Reading, ValueChange},
};

impl FleetBaselines {
    /// All that can be said of the changes that lead from one state to the other.
    pub fn explain(&self, changes: &mut [ValueChange], before: &State, after: &State) {
        self.add_values_beneath(changes, before, after);
        complete_readings(changes, &after.catalog);
        self.add_unreached(changes, after);
    }

    /// Gives a reading to each side of a change that has no override. The other readings follow
    /// from the change itself: see [`complete_readings`].
    pub fn add_values_beneath(&self, changes: &mut [ValueChange], before: &State, after: &State) {
        for change in changes {
            let sensor = change.sensor.as_deref();
            if change.old == OverrideLayers::default() {
                change.before = self.readings(Stack::of(before), sensor, &change.name);
            }
            if change.new == OverrideLayers::default() {
                change.after = self.readings(Stack::of(after), sensor, &change.name);
            }
        }
    }

    pub fn add_unreached(&self, changes: &mut [ValueChange], after: &State) {
        let mut sensors = None;
        for change in changes
            .iter_mut()
            .filter(|change| change.sensor.as_deref() == Some(DEFAULT_SENSOR))
        {
            let has_own_value = |id: &&str| {
                let mut states = self.known().chain([after]);
                *id != DEFAULT_SENSOR
                    && states.any(|state| state.layers(Some(id), &change.name).is_some())
            };
            let sensors = sensors.get_or_insert_with(|| self.sensors(after));
            let unreached: Names = sensors.iter().copied().filter(has_own_value).collect();
            change.unreached = (unreached.count > 0).then_some(unreached);
        }
    }
}

/// Gives a reading to each side of a change that lacks one, and fields to every reading.
pub(crate) fn complete_readings(changes: &mut [ValueChange], catalog: &Catalog) {
    for change in changes {
        for (layers, readings) in [
            (&change.old, &mut change.before),
            (&change.new, &mut change.after),
        ] {
            if readings.is_empty() {
                let (value, layer) = match (&layers.temporary, &layers.value) {
                    (Some(temporary), _) => (Some(temporary.value.clone()), Some(Layer::Temporary)),
                    (None, Some(value)) => (Some(value.clone()), Some(Layer::Override)),
                    (None, None) => (None, None),
                };
                readings.push(Reading {
                    sensor: change.sensor.clone(),
                    value,
                    layer,
                    ..Reading::default()
                });
            }
            add_fields(readings, &change.name, catalog);
        }
    }
}
