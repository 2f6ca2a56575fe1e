//! Working out each kind of change: from a request and what runs, to the update that is to be sent.

use std::collections::BTreeSet;

use foldhash::HashSet;
use indexmap::IndexSet;

use super::{
    effective::Running,
    writes::{Basis, Write},
};
use crate::{
    config::{DEFAULT_SENSOR, Layers, Stack, State},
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

/// Temporary overrides, each by its key and its end.
type Tried = HashSet<(Address, i64)>;

impl Service {
    pub fn change(&self, write: &Write, request: &ChangeRequest) -> ApiResult<ChangeResult> {
        self.write(write, Basis::Nothing, |running| {
            running.plan_change(request)
        })
    }

    /// Makes the lasting overrides those that the request sets. Temporary ones run on, unless
    /// they are on trial.
    pub fn replace(&self, write: &Write, request: &ChangeRequest) -> ApiResult<ChangeResult> {
        self.write(write, Basis::Overrides, |running| {
            running.plan_replacement(request)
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
            let mut plan = running.plan_change(&expansion.request)?;
            plan.warnings.extend(expansion.warnings);
            Ok(plan)
        })
    }

    pub fn rollback(&self, mut write: Write, revision: u64) -> ApiResult<ChangeResult> {
        write.explain_as(format!("rollback to revision {revision}"));
        self.write(&write, Basis::Overrides, |running| {
            let changes = self.changes_between(write.workspace, running.revision, revision)?;
            let tried = self.made_by_trials(write.workspace, running, &changes)?;
            Ok(running.plan_undo(changes, &tried))
        })
    }

    /// Takes back what one revision did, unless any of its keys holds something else by now.
    pub fn revert(&self, mut write: Write, revision: u64) -> ApiResult<ChangeResult> {
        let before = revision.checked_sub(1).ok_or_else(|| {
            ApiError::not_found("revision 0 is the one before any change, and cannot be reverted")
        })?;
        write.explain_as(format!("revert of revision {revision}"));
        self.write(&write, Basis::Overrides, |running| {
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
            let tried = self.made_by_trials(write.workspace, running, &changes)?;
            let mut changed_since = Names::default();
            for change in &mut changes {
                let present = held(&running.overrides, &change.address());
                let has_ended = |temporary: &TemporaryValue| {
                    let until_ms = temporary.until_ms();
                    present.temporary.is_none()
                        && (until_ms <= running.now_ms
                            || tried.contains(&(change.address(), until_ms)))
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
            Ok(running.plan_undo(changes, &tried))
        })
    }

    /// Of the temporary overrides that these changes have, those that a trial has made.
    fn made_by_trials(
        &self,
        name: &str,
        running: &Running,
        changes: &[ValueChange],
    ) -> ApiResult<Tried> {
        let sides = changes.iter().flat_map(|change| [&change.old, &change.new]);
        let ends = sides.filter_map(|layers| Some(layers.temporary.as_ref()?.until_ms()));
        let mut tried = Tried::default();
        for until in BTreeSet::from_iter(ends) {
            for id in running.trials.ending_at(until) {
                let keys = match self.changes_between(name, id.saturating_sub(1), id) {
                    Ok(start) => Vec::from_iter(start.iter().map(ValueChange::address)),
                    // Its start has left the history, so any of them may be its own.
                    Err(error) if error.code == Code::NotFound => {
                        changes.iter().map(ValueChange::address).collect()
                    }
                    Err(error) => return Err(error),
                };
                tried.extend(keys.into_iter().map(|key| (key, until)));
            }
        }
        Ok(tried)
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
    pub fn plan_change(&self, request: &ChangeRequest) -> ApiResult<Plan> {
        let mut plan = request.plan(&self.overrides, self.now_ms)?;
        plan.warnings.extend(self.about_new_sensors(&plan.verdict));
        plan.warnings
            .extend(request.about_idle_deletions(&self.overrides));
        Ok(plan)
    }

    fn plan_replacement(&self, request: &ChangeRequest) -> ApiResult<Plan> {
        let overrides = &self.overrides;
        let now_ms = self.now_ms;
        let mut wanted = request.plan(overrides, now_ms)?;
        if wanted.verdict.outcome() != Outcome::Success {
            return Ok(wanted);
        }
        // A trial that was kept would undo the prune.
        let mut draft = self.trials.beneath(overrides).draft();
        for (sensor, layers) in overrides.cells() {
            draft.change(sensor, &layers.key, |layers| layers.set = None);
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
        let mut edit = edit_for(changes, overrides, now_ms);
        edit.delete.extend(target.dormant.keys().cloned());
        let mut plan = Plan::of_edit(edit, overrides);
        plan.warnings = wanted.verdict.warnings(&overrides.catalog);
        plan.warnings.extend(self.about_new_sensors(&plan.verdict));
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

    /// Makes each value what its change calls new, but brings back none that was on trial: nothing
    /// would watch it. Nor does the history have the whole audience of one that was aimed.
    fn plan_undo(&self, mut changes: Vec<ValueChange>, tried: &Tried) -> Plan {
        let now_ms = self.now_ms;
        let mut left_out = Names::default();
        let mut aimed = Names::default();
        for change in &mut changes {
            let key = change.address();
            let temporary = &mut change.new.temporary;
            let taken = temporary.take_if(|timed| tried.contains(&(key.clone(), timed.until_ms())));
            if taken.is_some_and(|taken| taken.until_ms() > now_ms) {
                left_out.push(&key.to_string());
            }
            let running = held(&self.overrides, &key).temporary;
            let taken = temporary
                .take_if(|timed| timed.replicas.is_some() && running.as_ref() != Some(timed));
            if taken.is_some_and(|taken| taken.until_ms() > now_ms) {
                aimed.push(&key.to_string());
            }
        }
        let mut plan = Plan::of_edit(edit_for(changes, &self.overrides, now_ms), &self.overrides);
        if left_out.count > 0 {
            plan.warnings.push(format!(
                "values that were on trial are not brought back: {left_out}"
            ));
        }
        if aimed.count > 0 {
            plan.warnings.push(format!(
                "temporary overrides that were for only some replicas are not brought back: {aimed}"
            ));
        }
        plan
    }

    fn about_new_sensors(&self, verdict: &Verdict) -> Vec<String> {
        let sensors = verdict.ops.iter().filter_map(|op| op.sensor.as_deref());
        self.baselines.about_new_sensors(&self.overrides, sensors)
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
/// passed stays ended. One that has an audience must be among the `overrides`.
fn edit_for(changes: Vec<ValueChange>, overrides: &State, now_ms: i64) -> Edit {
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
        if let Some(timed) = temporary {
            let layers = overrides.layers(sensor.as_deref(), name);
            let audience = timed
                .replicas
                .as_ref()
                .and(layers)
                .and_then(Layers::audience);
            let item = Temporary::new(sensor.as_deref(), name, (&timed.value, timed.until_ms()));
            edit.add_temporary(item, audience);
        }
    }
    edit
}
