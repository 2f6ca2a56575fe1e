//! Working out each kind of change: from a request and what runs, to the update that is to be sent.

use foldhash::HashSet;
use indexmap::IndexSet;

use super::{
    effective::Running,
    writes::{Basis, Write},
};
use crate::{
    config::{DEFAULT_SENSOR, Stack, State},
    service::{
        api_error::{ApiError, ApiResult},
        model::{
            ChangeRequest, ChangeResult, Code, Names, OverrideLayers, Plan, TemporaryValue,
            ValueChange, ValuesRequest,
        },
        shared::Service,
    },
    validation::{Address, Edit, Outcome, Temporary, Verdict},
};

impl Service {
    pub fn change(&self, write: &Write, request: &ChangeRequest) -> ApiResult<ChangeResult> {
        self.write(write, Basis::Nothing, |running| {
            self.plan_change(request, running)
        })
    }

    /// Makes the lasting overrides those that the request sets. Temporary ones run on, unless
    /// they are on trial.
    pub fn replace(&self, write: &Write, request: &ChangeRequest) -> ApiResult<ChangeResult> {
        self.write(write, Basis::Overrides, |running| {
            self.plan_replacement(request, running)
        })
    }

    pub fn change_values(&self, write: &Write, request: &ValuesRequest) -> ApiResult<ChangeResult> {
        let basis = if request.may_depend_on_running_values() {
            Basis::RunningValues
        } else {
            Basis::Nothing
        };
        self.write(write, basis, |running| {
            let replicas = if basis == Basis::Nothing {
                Vec::new()
            } else {
                self.fleet(write.workspace)?.replicas
            };
            let untried = running.trials.beneath(&running.overrides);
            let expansion =
                match running
                    .baselines
                    .expand(request, &running.overrides, &untried, &replicas)
                {
                    Ok(expansion) => expansion,
                    Err(refusal) => return Ok(Plan::refused(refusal)),
                };
            let mut plan = self.plan_change(&expansion.request, running)?;
            plan.warnings.extend(expansion.warnings);
            Ok(plan)
        })
    }

    pub fn rollback(&self, mut write: Write, revision: u64) -> ApiResult<ChangeResult> {
        write.explain_as(format!("rollback to revision {revision}"));
        self.write(&write, Basis::Overrides, |running| {
            let changes = self.changes_between(write.workspace, running.revision, revision)?;
            Ok(running.plan_undo(changes, self.now_ms()))
        })
    }

    /// Takes back what one revision did, unless any of its keys holds something else by now.
    pub fn revert(&self, mut write: Write, revision: u64) -> ApiResult<ChangeResult> {
        let before = revision.checked_sub(1).ok_or_else(|| {
            ApiError::not_found("revision 0 is the one before any change, and cannot be reverted")
        })?;
        write.explain_as(format!("revert of revision {revision}"));
        self.write(&write, Basis::Overrides, |running| {
            let now_ms = self.now_ms();
            let mut changes = self
                .changes_between(write.workspace, revision, before)
                .map_err(|error| {
                    let cause = error.message;
                    ApiError::new(
                        error.code,
                        format_args!(
                            "revision {revision} cannot be compared with the one before it: {cause}"
                        ),
                    )
                })?;
            let ends_of_trials = running.trials.ends();
            let mut changed_since = Names::default();
            for change in &mut changes {
                let present = held(&running.overrides, &change.address());
                let has_ended = |temporary: &TemporaryValue| {
                    let until_ms = temporary.until_ms();
                    present.temporary.is_none()
                        && (until_ms <= now_ms || ends_of_trials.contains(&until_ms))
                };
                let is_as_it_was_left = present.value == change.old.value
                    && (present.temporary == change.old.temporary
                        || change.old.temporary.as_ref().is_some_and(has_ended));
                if !is_as_it_was_left {
                    changed_since.push(&change.address().to_string());
                }
                change.old = present;
            }
            if changed_since.count > 0 {
                return Ok(Plan::refused(format!(
                    "revision {revision} cannot be reverted, because later ones have changed \
                     {changed_since}"
                )));
            }
            Ok(running.plan_undo(changes, now_ms))
        })
    }

    fn plan_change(&self, request: &ChangeRequest, running: &Running) -> ApiResult<Plan> {
        let mut plan = request.plan(&running.overrides, self.now_ms())?;
        plan.warnings
            .extend(running.about_new_sensors(&plan.verdict));
        plan.warnings
            .extend(request.about_idle_deletions(&running.overrides));
        Ok(plan)
    }

