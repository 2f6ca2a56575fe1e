//! The sensors that some baseline or override has.

use foldhash::HashSet;
use indexmap::IndexSet;

use super::FleetBaselines;
use crate::{
    config::{DEFAULT_SENSOR, State},
    service::glob::Glob,
    support::{
        error::{Error, Result},
        text::{clip, near_miss, quote},
    },
    validation::sensor_order,
};

const MAX_PATTERN_BYTES: usize = 1_000;
/// These two bound the search for the nearest ids, which compares each with every known one.
const NEW_SENSORS_NAMED: usize = 10;
const COMPARED_CHARS: usize = 64;

/// Selects sensors by id: `*` is any text and `?` one character.
pub(crate) struct SensorPattern(Glob);

impl SensorPattern {
    pub fn new(pattern: &str) -> Result<Self> {
        if !(1..=MAX_PATTERN_BYTES).contains(&pattern.len()) {
            return Err(Error::input(format_args!(
                "a pattern for sensors must have 1 to {MAX_PATTERN_BYTES} bytes"
            )));
        }
        Ok(Self(Glob::new(pattern)))
    }

    /// A change to `default` reaches sensors that no pattern names, so it must be asked for.
    pub fn selects(&self, id: &str) -> bool {
        id != DEFAULT_SENSOR && self.0.matches(id)
    }
}

impl FleetBaselines {
    /// `default` first, and `cam-2` before `cam-10`.
    pub fn sensors<'a>(&'a self, overrides: &'a State) -> Vec<&'a str> {
        let states = self.known().chain([overrides]);
        let ids: HashSet<&str> = states
            .flat_map(State::sensor_ids)
            .chain(self.bare_sensors().flatten().map(String::as_str))
            .chain([DEFAULT_SENSOR])
            .collect();
        let mut ids = Vec::from_iter(ids);
        ids.sort_by_cached_key(|id| sensor_order(id));
        ids
    }

    /// A warning for each of these ids that no baseline or override has.
    pub fn about_new_sensors<'a>(
        &self,
        overrides: &State,
        ids: impl IntoIterator<Item = &'a str>,
    ) -> Vec<String> {
        let is_new = |id: &&str| {
            *id != DEFAULT_SENSOR
                && !self
                    .known()
                    .chain([overrides])
                    .any(|state| state.has_sensor(id))
                && !self.bare_sensors().any(|bare| bare.contains(*id))
        };
        let new_ids: IndexSet<&str> = ids.into_iter().filter(is_new).collect();
        if new_ids.is_empty() {
            return Vec::new();
        }
        let baseline = if self.unknown().next().is_some() {
            "known baseline"
        } else {
            "baseline"
        };
        let known = self.sensors(overrides);
        let mut warnings = Vec::new();
        for id in new_ids.iter().take(NEW_SENSORS_NAMED) {
            let hint = if id.contains('*') {
                Some("; it is taken as an id, and not as a pattern, which `--sensors` takes".into())
            } else {
                nearest(id, &known)
                    .map(|near| format!("; the nearest known one is {}", quote(near)))
            };
            warnings.push(format!(
                "no {baseline} or override has the sensor {}{}",
                quote(id),
                hint.unwrap_or_default()
            ));
        }
        if new_ids.len() > NEW_SENSORS_NAMED {
            warnings.push(format!(
                "{} more sensors are not known",
                new_ids.len() - NEW_SENSORS_NAMED
            ));
        }
        warnings
    }
}

/// Case and white space count least, since they are the slips that are hardest to see. `default` is
/// offered only for what looks like it.
fn nearest<'a>(id: &str, known: &[&'a str]) -> Option<&'a str> {
    let fold = |id: &str| clip(id.trim(), COMPARED_CHARS).to_lowercase();
    let wanted = fold(id);
    let may_mean_default = near_miss(id, [DEFAULT_SENSOR]).is_some();
    let candidates = known
        .iter()
        .filter(|known| may_mean_default || **known != DEFAULT_SENSOR);
    candidates
        .min_by_key(|known| strsim::osa_distance(&wanted, &fold(known)))
        .copied()
}
