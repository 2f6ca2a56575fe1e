//! Taking over the config that upstream's API has stored.

mod api;
mod replicas;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::writes::{Basis, Write};
use crate::{
    catalog::{Scope, Value},
    config::{Layers, ReplicaBaseline, State},
    service::{
        api_error::ApiResult,
        model::{ChangeResult, ImportRequest, Names, Plan},
        shared::Service,
        store::KEPT_DELETIONS,
    },
    validation::{Address, Edit, Patch, allowlisted, parsed},
};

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
        // The API need not answer a second time.
        if let Some(result) = self.earlier_result(&write)? {
            return Ok(result);
        }
        let catalog = &self.settings.catalog;
        let given = request.baseline.as_ref();
        let given = given
            .map(|baseline| ReplicaBaseline::parse(baseline.get(), catalog))
            .transpose()?;
        let stored = self.ask_api(request.timeout_ms)?;
        write.explain_as("import from upstream's API".into());
        self.write(&write, Basis::RunningValues, |running| {
            let Some(stored) = &stored else {
                let mut plan = Plan::of_edit(Edit::default(), &running.overrides);
                plan.warnings
                    .push("upstream's API has stored no config".into());
                return Ok(plan);
            };
            let baselines: Vec<&State> = match &given {
                Some(baseline) => vec![&baseline.state],
                None => running.baselines.known().collect(),
            };
            if baselines.is_empty() {
                let why = Vec::from_iter(running.baselines.unknown()).join("; ");
                return Ok(Plan::refused(format!(
                    "{why}. The API's config has the baseline in it, so give the file with \
                     --baseline"
                )));
            }
            self.plan_import(&stored.state, &baselines, &running.overrides, request.force)
        })
    }

    fn plan_import(
        &self,
        stored: &State,
        baselines: &[&State],
        overrides: &Arc<State>,
        force: bool,
    ) -> ApiResult<Plan> {
        let deleted = self.read("")?.deleted("", KEPT_DELETIONS)?;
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
