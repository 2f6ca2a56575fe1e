//! Taking over the config that upstream's API has stored.

use std::{mem, sync::Arc, time::Duration};

use axum::http::StatusCode;
use foldhash::{HashMap, HashSet};
use indexmap::{IndexMap, IndexSet};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::writes::{Basis, Write};
use crate::{
    catalog::{Scope, Value},
    config::{Layers, ReplicaBaseline, State},
    journal::random_id,
    service::{
        api_error::{ApiError, ApiResult},
        model::{ChangeResult, ImportRequest, Names, Plan},
        shared::Service,
        store::KEPT_DELETIONS,
    },
    support::text::clip,
    validation::{Address, Edit, Outcome, Patch, Verdict, allowlisted, parsed},
    wire::{Outgoing, REPLICA_PREFIX, Status},
};

/// As long as upstream's replicas wait.
const REPLY_TIMEOUT: Duration = Duration::from_secs(15);
/// Clients wait a minute for an answer.
const LONGEST_REPLY_TIMEOUT: Duration = Duration::from_secs(40);
/// A replica sends its status within a moment of each update.
const STATUS_WAIT: Duration = Duration::from_secs(2);

/// What becomes of the values in the API's config that the service lacks.
#[derive(Default)]
struct Selection {
    taken: Patch,
    of_baseline: HashMap<Address, Arc<str>>,
    /// The service has read an update of these, and the API may not have.
    superseded: Names,
    refused: Names,
}

impl Service {
    pub fn import(&self, mut write: Write, request: &ImportRequest) -> ApiResult<ChangeResult> {
        let catalog = &self.settings.catalog;
        let given = request.baseline.as_ref();
        let given = given
            .map(|baseline| ReplicaBaseline::parse(baseline.get(), catalog))
            .transpose()?;
        let timeout = request
            .timeout_ms
            .map_or(REPLY_TIMEOUT, Duration::from_millis);
        let stored = self.ask_api(timeout.min(LONGEST_REPLY_TIMEOUT))?;
        write.explain_as("import from upstream's API".into());
        self.write(&write, Basis::RunningValues, |running| {
            let Some(stored) = &stored else {
                let mut plan = Plan::of_edit(Edit::default(), &running.overrides);
                plan.warnings.push("upstream's API has stored no config".into());
                return Ok(plan);
            };
            let baselines: Vec<&State> = match &given {
                Some(baseline) => vec![&baseline.state],
                None => running.baselines.known().collect(),
            };
            if baselines.is_empty() {
                let why = Vec::from_iter(running.baselines.unknown()).join("; ");
                return Ok(Plan::refused(format!(
                    "{why}. The API's config has the baseline in it, so give the file with --baseline"
                )));
            }
            self.plan_import(&stored.state, &baselines, &running.overrides, request.force)
})
    }

    /// The API's config, which is read as a baseline is because it has one in it.
    fn ask_api(&self, timeout: Duration) -> ApiResult<Option<ReplicaBaseline>> {
        #[derive(Deserialize)]
        struct Body {
            status: Option<Outcome>,
            config: Option<Box<RawValue>>,
            error: Option<String>,
        }
        self.await_topic("")?;
        let reference = format!("{REPLICA_PREFIX}{}", random_id());
        let awaited = self
            .repository()
            .workspace("")?
            .api_replies()
            .expect(&reference);
        let topic = &self.settings.kafka.topic;
        self.sender
            .deliver(topic, &Outgoing::request_config(&reference, "import"))
            .map_err(|cause| {
                ApiError::unavailable(format_args!("Kafka did not confirm the request: {cause}"))
            })?;
        let body = self.wait(timeout, |_| Ok(awaited.take()))?.ok_or_else(|| {
            ApiError::unavailable(format_args!(
                "nothing was imported: upstream's API did not answer on the topic {topic} within \
                 {timeout:?}; it is not running, or has stalled and needs a minute or two"
            ))
        })?;
        let unusable = |cause: &dyn std::fmt::Display| {
            let cause = cause.to_string();
            ApiError::new(
                StatusCode::BAD_GATEWAY,
                format_args!(
                    "nothing was imported: upstream's API sent no usable config: {}",
                    clip(&cause, 1000)
                ),
            )
        };
        let Body {
            status,
            config,
            error,
        } = serde_json::from_slice(&body).map_err(|cause| unusable(&cause))?;
        if status == Some(Outcome::Failure) {
            return Err(unusable(&error.as_deref().unwrap_or("no cause given")));
        }
        config
            .map(|config| ReplicaBaseline::parse(config.get(), &self.settings.catalog))
            .transpose()
            .map_err(|cause| unusable(&cause))
    }

