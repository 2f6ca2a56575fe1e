//! Changing some fields of a structured value, and keeping the others as a sensor runs them.

use indexmap::{IndexMap, IndexSet};

use super::{FleetBaselines, readings::NOBODY};
use crate::{
    catalog::KeyInfo,
    config::{DEFAULT_SENSOR, Layer, Stack, State},
    fleet::{Health, ReplicaView},
    service::model::{Names, Reading},
    validation::Address,
};

/// New values, by field.
pub(super) type Replacements<'a> = IndexMap<&'a str, &'a str>;

/// For all the sensors of one change.
pub(super) struct FieldMerger<'a> {
    baselines: &'a FleetBaselines,
    /// Where the other fields come from. No value on trial is in it, since a copy would outlast
    /// the trial's being taken back.
    overrides: Stack<'a>,
    running: Stack<'a>,
    replicas: &'a [ReplicaView],
    /// Replicas that are gone, and would have read other fields.
    overruled: IndexSet<String>,
    beneath_temporary: Names,
    has_merged: bool,
}

impl<'a> FieldMerger<'a> {
    pub fn new(
        baselines: &'a FleetBaselines,
        overrides: &'a State,
        untried: &'a State,
        replicas: &'a [ReplicaView],
        is_lasting: bool,
    ) -> Self {
        Self {
            baselines,
            // A lasting value must not keep the fields of a temporary one after that has ended.
            overrides: Stack {
                only_lasting: is_lasting,
                ..Stack::of(untried)
            },
            running: Stack::of(overrides),
            replicas,
            overruled: IndexSet::new(),
            beneath_temporary: Names::default(),
            has_merged: false,
        }
    }

    /// The whole value for one sensor, or why there is none.
    pub fn merge(
        &mut self,
        sensor: Option<&str>,
        key: &KeyInfo,
        fields: &Replacements,
    ) -> Result<String, String> {
        let address = Address::new(sensor, key.name());
        let value = self.common_value(&address, key, fields).map_err(|why| {
            format!(
                "the other fields of {address} cannot be kept, because {why}; set the whole value"
            )
        })?;
        // The ladder would say so too, after quoting all of the merged value.
        key.parse(&value)
            .map_err(|rule| format!("{} {rule}", key.name()))?;
        self.has_merged = true;
        let own = self.overrides.state.layers(sensor, key.name());
        if self.overrides.only_lasting && own.is_some_and(|own| own.temporary.is_some()) {
            self.beneath_temporary.push(&address.to_string());
        }
        Ok(value)
    }

    fn common_value(
        &mut self,
        address: &Address,
        key: &KeyInfo,
        fields: &Replacements,
    ) -> Result<String, String> {
        check_replicas_agree(address, self.replicas)?;
        let sensor = address.sensor.as_deref();
        let readings = self.baselines.readings(self.overrides, sensor, key.name());
        if readings.iter().any(|reading| reading.layer.is_none()) {
            return Err(Vec::from_iter(self.baselines.unknown()).join(", and "));
        }
        let merged = |text: Option<&str>| key.with_fields(text.unwrap_or("{}"), fields);
        let value = merged(readings.first().and_then(|first| first.value.as_deref()));
        let differs =
            |text: Option<&str>| key.field_values(&merged(text)) != key.field_values(&value);

        if readings
            .iter()
            .skip(1)
            .any(|other| differs(other.value.as_deref()))
        {
            let groups = readings
                .iter()
                .filter_map(|reading| reading.replicas.as_ref());
            return Err(format!("they differ between {}", Names::groups(groups)));
        }

        // Also those that are away, or have yet to come.
        let outside = Stack {
            replica: Some(NOBODY),
            ..self.overrides
        };
        if self.overrides.state.aimed_count > 0 {
            let readings = self.baselines.readings(outside, sensor, key.name());
            if readings.iter().any(|other| differs(other.value.as_deref())) {
                return Err(
                    "they come from a temporary override that is only for some replicas".into(),
                );
            }
        }

        // A value of its own would end a temporary override that the sensor inherits.
        let is_inherited_temporary = |reading: &&Reading| {
            reading.layer == Some(Layer::Temporary) && reading.sensor != address.sensor
        };
        let running = self.baselines.readings(self.running, sensor, key.name());
        if running
            .iter()
            .filter(is_inherited_temporary)
            .any(|reading| differs(reading.value.as_deref()))
        {
            let shared = self
                .overrides
                .state
                .layers(Some(DEFAULT_SENSOR), key.name());
            let why = if shared.is_some_and(|shared| shared.temporary.is_some()) {
                "they come from a temporary override of 'default', and this change is not temporary"
            } else {
                "they are on trial on 'default'"
            };
            return Err(why.into());
        }

        for departed in &self.baselines.departed {
            let stack = Stack {
                baseline: Some(&departed.baseline.state),
                ..self.overrides
            };
            if !differs(
                stack
                    .resolve(sensor, key.name())
                    .map(|read| &*read.value.text),
            ) {
                continue;
            }
            if departed.has_workers {
                return Err(format!(
                    "they differ on {}, whose listener is gone and whose workers may still run",
                    departed.replicas
                ));
            }
            self.overruled.insert(departed.replicas.to_string());
        }
        Ok(value)
    }

    pub fn warnings(self) -> Vec<String> {
        let mut warnings = Vec::new();
        // A listener that restarts gives its workers a new baseline before the service hears of it.
        let gone = self
            .replicas
            .iter()
            .filter(|replica| replica.state == Health::Gone);
        let gone: Names = gone.map(|replica| &replica.id).collect();
        if self.has_merged && gone.count > 0 && self.overruled.is_empty() {
            warnings.push(format!(
                "the fields that are kept will also replace those of any new baseline on {gone}, \
                 gone for now"
            ));
        }
        for replicas in self.overruled {
            warnings.push(format!(
                "the baseline of {replicas}, gone for now, has other values in the fields that \
                 are kept; this override will replace those too"
            ));
        }
        if self.beneath_temporary.count > 0 {
            warnings.push(format!(
                "the change runs only once the temporary override has ended, and keeps the \
                 fields beneath that: {}",
                self.beneath_temporary
            ));
        }
        warnings
    }
}

/// Fails if a replica or a worker is known to hold something else than the service, in what may be
/// this key.
fn check_replicas_agree(key: &Address, replicas: &[ReplicaView]) -> Result<(), String> {
    let is_read = |other: &Address| {
        other.name == key.name
            && (other.sensor == key.sensor || other.sensor.as_deref() == Some(DEFAULT_SENSOR))
    };
    for replica in replicas {
        let are_all_keys_named =
            replica.drift_count > 0 && replica.drift_count == replica.drift.len();
        if replica.state == Health::Drifted
            && (!are_all_keys_named || replica.drift.iter().any(is_read))
        {
            return Err(format!(
                "replica {} has drifted, and may run others",
                replica.id
            ));
        }
        let live = replica
            .workers()
            .iter()
            .filter(|worker| worker.state != Health::Gone);
        if live
            .flat_map(|worker| &worker.refused)
            .any(|refused| is_read(&refused.key))
        {
            return Err(format!(
                "a worker of replica {} has refused the value, and runs another",
                replica.id
            ));
        }
    }
    Ok(())
}
