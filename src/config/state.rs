//! One immutable version of the config, and how two versions differ.

#[cfg(feature = "listener")]
use std::collections::VecDeque;
use std::{collections::BTreeMap, sync::Arc};

use super::{
    Layer, Stack,
    section::{Layers, Section},
    sensors::Sensors,
};
#[cfg(feature = "service")]
use crate::validation::Audience;
#[cfg(feature = "listener")]
use crate::validation::{Edit, Patch, Temporary};
use crate::{
    catalog::{Catalog, KeyInfo, Parsed, Value},
    validation::Address,
};

#[derive(Clone)]
pub(crate) struct State {
    pub version: u64,
    /// See [`Snapshot::revision`](super::Snapshot::revision). Only a published state has one.
    pub revision: Option<u64>,
    pub catalog: Catalog,
    /// By slot: each app key's value, and each sensor key's value for a sensor that lacks its own.
    pub(super) table: Arc<[Parsed]>,
    pub(super) app: Arc<Section>,
    pub(super) sensors: Sensors,
    /// A sum over overrides and temporary overrides, so that neither order nor baseline affects it.
    pub digest: u64,
    /// How many temporary overrides have an audience. A program is given only a state that is
    /// [seen by](Self::seen_by) its replica.
    pub aimed_count: usize,
    /// Their share of the digest.
    pub aimed_digest: u64,
    /// Stored overrides that the catalog refuses. They return under a catalog that takes them.
    pub dormant: Arc<BTreeMap<Address, String>>,
    /// Hashes of the latest former baseline values, oldest first. Upstream's API has stored them as
    /// if they were overrides, and goes on sending them back.
    #[cfg(feature = "listener")]
    pub retired: Arc<VecDeque<u64>>,
}

/// A value whose layers differ between two states.
#[derive(Clone, Copy)]
pub(crate) struct Difference<'a> {
    pub sensor: Option<&'a Arc<str>>,
    pub key: &'a KeyInfo,
    pub before: Option<&'a Layers>,
    pub after: Option<&'a Layers>,
}

impl<'a> Difference<'a> {
    pub fn sensor_id(&self) -> Option<&'a str> {
        self.sensor.map(|id| &**id)
    }

    #[cfg(feature = "service")]
    pub fn address(&self) -> Address {
        Address::new(self.sensor_id(), self.key.name())
    }
}

impl State {
    /// Nothing but the catalog's defaults.
    pub fn empty(catalog: &Catalog) -> Arc<Self> {
        Arc::new(Self {
            version: 0,
            revision: None,
            catalog: catalog.clone(),
            table: defaults(catalog),
            app: Arc::new(Section::new("".into(), 0)),
            sensors: Sensors::new(),
            digest: 0,
            aimed_count: 0,
            aimed_digest: 0,
            dormant: Arc::default(),
            #[cfg(feature = "listener")]
            retired: Arc::default(),
        })
    }

    pub fn with_version(mut self: Arc<Self>, version: u64) -> Arc<Self> {
        let state = Arc::make_mut(&mut self);
        state.version = version;
        state.revision = None;
        self
    }

    pub fn with_revision(mut self: Arc<Self>, revision: u64) -> Arc<Self> {
        Arc::make_mut(&mut self).revision = Some(revision);
        self
    }

    pub(super) fn section(&self, sensor: Option<&str>) -> Option<&Section> {
        sensor
            .map_or(Some(&self.app), |id| self.sensors.get(id))
            .map(|section| &**section)
    }

    /// What sets the key in this very section.
    pub fn layers(&self, sensor: Option<&str>, name: &str) -> Option<&Layers> {
        self.section(sensor)?.named(name).map(|layers| &**layers)
    }

    /// What a read gives, and from where.
    pub fn effective(&self, sensor: Option<&str>, name: &str) -> Option<(&Value, Layer)> {
        let resolved = Stack::of(self).resolve(sensor, name)?;
        Some((resolved.value, resolved.layer))
    }

    #[cfg(all(test, feature = "cli"))]
    pub fn sensor_count(&self) -> usize {
        self.sensors.len()
    }

    #[cfg(feature = "listener")]
    pub fn has_sensor(&self, id: &str) -> bool {
        self.sensors.get(id).is_some()
    }

    pub fn sensor_ids(&self) -> impl Iterator<Item = &str> {
        self.sensors
            .in_order()
            .into_iter()
            .map(|section| &*section.id)
    }

    /// Everything that is set: `app` first, then sensors, each in the order of arrival.
    pub fn cells(&self) -> impl Iterator<Item = (Option<&Arc<str>>, &Layers)> {
        let sensors = self
            .sensors
            .in_order()
            .into_iter()
            .map(|section| (Some(&section.id), section));
        std::iter::once((None, &*self.app))
            .chain(sensors)
            .flat_map(|(id, section)| section.layers().map(move |layers| (id, &**layers)))
    }