    fn plan_replacement(&self, request: &ChangeRequest, running: &Running) -> ApiResult<Plan> {
        let overrides = &running.overrides;
        let now_ms = self.now_ms();
        let mut wanted = request.plan(overrides, now_ms)?;
        if wanted.verdict.outcome() != Outcome::Success {
            return Ok(wanted);
        }
        let ends_of_trials = running.trials.ends();
        let mut draft = overrides.draft();
        for (sensor, layers) in overrides.cells() {
            draft.change(sensor, &layers.key, |layers| {
                layers.set = None;
                // A trial that was kept would undo the prune.
                layers
                    .temporary
                    .take_if(|(_, until)| ends_of_trials.contains(until));
            });
        }
        let target = draft.finish().after(&mut wanted.verdict);
        if wanted.verdict.outcome() != Outcome::Success {
            return Ok(Plan {
                update: None,
                ..wanted
            });
        }
        let changes = overrides
            .differences(&target)
            .iter()
            .map(ValueChange::of)
            .collect();
        let mut edit = edit_for(changes, now_ms);
        edit.delete.extend(target.dormant.keys().cloned());
        let mut plan = Plan::of_edit(edit, overrides);
        plan.warnings = wanted.verdict.warnings(&overrides.catalog);
        plan.warnings
            .extend(running.about_new_sensors(&plan.verdict));
        let temporary = target
            .cells()
            .filter(|(_, layers)| layers.temporary.is_some());
        let temporary: Names = temporary
            .map(|(sensor, layers)| {
                Address::new(sensor.map(|id| &**id), layers.key.name()).to_string()
            })
            .collect();
        if temporary.count > 0 {
            plan.warnings.push(format!(
                "temporary overrides stay until they end: {temporary}"
            ));
        }
        Ok(plan)
    }

    /// Fails if a key that the verdict touches has changed since that revision. A sensor that
    /// inherits a key changes with the sensor `default`.
    pub(super) fn check_unchanged(
        &self,
        name: &str,
        since: u64,
        running: &Running,
        verdict: &Verdict,
    ) -> ApiResult<()> {
        let stale = |cause: &str| {
            ApiError::new(
                Code::PreconditionFailed,
                format_args!("{cause}; look at what runs now, and try again"),
            )
        };
        let changes = self
            .changes_between(name, since, running.revision)
            .map_err(|error| {
                if error.code == Code::NotFound {
                    stale(&error.message)
                } else {
                    error
                }
            })?;
        let changed: HashSet<Address> = changes.iter().map(ValueChange::address).collect();
        let mut touched = IndexSet::new();
        for op in &verdict.ops {
            let sensor = op.sensor.as_deref();
            let name = op.key.name();
            touched.extend(changed.get(&Address::new(sensor, name)));
            if let Some(shared) = sensor.and(changed.get(&Address::new(Some(DEFAULT_SENSOR), name)))
            {
                let readings =
                    running
                        .baselines
                        .readings(Stack::of(&running.overrides), sensor, name);
                if readings
                    .iter()
                    .any(|reading| reading.layer.is_none() || reading.sensor == shared.sensor)
                {
                    touched.insert(shared);
                }
            }
        }
        let names: Names = touched.into_iter().map(Address::to_string).collect();
        if names.count == 0 {
            return Ok(());
        }
        Err(stale(&format!(
            "since revision {since}, something else has changed {names}"
        )))
    }
}

impl Running {
    /// Makes each value what its change calls new, but brings back none that was on trial: nothing
    /// would watch it.
    fn plan_undo(&self, mut changes: Vec<ValueChange>, now_ms: i64) -> Plan {
        let ends_of_trials = self.trials.ends();
        let mut left_out = Names::default();
        for change in &mut changes {
            let temporary = &mut change.new.temporary;
            let tried = temporary.take_if(|timed| ends_of_trials.contains(&timed.until_ms()));
            if tried.is_some_and(|tried| tried.until_ms() > now_ms) {
                left_out.push(&change.address().to_string());
            }
        }
        let mut plan = Plan::of_edit(edit_for(changes, now_ms), &self.overrides);
        if left_out.count > 0 {
            plan.warnings.push(format!(
                "values that were on trial are not brought back: {left_out}"
            ));
        }
        plan
    }

    fn about_new_sensors(&self, verdict: &Verdict) -> Vec<String> {
        let sensors = verdict.ops.iter().filter_map(|op| op.sensor.as_deref());
        self.baselines.about_new_sensors(&self.overrides, sensors)
    }
}

impl Write<'_> {
    /// Puts what kind of change it is before the author's message.
    pub fn explain_as(&mut self, kind: String) {
        let message = self.options.message.take();
        self.options.message =
            Some(message.map_or(kind.clone(), |message| format!("{kind}: {message}")));
    }
}

/// A dormant override counts, since replicas with another catalog run it.
fn held(overrides: &State, key: &Address) -> OverrideLayers {
    let layers = OverrideLayers::of(overrides.layers(key.sensor.as_deref(), &key.name));
    OverrideLayers {
        value: layers.value.or(overrides.dormant.get(key).cloned()),
        ..layers
    }
}

/// The edit that makes each value what its change calls new. A temporary override whose time has
/// passed stays ended.
fn edit_for(changes: Vec<ValueChange>, now_ms: i64) -> Edit {
    let mut edit = Edit::default();
    for change in changes {
        let temporary = change
            .new
            .temporary
            .as_ref()
            .filter(|timed| timed.until_ms() > now_ms);
        if change.old.value == change.new.value && change.old.temporary.as_ref() == temporary {
            continue;
        }
        // Deleting is the only way to take a layer off, and takes both.
        let loses_override = change.old.value.is_some() && change.new.value.is_none();
        let loses_temporary = change.old.temporary.is_some() && temporary.is_none();
        if loses_override || loses_temporary {
            edit.delete.push(change.address());
        }
        let ValueChange { sensor, name, .. } = &change;
        if let Some(value) = &change.new.value {
            edit.set.push(sensor.as_deref(), name, value);
        }
        edit.temporary.extend(temporary.map(|timed| Temporary {
            sensor: sensor.clone(),
            name: name.clone(),
            value: timed.value.clone(),
            until: timed.until_ms(),
        }));
    }
    edit
}
