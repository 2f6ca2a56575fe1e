//! From patterns and fields to whole values for named sensors, which is all that the wire has.

use std::collections::HashMap;

use indexmap::IndexSet;
use serde_json::value::to_raw_value;

use super::{
    FleetBaselines, SensorPattern,
    field_merger::{FieldMerger, Replacements},
};
use crate::{
    catalog::{Catalog, KeyInfo, Scope},
    config::State,
    fleet::ReplicaView,
    service::model::{ChangeRequest, ValuesRequest},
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
    Fields(&'a KeyInfo, Replacements<'a>),
}

impl FleetBaselines {
    /// An `Err` says why the request is refused. `untried` is `overrides` without the values
    /// that are on trial, and `replicas` shows who may run other values.
    pub fn expand(
        &self,
        request: &ValuesRequest,
        overrides: &State,
        untried: &State,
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
        let mut merger =
            FieldMerger::new(self, overrides, untried, replicas, request.ttl_ms.is_none());
        let mut budget = Budget::default();
        let mut set = Patch::new();
        let mut delete = Vec::new();
        for sensor in sections {
            for (name, assignment) in &assignments {
                let value = match assignment {
                    Assignment::Whole(value) => value.clone(),
                    Assignment::Fields(key, fields) => merger.merge(sensor, key, fields)?,
                };
                budget.spend(sensor, name, &value)?;
                set.push(sensor, name, value);
            }
            for name in &request.delete {
                budget.spend(sensor, name, "")?;
                delete.push(Address::new(sensor, name));
            }
        }
        let mut warnings = merger.warnings();
        if !request.matching.is_empty() {
            for unknown in self.unknown() {
                warnings.push(format!(
                    "a pattern may have missed sensors, because {unknown}"
                ));
            }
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
}

/// Each with its key. A field joins what has been said of its key before.
fn assignments<'a>(
    items: &'a [Item],
    scope: Scope,
    catalog: &'a Catalog,
) -> Result<Vec<(&'a str, Assignment<'a>)>, String> {
    let mut parts = Vec::<(&str, Option<&str>, Replacements)>::new();
    let mut last_of_key = HashMap::new();
    for Item { name, value } in items {
        let Some((key, field)) = split_field(name, scope, catalog)? else {
            last_of_key.insert(&**name, parts.len());
            parts.push((name, Some(value), Replacements::new()));
            continue;
        };
        let index = *last_of_key.entry(key.name()).or_insert(parts.len());
        if index == parts.len() {
            parts.push((key.name(), None, Replacements::new()));
        }
        let (_, _, fields) = &mut parts[index];
        fields.insert(field, value);
    }
    let combine = |(name, whole, fields): (&'a str, Option<&str>, Replacements<'a>)| {
        let assignment = match (catalog.get(scope, name), whole) {
            (Some(key), None) => Assignment::Fields(key, fields),
            (Some(key), Some(whole)) if !fields.is_empty() && key.parse(whole).is_ok() => {
                Assignment::Whole(key.with_only_fields(whole, &fields))
            }
            // One that is refused stays as it is, for the ladder to name.
            (_, whole) => Assignment::Whole(whole.unwrap_or_default().into()),
        };
        (name, assignment)
    };
    Ok(parts.into_iter().map(combine).collect())
}

/// `None` unless the name is `KEY.FIELD` for a structured key that updates may change.
pub(crate) fn split_field<'a>(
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
