//! What a change to overrides does to the values that run.

use foldhash::HashSet;

use super::{FleetBaselines, add_fields, readings::NOBODY};
use crate::{
    catalog::Catalog,
    config::{DEFAULT_SENSOR, Layer, Stack, State},
    service::model::{OverrideLayers, Reading, ValueChange},
    validation::Address,
};

impl FleetBaselines {
    /// All that can be said of the changes that lead from one state to the other.
    pub fn explain(&self, changes: &mut [ValueChange], before: &State, after: &State) {
        self.add_values_beneath(changes, before, after);
        complete_readings(changes, &after.catalog);
        self.add_unreached(changes, after);
    }

    /// Gives a reading to each side of a change that has no override for some replica. The other
    /// readings follow from the change itself: see [`complete_readings`].
    pub fn add_values_beneath(&self, changes: &mut [ValueChange], before: &State, after: &State) {
        let lasting = |state| Stack {
            only_lasting: true,
            ..Stack::of(state)
        };
        for change in changes {
            self.read_beneath(change, Stack::of(before), Stack::of(after));
            if change.old.temporary.is_some() && change.old.temporary == change.new.temporary {
                let [old, new] = [&change.old, &change.new].map(|layers| OverrideLayers {
                    value: layers.value.clone(),
                    temporary: None,
                });
                let mut hidden = ValueChange::new(change.address(), old, new);
                self.read_beneath(&mut hidden, lasting(before), lasting(after));
                change.beneath = Some(Box::new(hidden));
            }
        }
    }

    fn read_beneath(&self, change: &mut ValueChange, before: Stack, after: Stack) {
        let sensor = change.sensor.as_deref();
        for (layers, readings, stack) in [
            (&change.old, &mut change.before, before),
            (&change.new, &mut change.after, after),
        ] {
            if *layers == OverrideLayers::default() {
                *readings = self.readings(stack, sensor, &change.name);
            } else if let Some(temporary) = &layers.temporary
                && let Some(replicas) = &temporary.replicas
            {
                let outside = Stack {
                    replica: Some(NOBODY),
                    ..stack
                };
                *readings = self.readings(outside, sensor, &change.name);
                if replicas.count > 0 {
                    readings.insert(
                        0,
                        Reading {
                            sensor: change.sensor.clone(),
                            value: Some(temporary.value.clone()),
                            layer: Some(Layer::Temporary),
                            fields: Vec::new(),
                            replicas: Some(replicas.clone()),
                        },
                    );
                }
            }
        }
    }

    pub fn add_unreached(&self, changes: &mut [ValueChange], after: &State) {
        let is_shared = |change: &ValueChange| change.sensor.as_deref() == Some(DEFAULT_SENSOR);
        if !changes.iter().any(is_shared) {
            return;
        }
        let sensors = self.sensors(after);
        let changed: HashSet<Address> = changes.iter().map(ValueChange::address).collect();
        for change in changes.iter_mut().filter(|change| is_shared(change)) {
            for id in &sensors {
                // That includes `default` itself.
                if changed.contains(&Address::new(Some(id), &change.name)) {
                    continue;
                }
                let has_own_value = |state: &State| state.layers(Some(id), &change.name).is_some();
                let is_in_some_baseline = self.known().any(has_own_value);
                if has_own_value(after) || is_in_some_baseline && self.known().all(has_own_value) {
                    change.unreached.get_or_insert_default().push(id);
                } else if is_in_some_baseline {
                    change.partly_reached.get_or_insert_default().push(id);
                }
            }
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
        if let Some(hidden) = &mut change.beneath {
            complete_readings(std::slice::from_mut(hidden), catalog);
        }
    }
}
