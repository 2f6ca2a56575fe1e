//! The values that workers read.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::OverrideLayers;
use crate::{
    catalog::Scope,
    config::Layer,
    validation::{Audience, Item},
};

/// What workers read for one key.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Reading {
    /// The sensor that has the value: the one that reads it, or `default`. Null for an app key.
    pub sensor: Option<String>,
    /// Null where it is not known, or where the key has no default and nothing sets it.
    pub value: Option<String>,
    /// Null where the value is not known, because the baseline is not.
    pub layer: Option<Layer>,
    /// A structured value's fields, in declared order and with their defaults.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fields: Vec<Item>,
    /// Who reads this, where replicas do not all read the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replicas: Option<Names>,
}

/// The first few of some replicas or sensors.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Names {
    /// At most 10.
    pub first: Vec<String>,
    pub count: usize,
}

impl Names {
    const LISTED: usize = 10;

    pub fn of_audience(audience: &Audience) -> Self {
        Self {
            first: audience.ids().take(Self::LISTED).map(Into::into).collect(),
            count: audience.ids().len(),
        }
    }

    pub fn push(&mut self, name: &str) {
        if self.first.len() < Self::LISTED {
            self.first.push(name.into());
        }
        self.count += 1;
    }

    /// As in `[east, north] and [west]`.
    pub fn groups<'a>(groups: impl IntoIterator<Item = &'a Self>) -> String {
        let mut groups: Vec<String> = groups
            .into_iter()
            .map(|group| format!("[{group}]"))
            .collect();
        if groups.len() > Self::LISTED {
            let more = groups.split_off(Self::LISTED).len();
            groups.push(format!("{more} more groups"));
        }
        groups.join(" and ")
    }

    pub fn extend(&mut self, other: &Self) {
        let room = Self::LISTED - self.first.len();
        self.first.extend(other.first.iter().take(room).cloned());
        self.count += other.count;
    }
}

impl<T: AsRef<str>> FromIterator<T> for Names {
    fn from_iter<I: IntoIterator<Item = T>>(all: I) -> Self {
        let mut names = Self::default();
        for name in all {
            names.push(name.as_ref());
        }
        names
    }
}

impl std::fmt::Display for Names {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let names: Vec<_> = self
            .first
            .iter()
            .map(|name| crate::support::text::delimited(name))
            .collect();
        f.write_str(&names.join(", "))?;
        match self.count.saturating_sub(names.len()) {
            0 => Ok(()),
            more => write!(f, " and {more} more"),
        }
    }
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct EffectiveQuery {
    /// Only keys whose name starts with this.
    pub prefix: Option<String>,
    /// All that this sensor reads, inherited values included.
    pub sensor: Option<String>,
    pub scope: Option<Scope>,
    /// Also give each structured value's fields.
    pub fields: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct EffectiveValue {
    pub name: String,
    #[serde(flatten)]
    pub reading: Reading,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct EffectiveValues {
    pub revision: u64,
    /// Those of `app` and of the sensor `default`, and then what each other sensor has of its own.
    /// A key comes once for each value that some replicas read.
    pub values: Vec<EffectiveValue>,
    /// Baselines that differ or are not known, and replicas that may not run these values.
    pub warnings: Vec<String>,
}

/// One key across sensors, a page at a time.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct KeyAcrossSensors {
    pub revision: u64,
    /// How many sensors match, on all pages.
    pub total: usize,
    pub sensors: Vec<SensorReadings>,
    /// As for all effective values.
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct SensorReadings {
    pub id: String,
    /// Its own overrides.
    pub held: OverrideLayers,
    /// More than one where replicas differ.
    pub readings: Vec<Reading>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct SensorListText {
    /// One id on each line, all on one line with commas, or a JSON list.
    pub text: String,
}
