//! The baseline file: the values that an application starts from.

use std::{collections::HashSet, fmt, path::Path, sync::Arc};

use serde_json::Value as Tree;

use super::{DEFAULT_SENSOR, Layers, State, baseline_items::read_items};
use crate::{
    catalog::{Catalog, Form, KeyInfo, Scope, Value, is_integer, keys},
    input::{document, json::Json},
    support::{
        error::{Error, Result},
        limits,
        text::{near_miss, quote},
    },
    validation::{Item, Patch},
};

/// The sections that upstream's baselines have besides `app` and `sensors`.
const OTHER_SECTIONS: [&str; 6] = [
    "kafka",
    "redisStream",
    "mqtt",
    "coordinateReferenceSystem",
    "inference",
    "$schema",
];

/// A baseline file in upstream's format: `app`, `sensors`, and sections that updates never touch.
#[derive(Clone, Default)]
pub struct Baseline {
    /// For messages.
    origin: Option<Arc<Path>>,
    items: Arc<Patch>,
    sections: Arc<serde_json::Map<String, Tree>>,
}

/// What is wrong with a baseline, or may be.
#[derive(Default)]
pub(crate) struct Findings {
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

impl Findings {
    fn log_warnings(&self) {
        for warning in &self.warnings {
            tracing::warn!("baseline: {warning}");
        }
    }
}

impl Baseline {
    /// Reads a baseline file, in UTF-8 or UTF-16.
    ///
    /// # Errors
    /// The file cannot be read or is not shaped as a baseline. Values are checked later, by
    /// [`AppConfig::with_baseline`](crate::AppConfig::with_baseline).
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let baseline =
            Self::from_json(&document::read_file(path)?).map_err(|error| error.at(path))?;
        Ok(Self {
            origin: Some(path.into()),
            ..baseline
        })
    }

    /// Parses a baseline from memory.
    ///
    /// # Errors
    /// As [`load`](Self::load).
    pub fn from_json(bytes: &[u8]) -> Result<Self> {
        let (baseline, findings) = Self::parse(bytes)?;
        findings.log_warnings();
        // Upstream takes such a file too, and a replica that has started with it must start again.
        for error in &findings.errors {
            tracing::warn!("baseline: {error}");
        }
        Ok(baseline)
    }

    /// All that a start with this file would say, and nothing logged.
    #[cfg(feature = "service")]
    pub(crate) fn try_out(bytes: &[u8], catalog: &Catalog) -> Result<(Self, Findings)> {
        let (baseline, mut findings) = Self::parse(bytes)?;
        baseline.check_values(catalog, &mut findings);
        Ok((baseline, findings))
    }

    fn parse(bytes: &[u8]) -> Result<(Self, Findings)> {
        let text = document::decode(bytes)?;
        let (json, repeat) = Json::parse_file(&text)?;
        let mut findings = Findings {
            errors: Vec::from_iter(repeat),
            warnings: Vec::new(),
        };
        json.fields()
            .ok_or_else(|| Error::input("a baseline must be a JSON object"))?;
        for name in json
            .other_fields(&["app", "sensors"])
            .into_iter()
            .filter(|name| !OTHER_SECTIONS.contains(name))
        {
            if let Some(meant) = near_miss(name, ["app", "sensors", "kafka"]) {
                return Err(Error::input(format_args!(
                    "unknown section {}; did you mean '{meant}'?",
                    quote(name)
                )));
            }
        }
        let items = Arc::new(read_items(&json, &mut findings.warnings).map_err(Error::input)?);
        let raw: std::collections::BTreeMap<String, &serde_json::value::RawValue> =
            serde_json::from_str(&text).map_err(Error::input)?;
        let others = raw
            .into_iter()
            .filter(|(name, _)| name != "app" && name != "sensors");
        let sections = others
            .map(|(name, raw)| Ok((name, serde_json::from_str(raw.get()).map_err(Error::input)?)));
        let baseline = Self {
            origin: None,
            items,
            sections: Arc::new(sections.collect::<Result<_>>()?),
        };
        Ok((baseline, findings))
    }

    /// A section other than `app` and `sensors`, such as `kafka`. These can hold secrets, and are
    /// never written to the config directory or the topic.
    pub fn section(&self, name: &str) -> Option<&Tree> {
        self.sections.get(name)
    }

    #[cfg(feature = "listener")]
    pub(super) fn sensor_ids(&self) -> impl Iterator<Item = &str> {
        self.items.sensors.iter().map(|sensor| &*sensor.id)
    }

    /// Its `app` and `sensors`.
    #[cfg(feature = "cli")]
    pub(crate) fn items(&self) -> &Patch {
        &self.items
    }

