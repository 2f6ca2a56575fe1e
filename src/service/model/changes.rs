//! Overrides, changes to them, and their history.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Names, Reading};
use crate::{
    catalog::{Catalog, Scope},
    config::{Difference, Layers, State},
    fleet::ReplicaView,
    support::{clock, error::Result},
    validation::{Address, Edit, Outcome, Patch, Verdict, read_patch_file},
    wire::Update,
};

/// A temporary override.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Timed")]
pub(crate) struct TemporaryValue {
    pub value: String,
    /// When it ends, in ISO 8601.
    pub until: String,
}

impl TemporaryValue {
    pub fn new((value, until): (&str, i64)) -> Self {
        Self {
            value: value.into(),
            until: clock::iso(until),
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
                .and_then(Layers::temporary_text)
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
    /// For a change to the sensor `default`: the sensors that have a value of their own. The history
    /// does not keep them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unreached: Option<Names>,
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
            unreached: None,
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

/// How to send a change.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub(crate) struct WriteOptions {
    /// Give the verdict and the diff, and send nothing.
    pub dry_run: bool,
    /// Why, for the history.
    pub message: Option<String>,
    /// Who, for the history. A token's name takes its place.
    pub author: Option<String>,
}

/// Values to delete and to set, in one step.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub(crate) struct ChangeRequest {
    #[schemars(with = "Option<Patch>")]
    pub set: Option<Box<RawValue>>,
    /// Makes what is set temporary, for this many milliseconds.
    pub ttl_ms: Option<u64>,
    /// Each loses its override and its temporary override.
    pub delete: Vec<Address>,
    /// Each loses all of its overrides.
    pub drop_sensors: Vec<String>,
    /// Send a plain `set` even if the ladder refuses some of it.
    pub force: bool,
}

/// Ten years. Anything longer is meant to be permanent.
const LONGEST_TTL_MS: u64 = 3650 * 86_400_000;

impl ChangeRequest {
    /// The ladder's verdict, and the record to send unless the verdict forbids it.
    pub fn plan(&self, state: &State, now_ms: i64) -> Result<(Verdict, Option<Update>)> {
        let catalog = &state.catalog;
        if self
            .ttl_ms
            .is_some_and(|ttl| !(1..=LONGEST_TTL_MS).contains(&ttl))
        {
            return Err(crate::support::error::Error::input(
                "a time to live must be from 1 ms to 10 years",
            ));
        }
        let patch = read_patch_file(self.set.as_ref().map_or("{}", |set| set.get()).as_bytes())?;
        let verdict = Verdict::of_json(patch.as_bytes(), catalog)?;
        if verdict.outcome() != Outcome::Success {
            let is_plain =
                self.ttl_ms.is_none() && self.delete.is_empty() && self.drop_sensors.is_empty();
            return Ok((
                verdict,
                (self.force && is_plain).then_some(Update::Upsert(patch)),
            ));
        }
        let mut edit = match self.ttl_ms {
            Some(ttl) => Edit::temporary(&verdict.accepted(), now_ms + ttl as i64),
            None => Edit {
                set: verdict.accepted(),
                ..Edit::default()
            },
        };
        edit.delete.clone_from(&self.delete);
        for sensor in &self.drop_sensors {
            edit.drop_sensor(sensor, catalog);
            let dormant = state
                .dormant
                .range(Address::new(Some(sensor), "")..)
                .map(|(key, _)| key);
            let dormant = dormant.take_while(|key| key.sensor.as_ref() == Some(sensor));
            edit.delete.extend(
                dormant
                    .filter(|key| catalog.dynamic(Scope::Sensor, &key.name).is_none())
                    .cloned(),
            );
        }
        Ok(plan_edit(edit, state))
    }
}

pub(crate) fn plan_edit(edit: Edit, state: &State) -> (Verdict, Option<Update>) {
    let verdict = edit.check_with_dormant(&state.catalog, |key| state.dormant.contains_key(key));
    let update = (verdict.outcome() == Outcome::Success).then(|| edit.into());
    (verdict, update)
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub(crate) struct OneValue {
    pub value: String,
    /// Makes it temporary, for this many milliseconds.
    pub ttl_ms: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct RollbackRequest {
    /// The revision whose overrides are to hold again; 0 is before any.
    pub revision: u64,
}

/// Stands for the reference of the last update that made a revision.
pub(crate) const LATEST: &str = "latest";

/// What became, or would become, of a change.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct ChangeResult {
    pub status: Outcome,
    /// What the ladder refused.
    pub error: Option<String>,
    pub warnings: Vec<String>,
    pub changes: Vec<ValueChange>,
    /// The revision after the change, or the current one if nothing was sent.
    pub revision: Option<u64>,
    /// Names the change under `/updates`; null if nothing was sent.
    pub reference: Option<String>,
}

impl ChangeResult {
    pub fn unsent(verdict: &Verdict, catalog: &Catalog) -> Self {
        let status = verdict.outcome();
        let error = verdict.error();
        let warnings = verdict.warnings(catalog);
        Self {
            status,
            error,
            warnings,
            changes: Vec::new(),
            revision: None,
            reference: None,
        }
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

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Overrides {
    pub revision: u64,
    pub values: Vec<Override>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct SensorQuery {
    /// Only ids that contain this, in any case.
    pub search: Option<String>,
    /// Only ids that match this pattern, in which `*` is any text and `?` one character. It never
    /// matches `default`.
    pub matching: Option<String>,
    /// Also `default` and the sensors that only a baseline has. A key across sensors always has them.
    #[serde(default)]
    pub known: bool,
    pub offset: Option<usize>,
    /// 100 unless given; at most 1,000.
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
    pub limit: Option<usize>,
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
}

pub(crate) fn page_size(limit: Option<usize>) -> usize {
    limit.unwrap_or(100).clamp(1, 1000)
}