    fn plan_import(
        &self,
        stored: &State,
        baselines: &[&State],
        overrides: &Arc<State>,
        force: bool,
    ) -> ApiResult<Plan> {
        let deleted = self.repository().store().deleted("", KEPT_DELETIONS)?;
        let Selection {
            mut taken,
            of_baseline,
            superseded,
            refused,
        } = select(stored, baselines, overrides, &deleted.into_iter().collect());
        let doubts = self.compare_with_replicas(overrides, &mut taken, &of_baseline)?;
        let mut plan = Plan::of_edit(
            Edit {
                set: taken,
                ..Edit::default()
            },
            overrides,
        );
        if !doubts.is_empty() {
            let doubt = format!(
                "{}, so the import may take a value back; compare with `get --dir`",
                doubts.join(", and ")
            );
            if plan.verdict.has_items() && !force {
                return Ok(Plan::refused(format!(
                    "{doubt}, and give --force to import all the same"
                )));
            }
            plan.warnings.push(doubt);
        }
        if superseded.count > 0 {
            plan.warnings.push(format!(
                "left as they are, since the service has read an update of them that the API may \
                 lack: {superseded}"
            ));
        }
        if refused.count > 0 {
            plan.warnings.push(format!(
                "left out, since no update may set them so, though they differ from the baseline: \
                 {refused}"
            ));
        }
        Ok(plan)
    }

    /// Says why a replica may run a later value than one of those `taken`. It adds to them the values
    /// of the baseline that replicas hold as overrides, since setting one is the API's only undo.
    fn compare_with_replicas(
        &self,
        overrides: &Arc<State>,
        taken: &mut Patch,
        of_baseline: &HashMap<Address, Arc<str>>,
    ) -> ApiResult<Vec<String>> {
        let (statuses, behind) = self.current_statuses()?;
        let without_import = digest_after(overrides, &Patch::new());
        let mut unexplained = Names::default();
        let mut doubtful_keys = IndexSet::new();
        let mut set_back = IndexMap::new();
        for status in statuses
            .iter()
            .filter(|status| status.reader.digest != without_import)
        {
            let held = status
                .drift
                .iter()
                .filter_map(|key| of_baseline.get_key_value(key));
            set_back.extend(held.clone());
            if digest_after(overrides, &with_items(taken.clone(), held)) != status.reader.digest {
                unexplained.push(&status.replica);
                // A status lists only the first few.
                if status.drift.len() == status.drift_count {
                    doubtful_keys.extend(status.drift.iter().map(Address::to_string));
                }
            }
        }
        *taken = with_items(mem::take(taken), set_back);

        let mut doubts = Vec::new();
        if unexplained.count > 0 {
            let keys: Names = doubtful_keys.iter().collect();
            let among = if keys.count > 0 {
                format!(", among {keys}")
            } else {
                String::new()
            };
            doubts.push(format!(
                "{unexplained} runs overrides that are neither the service's nor the API's{among}"
            ));
        }
        if behind.count > 0 {
            doubts.push(format!("what {behind} runs is not known"));
        }
        Ok(doubts)
    }

    /// The statuses that reflect every update, and the live replicas that have sent none in time.
    fn current_statuses(&self) -> ApiResult<(Vec<Status>, Names)> {
        self.wait(STATUS_WAIT, |repository| {
            let fleet = repository.workspace("")?.fleet();
            Ok((fleet.digests().len() == fleet.present().count()).then_some(()))
        })?;
        let repository = self.repository();
        let fleet = repository.workspace("")?.fleet();
        let current = fleet.digests();
        let mut statuses = Vec::new();
        let mut behind = Names::default();
        for (identity, status) in fleet.statuses() {
            match status {
                Some(status) if current.contains_key(identity) => statuses.push(status.clone()),
                _ => behind.push(&identity.replica),
            }
        }
        Ok((statuses, behind))
    }
}

/// As a status gives it.
fn digest_after(overrides: &Arc<State>, patch: &Patch) -> String {
    let after = overrides.after(&mut Verdict::of(patch, &overrides.catalog));
    format!("{:016x}", after.digest)
}

fn with_items<'a>(
    mut patch: Patch,
    items: impl IntoIterator<Item = (&'a Address, &'a Arc<str>)>,
) -> Patch {
    for (key, text) in items {
        patch.push(key.sensor.as_deref(), &key.name, &**text);
    }
    patch
}

fn select(
    stored: &State,
    baselines: &[&State],
    overrides: &State,
    deleted: &HashSet<Address>,
) -> Selection {
    let mut selection = Selection::default();
    for (sensor, layers) in stored.cells() {
        let (sensor, name) = (sensor.map(|id| &**id), layers.key.name());
        let Some(value) = &layers.baseline else {
            continue;
        };
        let text = &*value.text;
        let has_it = |baseline: &&State| {
            baseline
                .layers(sensor, name)
                .and_then(Layers::baseline_text)
                == Some(text)
        };
        let held = overrides.layers(sensor, name).and_then(Layers::set_text);
        let key = Address::new(sensor, name);
        if held == Some(text) || held.is_none() && is_from_environment(value) {
            continue;
        }
        if held.is_none() && baselines.iter().all(has_it) {
            selection.of_baseline.insert(key, value.text.clone());
            continue;
        }
        let accepted = allowlisted(&overrides.catalog, Scope::of(sensor), name)
            .and_then(|key| parsed(key, text));
        if held.is_some() || deleted.contains(&key) || overrides.dormant.contains_key(&key) {
            selection.superseded.push(&key.to_string());
        } else if accepted.is_err() {
            selection.refused.push(&key.to_string());
        } else {
            selection.taken.push(sensor, name, text);
        }
    }
    selection
}

/// Only a baseline can have `$NAME` for a boolean.
fn is_from_environment(value: &Value) -> bool {
    value.parsed.get::<bool>().is_some() && value.text.starts_with('$')
}
