//! Which changes a handler or a cache cares about.

use std::collections::BTreeSet;

use super::{DEFAULT_SENSOR, Difference, State, section::Layers};
use crate::{
    catalog::{KeyInfo, Scope},
    support::text::{near_miss, quote},
};

/// Selects values by section, key, key prefix and sensor.
///
/// Keys and prefixes add to each other, as do sensors. A filter that has both selects those keys of
/// those sensors; one with sensors and no keys selects no app key.
///
/// A key or a prefix that matches nothing in the catalog or the baseline is logged when the filter
/// is put to use. It also shows in [`MonitorStatus::problem`](crate::MonitorStatus::problem), and
/// in `mdx-config status`.
///
/// ```
/// use mdx_config::{Filter, keys};
///
/// let smoothing = Filter::prefix("trajSmooth").or_key(&keys::BEHAVIOR_MAX_POINTS);
/// let one_camera = Filter::key(&keys::ANOMALY_SPEED_VIOLATION).on_sensor("cam-7");
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Filter {
    section: Option<Scope>,
    keys: BTreeSet<String>,
    prefixes: Vec<String>,
    sensors: BTreeSet<String>,
    /// Also selects new text that reads the same as the old.
    by_text: bool,
}

/// A value that changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Change<'a> {
    /// The sensor that has the value, which may be `default`; `None` for an app key.
    pub sensor: Option<&'a str>,
    /// The key.
    pub name: &'a str,
    /// The new text; `None` once nothing sets the key there.
    pub value: Option<&'a str>,
}

impl Filter {
    /// Every value.
    pub fn all() -> Self {
        Self::default()
    }

    /// The `app` section, or all sensors.
    pub fn section(section: Scope) -> Self {
        Self {
            section: Some(section),
            ..Self::all()
        }
    }

    /// One key, given by its name or its handle.
    pub fn key(key: impl AsRef<str>) -> Self {
        Self::all().or_key(key)
    }

    /// The keys whose name starts with `prefix`.
    pub fn prefix(prefix: impl Into<String>) -> Self {
        Self::all().or_prefix(prefix)
    }

    /// What one sensor reads, including what it takes from the sensor `default`.
    pub fn sensor(id: impl Into<String>) -> Self {
        Self::all().on_sensor(id)
    }

    /// Adds a key.
    pub fn or_key(mut self, key: impl AsRef<str>) -> Self {
        self.keys.insert(key.as_ref().to_owned());
        self
    }

