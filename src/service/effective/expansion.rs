//! From patterns and fields to whole values for named sensors, which is all that the wire has.

use std::collections::HashMap;

use indexmap::{IndexMap, IndexSet};
use serde_json::value::to_raw_value;

use super::{FleetBaselines, SensorPattern};
use crate::{
    catalog::{Catalog, KeyInfo, Scope},
    config::{DEFAULT_SENSOR, Layer, Stack, State},
    fleet::{Health, ReplicaView},
    service::model::{ChangeRequest, Names, Reading, ValuesRequest},
    support::{
        limits,
        text::{near_miss, quote},
    },
    validation::{Address, Item, Patch},
};

const MAX_PATTERNS: usize = 50;

pub(crate) struct Expansion {
    pub request: ChangeRequest,
    pub warnings: Vec<String>,
}

/// All that a request says of one key.
enum Assignment<'a> {
    Whole(String),
    Fields(&'a KeyInfo, IndexMap<&'a str, &'a str>),
}

impl FleetBaselines {
    /// An `Err` says why the request is refused. `replicas` shows who may run other values.
    pub fn expand(
        &self,
        request: &ValuesRequest,
        overrides: &State,
        replicas: &[ReplicaView],
    ) -> Result<Expansion, String> {
        let sensors = self.select(request, overrides)?;
        let sections: Vec<Option<&str>> = if sensors.is_empty() {
            vec![None]
        } else {
            sensors.iter().copied().map(Some).collect()
        };
        if request.delete_all && sensors.is_empty() {
            return Err("deleting all overrides needs a sensor".into());
        }
        let assignments =
            assignments(&request.set, Scope::of(sensors.first()), &overrides.catalog)?;
        // A lasting value must not keep the fields of a temporary one after that has ended.
        let stack = Stack {
            only_lasting: request.ttl_ms.is_none(),
            ..Stack::of(overrides)
        };
        let mut budget = Budget::default();
        let mut set = Patch::new();
        let mut delete = Vec::new();
        let mut overruled = IndexSet::new();
        let mut beneath_temporary = Names::default();
        for sensor in sections {
            for (name, assignment) in &assignments {
                let value = match assignment {
                    Assignment::Whole(value) => value.clone(),
                    Assignment::Fields(key, fields) => {
                        let address = Address::new(sensor, name);
                        let merged = check_replicas_agree(&address, replicas)
                            .and_then(|()| self.merge(stack, sensor, key, fields, &mut overruled))
                            .map_err(|why| format!("the other fields of {address} cannot be kept, because {why}; set the whole value"))?;
                        if let Err(rule) = key.parse(&merged) {
                            return Err(format!("{name} {rule}"));
                        }
                        if stack.only_lasting
                            && overrides
                                .layers(sensor, name)
                                .is_some_and(|own| own.temporary.is_some())
                        {
                            beneath_temporary.push(&address.to_string());
                        }
                        merged
                    }
                };
                budget.spend(sensor, name, &value)?;
                set.push(sensor, name, value);
            }
            for name in &request.delete {
                budget.spend(sensor, name, "")?;
                delete.push(Address::new(sensor, name));
            }
        }
        let mut warnings = Vec::new();
        if !request.matching.is_empty() {
            warnings
                .extend(self.unknown().map(|unknown| {
                    format!("a pattern may have missed sensors, because {unknown}")
                }));
        }
        for replicas in overruled {
            warnings.push(format!("the baseline of {replicas}, gone for now, has other values in the fields that are kept; this override will replace those too"));
        }
        if beneath_temporary.count > 0 {
            warnings.push(format!(
                "the change runs only once the temporary override has ended, and keeps the fields beneath that: {beneath_temporary}"
            ));
        }
        let request = ChangeRequest {
            set: to_raw_value(&set).ok(),
            ttl_ms: request.ttl_ms,
            delete,
            drop_sensors: if request.delete_all {
                sensors.into_iter().map(Into::into).collect()
            } else {
                Vec::new()
            },
            force: request.force,
        };
        Ok(Expansion { request, warnings })
    }

