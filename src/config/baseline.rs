//! The baseline file: the values that an application starts from.

use std::{collections::HashSet, fmt, path::Path, sync::Arc};

use serde_json::Value as Tree;

use super::{DEFAULT_SENSOR, State};
use crate::{
    catalog::{Catalog, Form, KeyInfo, Scope, Value},
    input::{document, json::Json},
    support::{
        error::{Error, Result},
        limits,
        text::{near_miss, quote},
    },
    validation::{Item, Patch, SensorItems},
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
        let text = document::decode(bytes)?;
        let (json, repeat) = Json::parse_file(&text)?;
        if let Some(repeat) = repeat {
            tracing::warn!("baseline: {repeat}");
        }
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
        let items = Arc::new(read_items(&json).map_err(Error::input)?);
        let raw: std::collections::BTreeMap<String, &serde_json::value::RawValue> =
            serde_json::from_str(&text).map_err(Error::input)?;
        let others = raw
            .into_iter()
            .filter(|(name, _)| name != "app" && name != "sensors");
        let sections = others
            .map(|(name, raw)| Ok((name, serde_json::from_str(raw.get()).map_err(Error::input)?)));
        Ok(Self {
            origin: None,
            items,
            sections: Arc::new(sections.collect::<Result<_>>()?),
        })
    }

    /// A section other than `app` and `sensors`, such as `kafka`. These can hold secrets, and are
    /// never written to the config directory or the topic.
    pub fn section(&self, name: &str) -> Option<&Tree> {
        self.sections.get(name)
    }

    /// An error about this file.
    pub(crate) fn error(&self, message: impl fmt::Display) -> Error {
        let error = Error::input(message);
        self.origin
            .as_ref()
            .map_or(error.clone(), |path| error.at(path))
    }

    pub(super) fn to_state(&self, catalog: &Catalog) -> Result<Arc<State>> {
        let mut errors = Vec::new();
        let state = layer(&self.items, catalog, |sensor, name, value, rule| {
            let section = sensor.map_or("app".into(), |id| format!("sensor {}", quote(id)));
            if value.is_empty() && sensor == Some(DEFAULT_SENSOR) {
                tracing::warn!(
                    "baseline: {section}: {} is empty, so its built-in default stands",
                    quote(name)
                );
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
        let mut undeclared = HashSet::new();
        for (sensor, name, _) in self.items.items() {
            if undeclared.len() == limits::LISTED_KEYS {
                break;
            }
            let keys = || catalog.in_scope(Scope::of(sensor)).map(KeyInfo::name);
            if catalog.get(Scope::of(sensor), name).is_some() || undeclared.contains(name) {
                continue;
            }
            undeclared.insert(name);
            match near_miss(name, keys()) {
                Some(meant) if meant == name.trim() => {
                    errors.push(format!("{} has white space around it", quote(name)));
                }
                Some(meant) => {
                    tracing::warn!(
                        "baseline: {} is not a key; did you mean {}?",
                        quote(name),
                        quote(meant)
                    );
                }
                None => tracing::warn!(
                    "baseline: {} is not a key of scope {}; it is kept as text",
                    quote(name),
                    Scope::of(sensor)
                ),
            }
        }
        if errors.is_empty() {
            Ok(state)
        } else {
            Err(self.error(errors.join("; ")))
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

fn read_items(json: &Json) -> Result<Patch, String> {
    let app = read_section(json.get("app"), "app")?;
    let entries = list(json.get("sensors"), "sensors", limits::SENSORS)?;
    let mut sensors = Vec::new();
    let mut seen = HashSet::new();
    for (index, entry) in entries.iter().enumerate() {
        let path = format!("sensors[{index}]");
        let id = field(entry, "id", &path)?.unwrap_or("???");
        if id.is_empty() || id.chars().nth(limits::ID_CHARS).is_some() {
            return Err(format!(
                "{path}.id must have 1 to {} characters",
                limits::ID_CHARS
            ));
        }
        if entry.get("configs").is_none() {
            tracing::warn!("baseline: sensor {} has no \"configs\"", quote(id));
        }
        let configs = read_section(entry.get("configs"), &format!("{path}.configs"))?;
        if seen.insert(id) {
            sensors.push(SensorItems {
                id: id.into(),
                configs,
            });
        } else {
            tracing::warn!(
                "baseline: sensor {} is listed twice; the first counts",
                quote(id)
            );
        }
    }
    Ok(Patch { app, sensors })
}

fn read_section(section: Option<&Json>, path: &str) -> Result<Vec<Item>, String> {
    let mut items = Vec::new();
    let mut seen = HashSet::new();
    for (index, item) in list(section, path, limits::SECTION_ITEMS)?
        .iter()
        .enumerate()
    {
        let name = field(item, "name", &format!("{path}[{index}]"))?.unwrap_or("");
        let value =
            field(item, "value", &format!("{path}[{index}] ({})", quote(name)))?.unwrap_or("");
        if name.is_empty() {
            tracing::warn!("baseline: {path}[{index}] has no name, and is skipped");
        } else if seen.insert(name) {
            items.push(Item {
                name: name.into(),
                value: value.into(),
            });
        } else {
            tracing::warn!(
                "baseline: {path} has {} twice; the first counts",
                quote(name)
            );
        }
    }
    Ok(items)
}

fn list<'a>(
    json: Option<&'a Json<'a>>,
    path: &str,
    limit: usize,
) -> Result<&'a [Json<'a>], String> {
    match json.map(Json::list) {
        None => Ok(&[]),
        Some(None) => Err(format!("{path} must be a list")),
        Some(Some(items)) if items.len() > limit => {
            Err(format!("{path} has more than the limit of {limit} entries"))
        }
        Some(Some(items)) => Ok(items),
    }
}

fn field<'a>(object: &'a Json, name: &str, path: &str) -> Result<Option<&'a str>, String> {
    object
        .fields()
        .ok_or_else(|| format!("{path} must be an object"))?;
    match object.get(name) {
        None => Ok(None),
        Some(Json::Text(text)) => Ok(Some(text)),
        Some(Json::Null) => Err(format!("{path}: \"{name}\" must be a string, not null")),
        Some(_) => Err(format!("{path}: \"{name}\" must be a string: quote it")),
    }
}
