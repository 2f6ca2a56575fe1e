//! What the fleet reads for a key.

use std::collections::BTreeSet;

use super::{FleetBaselines, baselines::Group};
use crate::{
    catalog::{Catalog, Scope},
    config::{DEFAULT_SENSOR, Layer, Resolved, Stack, State},
    service::model::{EffectiveQuery, EffectiveValue, Names, Reading},
    validation::Item,
};

/// An id that is in no audience.
pub(super) const NOBODY: &str = "";

/// What one group of replicas reads.
#[derive(Clone, Copy)]
enum Read<'a> {
    Value(Resolved<'a>),
    Unset,
    Unknown,
}

impl Read<'_> {
    fn is_same_as(self, other: Self) -> bool {
        match (self, other) {
            (Self::Value(a), Self::Value(b)) => {
                a.sensor == b.sensor && a.layer == b.layer && a.value.means_the_same(b.value)
            }
            (Self::Unset, Self::Unset) | (Self::Unknown, Self::Unknown) => true,
            _ => false,
        }
    }

    fn to_reading(self, sensor: Option<&str>) -> Reading {
        let (sensor, value, layer) = match self {
            Self::Value(read) => (
                read.sensor,
                Some(read.value.text.to_string()),
                Some(read.layer),
            ),
            Self::Unset => (sensor.and(Some(DEFAULT_SENSOR)), None, Some(Layer::Default)),
            Self::Unknown => (sensor, None, None),
        };
        Reading {
            sensor: sensor.map(Into::into),
            value,
            layer,
            ..Reading::default()
        }
    }
}

impl Group {
    pub(super) fn under<'a>(&'a self, overrides: Stack<'a>) -> Stack<'a> {
        Stack {
            baseline: self.state(),
            ..overrides
        }
    }

    fn read<'a>(&'a self, overrides: Stack<'a>, sensor: Option<&str>, name: &str) -> Read<'a> {
        if self.baseline.is_ok() {
            self.under(overrides)
                .resolve(sensor, name)
                .map_or(Read::Unset, Read::Value)
        } else {
            // Even an override of `default` may be hidden by a sensor's own baseline value.
            overrides
                .own(sensor, name)
                .map_or(Read::Unknown, Read::Value)
        }
    }
}

impl FleetBaselines {
    /// One reading, or one for each value that some replicas read.
    pub fn readings(&self, overrides: Stack, sensor: Option<&str>, name: &str) -> Vec<Reading> {
        let audiences = [sensor, sensor.and(Some(DEFAULT_SENSOR))].map(|section| {
            let is_worth_a_look = overrides.state.aimed_count > 0 && overrides.replica.is_none();
            let layers = is_worth_a_look.then(|| overrides.state.layers(section, name))??;
            layers.audience().cloned()
        });
        if let ([only], [None, None]) = (&self.groups[..], &audiences) {
            return vec![only.read(overrides, sensor, name).to_reading(sensor)];
        }
        let parts = self.split_by(audiences);
        let mut distinct: Vec<(Read, Names)> = Vec::new();
        for part in parts.iter() {
            let any_replica = part.replicas.first.first().map_or(NOBODY, |id| id);
            let stack = Stack {
                replica: overrides.replica.or(Some(any_replica)),
                ..overrides
            };
            let read = self.groups[part.group].read(stack, sensor, name);
            match distinct
                .iter_mut()
                .find(|(other, _)| read.is_same_as(*other))
            {
                Some((_, replicas)) => replicas.extend(&part.replicas),
                None => distinct.push((read, part.replicas.clone())),
            }
        }
        let do_differ = distinct.len() > 1;
        distinct
            .into_iter()
            .map(|(read, replicas)| Reading {
                replicas: do_differ.then_some(replicas),
                ..read.to_reading(sensor)
            })
            .collect()
    }

    /// As [`Snapshot::list`](crate::config::Snapshot::list), or as that of one sensor.
    pub fn list(&self, overrides: &State, query: &EffectiveQuery) -> Vec<EffectiveValue> {
        let is_wanted =
            |sensor: &Option<&str>| query.scope.is_none_or(|scope| scope == Scope::of(*sensor));
        let sections = match &query.sensor {
            Some(id) => vec![Some(&**id)],
            None if query.scope == Some(Scope::App) => vec![None],
            None => std::iter::once(None)
                .chain(self.sensors(overrides).into_iter().map(Some))
                .collect(),
        };
        let prefix = query.prefix.as_deref().unwrap_or_default();
        let mut values = Vec::new();
        for sensor in sections.into_iter().filter(is_wanted) {
            let only_own = query.sensor.is_none() && sensor.is_some_and(|id| id != DEFAULT_SENSOR);
            let mut names = BTreeSet::new();
            for group in &self.groups {
                let stack = group.under(Stack::of(overrides));
                if only_own {
                    names.extend(stack.own_names(sensor));
                } else {
                    names.extend(stack.names(sensor));
                }
            }
            for name in names.into_iter().filter(|name| name.starts_with(prefix)) {
                let mut readings = self.readings(Stack::of(overrides), sensor, name);
                if query.fields {
                    add_fields(&mut readings, name, &overrides.catalog);
                }
                for reading in readings {
                    let is_unset = reading.value.is_none()
                        && reading.layer.is_some()
                        && reading.replicas.is_none();
                    let is_listed_under_default = only_own && reading.sensor.as_deref() != sensor;
                    if !is_unset && !is_listed_under_default {
                        values.push(EffectiveValue {
                            name: name.into(),
                            reading,
                        });
                    }
                }
            }
        }
        values
    }
}

pub(crate) fn add_fields(readings: &mut [Reading], name: &str, catalog: &Catalog) {
    for reading in readings {
        let key = catalog.get(Scope::of(reading.sensor.as_ref()), name);
        if let (Some(key), Some(text)) = (key, &reading.value) {
            let fields = key.field_values(text).into_iter();
            reading.fields = fields.map(|(name, value)| Item { name, value }).collect();
        }
    }
}
