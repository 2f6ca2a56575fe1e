//! Requests to change overrides, and what becomes of them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Names, Trial, ValueChange};
use crate::{
    catalog::{Catalog, Scope},
    config::State,
    support::{
        error::{Error, Result},
        text::quote,
    },
    validation::{Address, Edit, Item, Outcome, Patch, Reason, Verdict, read_patch_file},
    wire::{StageBy, TrialLimits, Update},
};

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
    /// The revision that the change was prepared at. The answer is 412 if a key that it touches has
    /// changed since. Unlike with `If-Match`, other keys may have.
    pub if_unchanged_since: Option<u64>,
    /// Puts the change on trial for this many milliseconds. It must only set values.
    #[schemars(range(min = 1, max = LONGEST_TRIAL_MS))]
    pub trial_ms: Option<u64>,
    /// A worker that reports no progress for this many milliseconds takes the trial back. The default
    /// is 10 s, or three times the worker's usual gap.
    #[schemars(range(min = SHORTEST_STALL_MS, max = LONGEST_TRIAL_MS))]
    pub stall_after_ms: Option<u64>,
    /// A replica whose progress falls under this share of what it was takes the trial back.
    #[schemars(range(min = 1, max = 100))]
    pub min_progress_percent: Option<u32>,
    /// A stage of the trial, before the one for all: a label such as `site=east`, a count or a share such
    /// as `25%`. It may be repeated, and each includes those before it.
    pub stage: Vec<String>,
    /// With `sensor`, each stage is a count, a share or a pattern of the sensors that the change names.
    pub stage_by: Option<StageBy>,
    /// `QUERY >= BOUND` or `QUERY <= BOUND`, which must hold throughout the trial. It may be repeated.
    pub guard: Vec<String>,
    /// Aims a change that has a time to live at some replicas: a label, a count or a share.
    pub only: Option<String>,
}

impl WriteOptions {
    pub fn trial_limits(&self) -> TrialLimits {
        TrialLimits {
            stall_after_ms: self.stall_after_ms,
            min_progress_percent: self.min_progress_percent,
        }
    }
}

/// A report of progress can take about that long to be seen.
pub(crate) const SHORTEST_STALL_MS: u64 = 1_000;
pub(crate) const LONGEST_TRIAL_MS: u64 = 30 * 86_400_000;

/// Values to delete and to set, in one step.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub(crate) struct ChangeRequest {
    #[schemars(with = "Option<Patch>")]
    pub set: Option<Box<RawValue>>,
    /// Makes what is set temporary, for this many milliseconds.
    #[schemars(range(min = 1, max = LONGEST_TTL_MS))]
    pub ttl_ms: Option<u64>,
    /// Each loses its override and its temporary override.
    pub delete: Vec<Address>,
    /// Each loses all of its overrides.
    pub drop_sensors: Vec<String>,
    /// Send a plain `set` even if the ladder refuses some of it.
    pub force: bool,
}

/// The same change to the app, or to each of some sensors, in one step.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub(crate) struct ValuesRequest {
    /// Sensor ids. With none here or in `matching`, the keys are app keys.
    pub sensors: Vec<String>,
    /// Patterns with `*` and `?`. Each must select a sensor that a baseline or an override has, and
    /// none selects `default`.
    pub matching: Vec<String>,
    /// A name is a key, or `KEY.FIELD` to change one field and keep the others as each sensor runs
    /// them.
    pub set: Vec<Item>,
    /// Makes what is set temporary, for this many milliseconds.
    #[schemars(range(min = 1, max = LONGEST_TTL_MS))]
    pub ttl_ms: Option<u64>,
    /// Keys that lose their overrides, temporary ones too.
    pub delete: Vec<String>,
    /// Each sensor loses all of its overrides.
    pub delete_all: bool,
    /// Send a plain `set` even if the ladder refuses some of it.
    pub force: bool,
}

impl ValuesRequest {
    /// Only the catalog can say whether a name with a dot is a field.
    pub fn may_depend_on_running_values(&self) -> bool {
        !self.matching.is_empty() || self.set.iter().any(|item| item.name.contains('.'))
    }
}

/// A change that has been checked.
pub(crate) struct Plan {
    pub verdict: Verdict,
    /// The record to send, unless the verdict forbids it.
    pub update: Option<Update>,
    /// Besides the verdict's own.
    pub warnings: Vec<String>,
}

impl Plan {
    pub fn of_edit(edit: Edit, state: &State) -> Self {
        let verdict =
            edit.check_with_dormant(&state.catalog, |key| state.dormant.contains_key(key));
        let update = (verdict.outcome() == Outcome::Success).then(|| edit.into());
        Self {
            verdict,
            update,
            warnings: Vec::new(),
        }
    }