    /// An error about this file.
    pub(crate) fn error(&self, message: impl fmt::Display) -> Error {
        let error = Error::input(message);
        self.origin
            .as_ref()
            .map_or(error.clone(), |path| error.at(path))
    }

    pub(super) fn to_state(&self, catalog: &Catalog) -> Result<Arc<State>> {
        let mut findings = Findings::default();
        let state = self.check_values(catalog, &mut findings);
        findings.log_warnings();
        if findings.errors.is_empty() {
            Ok(state)
        } else {
            Err(self.error(findings.errors.join("; ")))
        }
    }

    fn check_values(&self, catalog: &Catalog, findings: &mut Findings) -> Arc<State> {
        let Findings { errors, warnings } = findings;
        let state = layer(&self.items, catalog, |sensor, name, value, rule| {
            let section = sensor.map_or("app".into(), |id| format!("sensor {}", quote(id)));
            if value.is_empty() && sensor == Some(DEFAULT_SENSOR) {
                warnings.push(format!(
                    "{section}: {} is empty, so its built-in default stands",
                    quote(name)
                ));
            } else {
                errors.push(format!(
                    "{section}: name={} value={} invalid: {rule}",
                    quote(name),
                    quote(value)
                ));
            }
        });
        if errors.len() > limits::LISTED_KEYS {
            let more = errors.split_off(limits::LISTED_KEYS).len();
            errors.push(format!("and {more} more"));
        }
        for key in keys::read_as_integers() {
            if let Some(value) = state
                .layers(None, key.name())
                .and_then(Layers::baseline_text)
                && !is_integer(value)
            {
                warnings.push(format!(
                    "{} is {}, but upstream reads it as an integer and fails on anything else",
                    quote(key.name()),
                    quote(value)
                ));
            }
        }
        self.check_names(catalog, findings);
        state
    }

    fn check_names(&self, catalog: &Catalog, Findings { errors, warnings }: &mut Findings) {
        let mut undeclared = HashSet::new();
        for (sensor, name, _) in self.items.items() {
            if undeclared.len() == limits::LISTED_KEYS {
                break;
            }
            let scope = Scope::of(sensor);
            if catalog.get(scope, name).is_some() || undeclared.contains(name) {
                continue;
            }
            undeclared.insert(name);
            match near_miss(name, catalog.in_scope(scope).map(KeyInfo::name)) {
                Some(meant) if meant == name.trim() => {
                    errors.push(format!("{} has white space around it", quote(name)));
                }
                Some(meant) => warnings.push(format!(
                    "{} is not a key; did you mean {}?",
                    quote(name),
                    quote(meant)
                )),
                None => warnings.push(format!(
                    "{} is not a key of scope {scope}; it is kept as text",
                    quote(name)
                )),
            }
        }
    }
}

impl fmt::Debug for Baseline {
    /// Leaves out what the sections hold, which may be secret.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let sections: Vec<&String> = self.sections.keys().collect();
        f.debug_struct("Baseline")
            .field("items", &self.items)
            .field("sections", &sections)
            .finish()
    }
}

/// A state with `items` as its baseline layer. `refuse` gets the sensor, name, value and rule of
/// each item that its key does not take. The items must not repeat.
pub(crate) fn layer(
    items: &Patch,
    catalog: &Catalog,
    mut refuse: impl FnMut(Option<&str>, &str, &str, String),
) -> Arc<State> {
    let mut draft = State::empty(catalog).draft();
    let sensors = items
        .sensors
        .iter()
        .map(|sensor| (Some(Arc::from(&*sensor.id)), &sensor.configs));
    for (sensor, items) in std::iter::once((None, &items.app)).chain(sensors) {
        let scope = Scope::of(sensor.as_ref());
        for Item { name, value } in items {
            let key = catalog
                .get(scope, name)
                .cloned()
                .unwrap_or_else(|| KeyInfo::undeclared(scope, name));
            match parse(&key, value) {
                Ok(value) => draft.add_baseline(sensor.as_ref(), &key, value),
                Err(rule) => refuse(sensor.as_deref(), name, value, rule),
            }
        }
    }
    draft.finish()
}

/// As in an update, but a boolean may be in any case, or be `$NAME` for an environment variable.
fn parse(key: &KeyInfo, text: &str) -> Result<Value, String> {
    if *key.form() != (Form::Bool {}) {
        return key.parse(text);
    }
    let Some(variable) = text.strip_prefix('$') else {
        return key.parse(&text.to_ascii_lowercase());
    };
    let on = std::env::var(variable).is_ok_and(|value| value.eq_ignore_ascii_case("true"));
    let value = key.parse(if on { "true" } else { "false" })?;
    // Acks keep an app key's reference, so that this host's answer is not stored for all hosts.
    Ok(if key.scope() == Scope::App {
        Value {
            text: text.into(),
            ..value
        }
    } else {
        value
    })
}