    /// Each sensor once. Empty only if the request names none.
    fn select<'a>(
        &'a self,
        request: &'a ValuesRequest,
        overrides: &'a State,
    ) -> Result<IndexSet<&'a str>, String> {
        if request.matching.len() > MAX_PATTERNS {
            return Err(format!("there are more than {MAX_PATTERNS} patterns"));
        }
        let mut selected: IndexSet<&str> = request.sensors.iter().map(String::as_str).collect();
        let known = if request.matching.is_empty() {
            Vec::new()
        } else {
            self.sensors(overrides)
        };
        for text in &request.matching {
            let pattern = SensorPattern::new(text).map_err(|error| error.to_string())?;
            let matches: Vec<&str> = known
                .iter()
                .copied()
                .filter(|id| pattern.selects(id))
                .collect();
            if matches.is_empty() {
                let doubts = self.unknown().map(|unknown| format!("; {unknown}"));
                return Err(format!(
                    "no known sensor matches {}{}",
                    quote(text),
                    String::from_iter(doubts)
                ));
            }
            selected.extend(matches);
        }
        if selected.len() > limits::SENSORS {
            return Err(format!(
                "there are more than the limit of {} sensors",
                limits::SENSORS
            ));
        }
        Ok(selected)
    }

    /// The value that a sensor reads, with some fields replaced. `overruled` gets the replicas that are
    /// gone and would have read other fields.
    fn merge(
        &self,
        stack: Stack,
        sensor: Option<&str>,
        key: &KeyInfo,
        fields: &IndexMap<&str, &str>,
        overruled: &mut IndexSet<String>,
    ) -> Result<String, String> {
        let readings = self.readings(stack, sensor, key.name());
        if readings.iter().any(|reading| reading.layer.is_none()) {
            return Err(Vec::from_iter(self.unknown()).join(", and "));
        }
        let merged =
            |reading: &Reading| key.with_fields(reading.value.as_deref().unwrap_or("{}"), fields);
        let mut values: Vec<String> = readings.iter().map(merged).collect();
        if let [first, others @ ..] = &values[..]
            && others
                .iter()
                .any(|other| key.field_values(other) != key.field_values(first))
        {
            let groups = readings
                .iter()
                .filter_map(|reading| reading.replicas.as_ref());
            return Err(format!("they differ between {}", Names::groups(groups)));
        }
        let value = values.swap_remove(0);
        // A value of its own would end a temporary override that the sensor inherits, or else make it last.
        let running = self.readings(
            Stack {
                only_lasting: false,
                ..stack
            },
            sensor,
            key.name(),
        );
        let loses_fields = |reading: &Reading| {
            reading.layer == Some(Layer::Temporary)
                && reading.sensor.as_deref() != sensor
                && key.field_values(&merged(reading)) != key.field_values(&value)
        };
        if running.iter().any(loses_fields) {
            return Err("they come from a temporary override of 'default', and this change is not temporary".into());
        }
        for departed in &self.departed {
            let theirs = Stack {
                baseline: Some(&departed.baseline.state),
                ..stack
            }
            .resolve(sensor, key.name());
            let theirs = key.with_fields(theirs.map_or("{}", |read| &read.value.text), fields);
            if key.field_values(&theirs) == key.field_values(&value) {
                continue;
            }
            if departed.has_workers {
                return Err(format!(
                    "they differ on {}, whose listener is gone and whose workers may still run",
                    departed.replicas
                ));
            }
            overruled.insert(departed.replicas.to_string());
        }
        Ok(value)
    }
}

/// Each with its key. A field joins what has been said of its key before.
fn assignments<'a>(
    items: &'a [Item],
    scope: Scope,
    catalog: &'a Catalog,
) -> Result<Vec<(&'a str, Assignment<'a>)>, String> {
    let mut assignments = Vec::new();
    let mut last_of_key = HashMap::new();
    for Item { name, value } in items {
        let Some((key, field)) = split_field(name, scope, catalog)? else {
            last_of_key.insert(&**name, assignments.len());
            assignments.push((&**name, Assignment::Whole(value.clone())));
            continue;
        };
        let index = *last_of_key.entry(key.name()).or_insert_with(|| {
            assignments.push((key.name(), Assignment::Fields(key, IndexMap::new())));
            assignments.len() - 1
        });
        let replacement = IndexMap::from([(field, &**value)]);
        match &mut assignments[index].1 {
            // A whole value that is refused stays as it is, for the ladder to name.
            Assignment::Whole(whole) if key.parse(whole).is_err() => {}
            Assignment::Whole(whole) => *whole = key.with_only_fields(whole, &replacement),
            Assignment::Fields(_, fields) => fields.extend(replacement),
        }
    }
    Ok(assignments)
}

/// `None` unless the name is `KEY.FIELD` for a structured key that updates may change.
fn split_field<'a>(
    name: &'a str,
    scope: Scope,
    catalog: &'a Catalog,
) -> Result<Option<(&'a KeyInfo, &'a str)>, String> {
    if catalog.get(scope, name).is_some() {
        return Ok(None);
    }
    let found = catalog
        .in_scope(scope)
        .filter(|key| key.is_dynamic())
        .find_map(|key| {
            let field = name.strip_prefix(key.name())?.strip_prefix('.')?;
            Some((key, key.fields()?, field))
        });
    let Some((key, declared, field)) = found else {
        return Ok(None);
    };
    let names: Vec<&str> = declared.iter().map(|declared| &*declared.name).collect();
    if names.is_empty() || names.contains(&field) {
        return Ok(Some((key, field)));
    }
    let hint = match near_miss(field, names.iter().copied()) {
        Some(meant) => format!("did you mean {}?", quote(meant)),
        None => format!("it has {}", names.join(", ")),
    };
    Err(format!(
        "{} has no field {}; {hint}",
        quote(key.name()),
        quote(field)
    ))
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

/// Sensors times values can be far more than the request that names them.
#[derive(Default)]
struct Budget {
    items: usize,
    bytes: usize,
}

impl Budget {
    fn spend(&mut self, sensor: Option<&str>, name: &str, value: &str) -> Result<(), String> {
        self.items += 1;
        self.bytes += sensor.map_or(0, str::len) + name.len() + value.len();
        if self.items > limits::ITEMS || self.bytes > limits::DOCUMENT_BYTES {
            return Err(format!(
                "the change is past the limit of {} items or {} MiB; send it for fewer sensors",
                limits::ITEMS,
                limits::DOCUMENT_BYTES >> 20
            ));
        }
        Ok(())
    }
}
