//! Reads.

use std::{fmt, sync::Arc};

use arc_swap::Guard;

use super::{DEFAULT_SENSOR, Layer, Stack, State, section::Section, sensors::Row};
use crate::catalog::{AppKey, SensorKey};

/// The whole config at one moment. It never changes, so take one for each frame or batch.
pub struct Snapshot(Guard<Arc<State>>);

/// One sensor's values in a [`Snapshot`]: its own, else those of the sensor `default`, else the
/// built-in ones.
#[derive(Clone, Copy)]
pub struct Sensor<'a> {
    state: &'a State,
    own: Option<Row<'a>>,
}

/// A value in a listing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Entry<'a> {
    /// The sensor that has the value; `None` for an app key.
    pub sensor: Option<&'a str>,
    /// The key.
    pub name: &'a str,
    /// The value's text.
    pub value: &'a str,
    /// Where the value comes from.
    pub layer: Layer,
}

impl Snapshot {
    #[inline]
    pub(super) fn borrowed(state: Guard<Arc<State>>) -> Self {
        Self(state)
    }

    pub(crate) fn of(state: Arc<State>) -> Self {
        Self(Guard::from_inner(state))
    }

    pub(crate) fn state(&self) -> &Arc<State> {
        &self.0
    }

    /// The number of the last applied step. Each replica counts for itself.
    pub fn version(&self) -> u64 {
        self.0.version
    }

    /// The service's revision whose overrides this has, as in `mdx-config history`, to log beside the
    /// program's output.
    ///
    /// It is `None` with no service, while the replica differs from the service, and in the first
    /// moments after a change: values are not held up for their number.
    pub fn revision(&self) -> Option<u64> {
        self.0.revision
    }

    /// An app key's value. A key that is not in the config's catalog reads as its default.
    #[inline]
    pub fn get<'a, T: PartialEq + Send + Sync + 'static>(&'a self, key: &'a AppKey<T>) -> &'a T {
        let value = self.0.table.get(key.0.slot() as usize);
        value
            .and_then(|value| value.get())
            .unwrap_or_else(|| key.0.outside_catalog(&self.0.catalog))
    }

    /// An app key's text, by name. This also finds baseline items that no catalog declares.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.effective(None, name).map(|(value, _)| &*value.text)
    }

    /// A sensor's values. Any id will do.
    #[inline]
    pub fn sensor(&self, id: &str) -> Sensor<'_> {
        Sensor {
            state: &self.0,
            own: self.0.sensors.row(id),
        }
    }

    /// The sensors that have values of their own, in the order of their arrival.
    pub fn sensor_ids(&self) -> impl Iterator<Item = &str> {
        self.0.sensor_ids()
    }

    /// The values whose key starts with `prefix`: those of `app` and of the sensor `default`, with
    /// built-in defaults, and then what each other sensor has of its own.
    pub fn list(&self, prefix: &str) -> Vec<Entry<'_>> {
        let state = &**self.0;
        let mut entries = visible(state, None, prefix);
        entries.extend(visible(state, Some(DEFAULT_SENSOR), prefix));
        for section in state
            .sensors
            .in_order()
            .into_iter()
            .filter(|section| &*section.id != DEFAULT_SENSOR)
        {
            entries.extend(own(section).filter(|entry| entry.name.starts_with(prefix)));
        }
        entries
    }
}

impl<'a> Sensor<'a> {
    /// A sensor key's value. A key that is not in the config's catalog reads as its default.
    #[inline]
    pub fn get<T: PartialEq + Send + Sync + 'static>(self, key: &'a SensorKey<T>) -> &'a T {
        let slot = key.0.slot();
        let value = self
            .own
            .and_then(|own| own.read(slot))
            .or_else(|| self.state.table.get(slot as usize));
        value
            .and_then(|value| value.get())
            .unwrap_or_else(|| key.0.outside_catalog(&self.state.catalog))
    }

    /// A sensor key's text, by name. This also finds baseline items that no catalog declares.
    pub fn text(self, name: &str) -> Option<&'a str> {
        self.state
            .effective(Some(self.id()), name)
            .map(|(value, _)| &*value.text)
    }

    /// The values that this sensor reads, whose key starts with `prefix`. Those that it does not
    /// have of its own are listed as the sensor `default`'s.
    pub fn list(self, prefix: &str) -> Vec<Entry<'a>> {
        visible(self.state, Some(self.id()), prefix)
    }

    fn id(self) -> &'a str {
        self.own
            .and_then(Row::section)
            .map_or(DEFAULT_SENSOR, |section| &section.id)
    }
}

fn own(section: &Section) -> impl Iterator<Item = Entry<'_>> {
    let sensor = Some(&*section.id).filter(|id| !id.is_empty());
    section.layers().filter_map(move |layers| {
        let (value, layer) = layers.top()?;
        Some(Entry {
            sensor,
            name: layers.key.name(),
            value: &value.text,
            layer,
        })
    })
}

/// All that a read in one section can see, by name.
fn visible<'a>(state: &'a State, sensor: Option<&str>, prefix: &str) -> Vec<Entry<'a>> {
    let stack = Stack::of(state);
    let names = stack.names(sensor).into_iter();
    names
        .filter(|name| name.starts_with(prefix))
        .filter_map(|name| {
            let resolved = stack.resolve(sensor, name)?;
            Some(Entry {
                sensor: resolved.sensor,
                name,
                value: &resolved.value.text,
                layer: resolved.layer,
            })
        })
        .collect()
}

impl Clone for Snapshot {
    fn clone(&self) -> Self {
        Self::of(Arc::clone(&self.0))
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Snapshot")
            .field("version", &self.version())
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Sensor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_list().entries(self.list("")).finish()
    }
}
