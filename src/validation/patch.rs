//! A patch: the `app` and `sensors` lists that updates, acks and files share.

use std::borrow::Cow;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{input::json::Json, support::text::delimited};

/// The sensor whose values stand for those that have none of their own.
pub(crate) const DEFAULT_SENSOR: &str = "default";

/// A key by which `default` sorts first, and `cam-2` before `cam-10`.
#[cfg(feature = "listener")]
pub(crate) fn sensor_order(id: &str) -> impl Ord + use<> {
    (
        id != DEFAULT_SENSOR,
        crate::support::text::natural_order(id),
    )
}

/// Values to set, app-wide and per sensor. Every value is text.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Patch {
    #[serde(default)]
    pub(crate) app: Vec<Item>,
    #[serde(default)]
    pub(crate) sensors: Vec<SensorItems>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Item {
    #[schemars(length(min = 1))]
    pub name: String,
    pub value: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct SensorItems {
    #[schemars(length(min = 1))]
    pub id: String,
    pub configs: Vec<Item>,
}

/// An override that ends by itself.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Temporary {
    pub sensor: Option<String>,
    pub name: String,
    pub value: String,
    /// When it ends, in milliseconds after the Unix epoch.
    pub until: i64,
}

#[cfg(feature = "listener")]
impl Temporary {
    /// The `until` of one that is sent only to take the key's temporary override off, and leave the
    /// override beneath alone. Its value is never read, but releases up to 0.2.0 check it.
    pub const ENDED: i64 = 0;

    pub fn new(sensor: Option<&str>, name: &str, (value, until): (&str, i64)) -> Self {
        Self {
            sensor: sensor.map(Into::into),
            name: name.into(),
            value: value.into(),
            until,
        }
    }
}

/// Names one value: an app key, or a key of one sensor.
#[derive(
    Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(deny_unknown_fields)]
pub(crate) struct Address {
    /// Null for an app key.
    pub sensor: Option<String>,
    pub name: String,
}

impl Address {
    pub fn new(sensor: Option<&str>, name: &str) -> Self {
        Self {
            sensor: sensor.map(Into::into),
            name: name.into(),
        }
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match &self.sensor {
            Some(sensor) => write!(f, "{}/{}", delimited(sensor), self.name),
            None => f.write_str(&self.name),
        }
    }
}

impl Patch {
    /// A patch that sets nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets an app key, given by its name or its handle.
    #[must_use]
    pub fn set(mut self, key: impl AsRef<str>, value: impl ToString) -> Self {
        self.push(None, key.as_ref(), value.to_string());
        self
    }

    /// Sets a key of one sensor. The sensor `default` stands for all that have no value of their
    /// own.
    #[must_use]
    pub fn set_sensor(mut self, sensor: &str, key: impl AsRef<str>, value: impl ToString) -> Self {
        self.push(Some(sensor), key.as_ref(), value.to_string());
        self
    }

    /// Every item as sensor, name and value; app items first.
    pub fn items(&self) -> impl Iterator<Item = (Option<&str>, &str, &str)> {
        let sensors = self
            .sensors
            .iter()
            .map(|sensor| (Some(&*sensor.id), &sensor.configs));
        std::iter::once((None, &self.app))
            .chain(sensors)
            .flat_map(|(sensor, items)| {
                items
                    .iter()
                    .map(move |item| (sensor, &*item.name, &*item.value))
            })
    }

    /// Adds an item. It joins the last sensor entry if that has the same id.
    pub(crate) fn push(&mut self, sensor: Option<&str>, name: &str, value: impl Into<String>) {
        let item = Item {
            name: name.into(),
            value: value.into(),
        };
        match (sensor, self.sensors.last_mut()) {
            (None, _) => self.app.push(item),
            (Some(id), Some(last)) if last.id == id => last.configs.push(item),
            (Some(id), _) => self.sensors.push(SensorItems {
                id: id.into(),
                configs: vec![item],
            }),
        }
    }

    /// Sorts the sensors, with `default` first, and the items of each section.
    #[cfg(feature = "listener")]
    pub(crate) fn sort(&mut self) {
        self.app.sort_by(|a, b| a.name.cmp(&b.name));
        self.sensors
            .sort_by_cached_key(|sensor| sensor_order(&sensor.id));
        for sensor in &mut self.sensors {
            sensor.configs.sort_by(|a, b| a.name.cmp(&b.name));
        }
    }

    /// The patch as it goes on the topic: without empty lists, which upstream's API refuses.
    #[cfg(feature = "listener")]
    pub(crate) fn to_wire(&self) -> String {
        #[derive(Serialize)]
        struct Lean<'a> {
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            app: &'a [Item],
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            sensors: &'a [SensorItems],
        }
        crate::support::text::to_json(&Lean {
            app: &self.app,
            sensors: &self.sensors,
        })
    }

    pub(crate) fn as_json(&self) -> Json<'_> {
        fn pair<'a>(names: [&'static str; 2], values: [Json<'a>; 2]) -> Json<'a> {
            Json::Object(names.map(Cow::Borrowed).into_iter().zip(values).collect())
        }
        fn items(items: &[Item]) -> Json<'_> {
            let each = items
                .iter()
                .map(|item| [&item.name, &item.value].map(|text| Json::Text(text.into())));
            Json::List(each.map(|values| pair(["name", "value"], values)).collect())
        }
        let sensors = self.sensors.iter();
        let sensors = sensors.map(|sensor| {
            pair(
                ["id", "configs"],
                [Json::Text((&sensor.id).into()), items(&sensor.configs)],
            )
        });
        pair(
            ["app", "sensors"],
            [items(&self.app), Json::List(sensors.collect())],
        )
    }
}