    pub fn refused(cause: String) -> Self {
        Self {
            verdict: Verdict::refused(Reason::Shape(cause.into())),
            update: None,
            warnings: Vec::new(),
        }
    }
}

/// Ten years. Anything longer is meant to be permanent.
const LONGEST_TTL_MS: u64 = 3650 * 86_400_000;

impl ChangeRequest {
    /// Sets what a patch file has.
    pub fn of_file(bytes: &[u8]) -> Result<Self> {
        let patch = RawValue::from_string(read_patch_file(bytes)?).map_err(Error::input)?;
        Ok(Self {
            set: Some(patch),
            ..Self::default()
        })
    }

    /// Whether it only sets, and for good.
    fn is_plain(&self) -> bool {
        self.ttl_ms.is_none() && self.delete.is_empty() && self.drop_sensors.is_empty()
    }

    /// Warnings of deletions that find nothing. They are sent all the same, since a replica that
    /// has drifted may have something.
    pub fn about_idle_deletions(&self, overrides: &State) -> Vec<String> {
        let mut idle = Names::default();
        for key in &self.delete {
            if overrides.layers(key.sensor.as_deref(), &key.name).is_none()
                && !overrides.dormant.contains_key(key)
            {
                idle.push(&key.to_string());
            }
        }
        for id in &self.drop_sensors {
            let has_dormant = overrides
                .dormant
                .keys()
                .any(|key| key.sensor.as_ref() == Some(id));
            if !overrides.has_sensor(id) && !has_dormant {
                idle.push(&format!("the sensor {}", quote(id)));
            }
        }
        if idle.count == 0 {
            return Vec::new();
        }
        vec![format!("there is no override to remove for {idle}")]
    }

    pub fn plan(&self, state: &State, now_ms: i64) -> Result<Plan> {
        let catalog = &state.catalog;
        if self
            .ttl_ms
            .is_some_and(|ttl| !(1..=LONGEST_TTL_MS).contains(&ttl))
        {
            return Err(Error::input("a time to live must be from 1 ms to 10 years"));
        }
        let patch = read_patch_file(self.set.as_ref().map_or("{}", |set| set.get()).as_bytes())?;
        let verdict = Verdict::of_json(patch.as_bytes(), catalog)?;
        if verdict.outcome() != Outcome::Success {
            let update = (self.force && self.is_plain()).then_some(Update::Upsert(patch));
            return Ok(Plan {
                verdict,
                update,
                warnings: Vec::new(),
            });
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
        Ok(Plan::of_edit(edit, state))
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub(crate) struct OneValue {
    pub value: String,
    /// Makes it temporary, for this many milliseconds.
    #[schemars(range(min = 1, max = LONGEST_TTL_MS))]
    pub ttl_ms: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct RollbackRequest {
    /// The revision whose overrides are to hold again; 0 is before any.
    pub revision: u64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct RevertRequest {
    /// The revision whose changes are to be taken back.
    pub revision: u64,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub(crate) struct ImportRequest {
    /// The `app` and `sensors` of the baseline file. Without it, those of the live replicas count.
    #[schemars(with = "Option<Patch>")]
    pub baseline: Option<Box<RawValue>>,
    /// How long to wait for the API's reply: 15 s unless given, and 40 s at most.
    #[schemars(range(max = 40_000))]
    pub timeout_ms: Option<u64>,
    /// Import even if a replica runs overrides that are neither the service's nor the API's.
    pub force: bool,
}

/// Stands for the reference of the last update that made a revision.
pub(crate) const LATEST: &str = "latest";

/// What became, or would become, of a change.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub(crate) struct ChangeResult {
    pub status: Outcome,
    /// What the ladder refused.
    pub error: Option<String>,
    /// The same for a person: one message for each mistake, however many items have it.
    #[serde(default)]
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
    pub changes: Vec<ValueChange>,
    /// The revision after the change, or the current one if nothing was sent.
    pub revision: Option<u64>,
    /// Names the change under `/updates`; null if nothing was sent.
    pub reference: Option<String>,
    /// The trial that the change has begun or ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trial: Option<Trial>,
}

impl ChangeResult {
    pub fn unsent(verdict: &Verdict, catalog: &Catalog) -> Self {
        let status = verdict.outcome();
        let error = verdict.error();
        let warnings = verdict.warnings(catalog);
        Self {
            status,
            error,
            problems: verdict.problems(catalog),
            warnings,
            changes: Vec::new(),
            revision: None,
            reference: None,
            trial: None,
        }
    }
}