    /// Adds a prefix.
    pub fn or_prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefixes.push(prefix.into());
        self
    }

    /// Limits sensor keys to this sensor, and to any others given in the same way.
    pub fn on_sensor(mut self, id: impl Into<String>) -> Self {
        self.sensors.insert(id.into());
        self
    }

    #[cfg(feature = "listener")]
    pub(crate) fn by_text(self) -> Self {
        Self {
            by_text: true,
            ..self
        }
    }

    /// Notes each key and prefix that can never be selected, which is nearly always a slip.
    pub(crate) fn check(&self, state: &State) {
        let catalog = &state.catalog;
        let names = || {
            // A baseline may have names of its own. They are looked at only if the catalog has no
            // match.
            let in_baseline = std::iter::once(state)
                .flat_map(State::cells)
                .map(|(_, layers)| &layers.key);
            let keys = catalog
                .keys()
                .chain(in_baseline)
                .filter(|key| self.section.is_none_or(|section| section == key.scope()));
            keys.map(KeyInfo::name)
        };
        let of_section = self
            .section
            .map(|section| format!("{section} "))
            .unwrap_or_default();
        for key in self
            .keys
            .iter()
            .filter(|key| !names().any(|name| name == *key))
        {
            catalog.mistakes().note(key, || {
                let guess = near_miss(key, names())
                    .map(|meant| format!(" (did you mean {}?)", quote(meant)));
                format!(
                    "a filter names {}, but the catalog has no such {of_section}key{}",
                    quote(key),
                    guess.unwrap_or_default()
                )
            });
        }
        for prefix in self
            .prefixes
            .iter()
            .filter(|prefix| !names().any(|name| name.starts_with(*prefix)))
        {
            catalog.mistakes().note(prefix, || {
                format!(
                    "a filter has the prefix {}, but no {of_section}key of the catalog starts \
                     with it",
                    quote(prefix)
                )
            });
        }
    }

    /// Those of the `differences` between two states that change what this filter selects.
    pub(super) fn changes<'a>(
        &self,
        before: &State,
        after: &State,
        differences: &[Difference<'a>],
    ) -> impl Iterator<Item = Change<'a>> {
        differences
            .iter()
            .filter(|difference| self.selects(before, after, difference))
            .map(|difference| Change {
                sensor: difference.sensor_id(),
                name: difference.key.name(),
                value: top_text(difference.after),
            })
    }

    /// What a handler gets that has last seen `before`, or that has not been called yet.
    pub(crate) fn changes_since<'a>(
        &self,
        before: Option<&'a State>,
        now: &'a State,
    ) -> Vec<Change<'a>> {
        match before {
            Some(before) => self
                .changes(before, now, &before.differences(now))
                .collect(),
            None => self.all_that_is_set(now),
        }
    }

    pub(super) fn sees_a_change(&self, before: &State, after: &State) -> bool {
        self.changes(before, after, &before.differences(after))
            .next()
            .is_some()
    }

    /// What is set now, as a handler's first call gets it.
    fn all_that_is_set<'a>(&self, state: &'a State) -> Vec<Change<'a>> {
        let all = state.cells().map(|(sensor, layers)| Change {
            sensor: sensor.map(|id| &**id),
            name: layers.key.name(),
            value: top_text(Some(layers)),
        });
        let inherited = |name| {
            self.sensors
                .iter()
                .any(|id| state.layers(Some(id), name).is_none())
        };
        all.filter(|change| self.names(change.sensor, change.name))
            .filter(|change| {
                self.has_sensor(change.sensor)
                    || change.sensor == Some(DEFAULT_SENSOR) && inherited(change.name)
            })
            .collect()
    }

    fn names(&self, sensor: Option<&str>, name: &str) -> bool {
        let named =
            self.keys.contains(name) || self.prefixes.iter().any(|prefix| name.starts_with(prefix));
        let any_name = self.keys.is_empty() && self.prefixes.is_empty();
        let is_in_section = self
            .section
            .is_none_or(|section| section == Scope::of(sensor));
        // A filter with sensors selects an app key only by its name.
        let needs_name = sensor.is_none() && !self.sensors.is_empty();
        is_in_section && (named || (any_name && !needs_name))
    }

    fn has_sensor(&self, sensor: Option<&str>) -> bool {
        sensor.is_none_or(|id| self.sensors.is_empty() || self.sensors.contains(id))
    }

    fn selects(&self, before: &State, after: &State, difference: &Difference) -> bool {
        let sensor = difference.sensor_id();
        let name = difference.key.name();
        if self.by_text {
            return self.names(sensor, name)
                && top_text(difference.before) != top_text(difference.after);
        }
        let reads_differently = |sensor| match (
            before.effective(sensor, name),
            after.effective(sensor, name),
        ) {
            (Some((old, _)), Some((new, _))) => !old.means_the_same(new),
            (old, new) => old.is_some() != new.is_some(),
        };
        let inherits = |id: &&String| after.layers(Some(id), name).is_none();
        if !self.names(sensor, name) {
            return false;
        }
        let own_before = difference.before.and_then(Layers::top);
        let own_after = difference.after.and_then(Layers::top);
        let has_changed = match (own_before, own_after) {
            // Nothing else shows through, so no look-up is needed.
            (Some((old, _)), Some((new, _))) => !old.means_the_same(new),
            _ => reads_differently(sensor),
        };
        if self.has_sensor(sensor) && has_changed {
            return true;
        }
        let mut heirs = self.sensors.iter().filter(inherits);
        sensor == Some(DEFAULT_SENSOR) && heirs.any(|id| reads_differently(Some(id)))
    }
}

fn top_text(layers: Option<&Layers>) -> Option<&str> {
    layers?.top().map(|(value, _)| &*value.text)
}
