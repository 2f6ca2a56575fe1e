//! Overrides, their history, and the fleet that runs them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Names, Reading};
use crate::{
    catalog::Scope,
    config::{Difference, Layers},
    fleet::ReplicaView,
    support::clock,
    validation::{Address, Outcome, Patch, Timed},
};

/// A temporary override.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Timed")]
pub(crate) struct TemporaryValue {
    pub value: String,
    /// When it ends, in ISO 8601.
    pub until: String,
    /// The only replicas that run it, if not all do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replicas: Option<Names>,
}

impl TemporaryValue {
    pub fn new(timed: &Timed) -> Self {
        Self {
            value: timed.value.text.to_string(),
            until: clock::iso(timed.until),
            replicas: timed.audience.as_ref().map(Names::of_audience),
        }
    }

    pub fn until_ms(&self) -> i64 {
        clock::parse_iso(&self.until).unwrap_or(0)
    }
}

/// What lies over the baseline for one value.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Held")]
pub(crate) struct OverrideLayers {
    /// The override.
    pub value: Option<String>,
    pub temporary: Option<TemporaryValue>,
}

impl OverrideLayers {
    pub fn of(layers: Option<&Layers>) -> Self {
        let value = layers.and_then(Layers::set_text).map(Into::into);
        Self {
            value,
            temporary: layers
                .and_then(|layers| layers.temporary.as_ref())
                .map(TemporaryValue::new),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct ValueChange {
    pub sensor: Option<String>,
    pub name: String,
    pub old: OverrideLayers,
    pub new: OverrideLayers,
    /// What workers read before the change; more than one where replicas differ.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub before: Vec<Reading>,
    /// What they read after it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub after: Vec<Reading>,
    /// Where a temporary override hides the change: what it will do once that has ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub beneath: Option<Box<ValueChange>>,
    /// For a change to the sensor `default`: the sensors that have a value of their own. The
    /// history does not keep them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unreached: Option<Names>,
    /// The same for sensors that have one in only some replicas' baselines.
    #[serde(
        default,
        rename = "partlyReached",
        skip_serializing_if = "Option::is_none"
    )]
    pub partly_reached: Option<Names>,
}

impl ValueChange {
    pub fn new(
        Address { sensor, name }: Address,
        old: OverrideLayers,
        new: OverrideLayers,
    ) -> Self {
        Self {
            sensor,
            name,
            old,
            new,
            before: Vec::new(),
            after: Vec::new(),
            beneath: None,
            unreached: None,
            partly_reached: None,
        }
    }

    pub fn of(difference: &Difference) -> Self {
        Self::new(
            difference.address(),
            OverrideLayers::of(difference.before),
            OverrideLayers::of(difference.after),
        )
    }

    pub fn address(&self) -> Address {
        Address::new(self.sensor.as_deref(), &self.name)
    }
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ConfigQuery {
    /// Only keys whose name starts with this.
    pub prefix: Option<String>,
    /// Only this sensor's.
    pub sensor: Option<String>,
    pub scope: Option<Scope>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Override {
    pub sensor: Option<String>,
    pub name: String,
    #[serde(flatten)]
    pub layers: OverrideLayers,
}

/// One key's overrides. Both are null for a key that has none.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct OneOverride {
    pub revision: u64,
    #[serde(flatten)]
    pub entry: Override,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Overrides {
    pub revision: u64,
    pub values: Vec<Override>,
    /// Keys with a stored override that the service's catalog refuses, whatever the query. They are
    /// not among the values.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dormant: Vec<Address>,
}

impl Overrides {
    /// The lasting overrides, in an order that does not depend on how they came to be.
    pub fn to_patch(&self) -> Patch {
        let mut patch = Patch::new();
        for Override {
            sensor,
            name,
            layers,
        } in &self.values
        {
            if let Some(value) = &layers.value {
                patch.push(sensor.as_deref(), name, value);
            }
        }
        patch.sort();
        patch
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct SensorQuery {
    /// Only ids that contain this, in any case.
    pub search: Option<String>,
    /// Only ids that match this pattern, in which `*` is any text and `?` one character. It never
    /// matches `default`.
    pub matching: Option<String>,
    /// Also `default` and the sensors that only a baseline has. A key across sensors always has
    /// them.
    #[serde(default)]
    pub known: bool,
    pub offset: Option<usize>,
    /// 100 unless given; at most 1,000.
    #[schemars(range(min = 1, max = LARGEST_PAGE))]
    pub limit: Option<usize>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct SensorPage {
    /// How many match, on all pages.
    pub total: usize,
    pub sensors: Vec<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct HistoryQuery {
    /// The `next` of the page before.
    pub before: Option<u64>,
    /// 100 unless given; at most 1,000.
    #[schemars(range(min = 1, max = LARGEST_PAGE))]
    pub limit: Option<usize>,
    /// Only changes to this sensor's own overrides.
    pub sensor: Option<String>,
    /// Only changes to the key of this name. `KEY.FIELD` stands for its key.
    pub key: Option<String>,
    pub author: Option<String>,
    /// Only entries from this time on, in ISO 8601.
    pub since: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct HistoryEntry {
    /// Null for an update that was refused whole.
    pub revision: Option<u64>,
    pub time: String,
    pub author: Option<String>,
    pub message: Option<String>,
    /// The update's reference id; null where a temporary override ended.
    pub reference: Option<String>,
    pub status: Outcome,
    pub error: Option<String>,
    /// The first 100. A diff with the revision before has all.
    pub changes: Vec<ValueChange>,
    /// How many changes it has that the query selects.
    pub change_count: usize,
}

/// Newest first.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct HistoryPage {
    pub entries: Vec<HistoryEntry>,
    /// Null on the last page.
    pub next: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct DiffQuery {
    pub from: u64,
    /// The current revision unless given.
    pub to: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Diff {
    pub from: u64,
    pub to: u64,
    pub changes: Vec<ValueChange>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct FleetQuery {
    /// Only the replicas that have all of these labels, as in `site=east,ring=canary`.
    pub label: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct FleetStatus {
    /// Null with no service.
    pub revision: Option<u64>,
    /// Why the service cannot read the topic, write to it or store it, in which case this view may
    /// be old.
    pub problem: Option<String>,
    pub replicas: Vec<ReplicaView>,
    /// The first few keys in which live replicas' baselines differ. Only the service knows them.
    #[serde(default)]
    pub baseline_differences: Vec<Address>,
    /// Whose baselines differ, and whose are not known.
    #[serde(default)]
    pub baseline_warnings: Vec<String>,
    /// The service's instances, first the one that answers.
    #[serde(default)]
    pub instances: Vec<super::InstanceView>,
    /// What puts the service's state at risk, such as a second service on the topic.
    #[serde(default)]
    pub service_warnings: Vec<String>,
    /// The trials that run, and those that have ended in the last 10 minutes, newest first.
    #[serde(default)]
    pub trials: Vec<super::Trial>,
}

pub(crate) const LARGEST_PAGE: usize = 1_000;

pub(crate) fn page_size(limit: Option<usize>) -> usize {
    limit.unwrap_or(100).clamp(1, LARGEST_PAGE)
}