    /// The baseline layer. A boolean from the environment is given as it was read, because whoever
    /// gets it may have another environment.
    #[cfg(feature = "listener")]
    pub fn baseline(&self) -> Patch {
        let mut baseline = Patch::new();
        for (sensor, layers) in self.cells() {
            if let Some(value) = &layers.baseline {
                let text = match value.parsed.get::<bool>() {
                    Some(resolved) if value.text.starts_with('$') => resolved.to_string(),
                    _ => value.text.to_string(),
                };
                baseline.push(sensor.map(|id| &**id), layers.key.name(), text);
            }
        }
        baseline
    }

    /// The override layer and the temporary layer, as the edit that would set them.
    #[cfg(feature = "listener")]
    pub fn overrides(&self) -> Edit {
        let mut edit = Edit::default();
        for (sensor, layers) in self.cells() {
            let sensor = sensor.map(|id| &**id);
            let name = layers.key.name();
            if let Some(value) = layers.set_text() {
                edit.set.push(sensor, name, value);
            }
            if let Some(timed) = layers.temporary_text() {
                edit.add_temporary(Temporary::new(sensor, name, timed), layers.audience());
            }
        }
        edit
    }

    /// Each once.
    #[cfg(feature = "service")]
    pub fn audiences(&self) -> Vec<Audience> {
        let mut audiences = Vec::new();
        if self.aimed_count > 0 {
            for audience in self.cells().filter_map(|(_, layers)| layers.audience()) {
                if !audiences.contains(audience) {
                    audiences.push(audience.clone());
                }
            }
        }
        audiences
    }

    /// Appends the `config` of a whole ack: baseline and overrides, without empty lists.
    #[cfg(feature = "listener")]
    pub fn write_whole(&self, out: &mut String) {
        let sensors: Vec<&str> = self
            .sensors
            .in_order()
            .into_iter()
            .map(Section::json)
            .filter(|json| !json.is_empty())
            .collect();
        let app = self.app.json();
        out.reserve(app.len() + sensors.iter().map(|json| json.len() + 1).sum::<usize>() + 64);
        out.push('{');
        if !app.is_empty() {
            out.extend(["\"app\":", app, if sensors.is_empty() { "" } else { "," }]);
        }
        for (index, sensor) in sensors.iter().enumerate() {
            out.extend([if index == 0 { "\"sensors\":[" } else { "," }, sensor]);
        }
        out.push_str(if sensors.is_empty() { "}" } else { "]}" });
    }

    /// Its cost follows the size of the change when `after` was drafted from `self`.
    pub fn differences<'a>(&'a self, after: &'a Self) -> Vec<Difference<'a>> {
        let mut found = Vec::new();
        if !Arc::ptr_eq(&self.app, &after.app) {
            compare(None, Some(&self.app), Some(&after.app), &mut found);
        }
        for (old, new) in self.sensors.unshared(&after.sensors) {
            compare(new.or(old).map(|section| &section.id), old, new, &mut found);
        }
        found
    }
}

/// The table of a state in which nothing is set.
fn defaults(catalog: &Catalog) -> Arc<[Parsed]> {
    let size = catalog
        .keys()
        .map(|key| key.slot() as usize + 1)
        .max()
        .unwrap_or(0);
    let mut table = vec![Parsed::Absent; size];
    for key in catalog.keys() {
        table[key.slot() as usize] = key.fallback();
    }
    table.into()
}

/// The cells of a section that another does not have in the same place, with their indexes. The
/// rest are passed over unread, since each would cost cache misses.
fn unshared<'a>(
    section: Option<&'a Section>,
    other: Option<&'a Section>,
) -> impl Iterator<Item = (usize, &'a Arc<Layers>)> {
    let cells = section.into_iter().flat_map(Section::layers).enumerate();
    cells.filter(move |&(index, layers)| {
        let twin = other.and_then(|other| other.at(index));
        !twin.is_some_and(|twin| Arc::ptr_eq(twin, layers))
    })
}

fn compare<'a>(
    sensor: Option<&'a Arc<str>>,
    old: Option<&'a Section>,
    new: Option<&'a Section>,
    found: &mut Vec<Difference<'a>>,
) {
    for (index, after) in unshared(new, old) {
        let before = old.and_then(|old| old.named_near(after.key.name(), index));
        if !before.is_some_and(|before| Arc::ptr_eq(before, after) || before.same_as(after)) {
            found.push(Difference {
                sensor,
                key: &after.key,
                before: before.map(|before| &**before),
                after: Some(after),
            });
        }
    }
    for (index, before) in unshared(old, new) {
        if new
            .and_then(|new| new.named_near(before.key.name(), index))
            .is_none()
        {
            found.push(Difference {
                sensor,
                key: &before.key,
                before: Some(before),
                after: None,
            });
        }
    }
}
