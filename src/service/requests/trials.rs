//! Putting a change on trial, and ending a trial.

use super::{
    effective::Running,
    writes::{Basis, Write},
};
use crate::{
    fleet::Fleet,
    service::{
        api_error::{ApiError, ApiResult},
        conditions::Conditions,
        model::{ChangeResult, LONGEST_TRIAL_MS, Names, Plan, Trial, WriteOptions},
        shared::Service,
        workspace::{Run, Trials},
    },
    support::{clock, text::quote, timers},
    validation::{Action, Address, Edit, Outcome, Verdict},
    wire::{Author, TrialCause, TrialEdit, TrialState, TrialStep, Update},
};

/// Each is judged many times a second.
const MAX_RUNNING: usize = 20;

impl Service {
    pub fn trial(&self, workspace: &str, id: &str) -> ApiResult<Trial> {
        find(&self.snapshot().workspace(workspace)?.trials, id).cloned()
    }

    /// For a workspace that is to take no more updates.
    pub(super) fn check_no_trial_runs(&self, workspace: &str) -> ApiResult<()> {
        let trials = self.repository().any_workspace(workspace)?.trials().clone();
        let running: Names = trials
            .list()
            .filter(|trial| trial.state == TrialState::Running)
            .map(|trial| trial.id.to_string())
            .collect();
        if running.count == 0 {
            return Ok(());
        }
        Err(ApiError::conflict(format_args!(
            "nothing can be taken back in a disabled workspace, so keep or end these trials \
             first: {running}"
        )))
    }

    /// Turns the plan of a lasting change into that of its trial.
    pub(super) fn plan_trial(
        &self,
        plan: Plan,
        duration_ms: u64,
        running: &Running,
    ) -> ApiResult<Plan> {
        if !(1..=LONGEST_TRIAL_MS).contains(&duration_ms) {
            return Err(ApiError::bad_request(
                "a trial must last from 1 ms to 30 days",
            ));
        }
        let Plan {
            verdict, warnings, ..
        } = &plan;
        if verdict.outcome() != Outcome::Success {
            return Ok(Plan {
                update: None,
                ..plan
            });
        }
        let only_sets = verdict.dormant_deletions.is_empty()
            && verdict
                .ops
                .iter()
                .all(|op| matches!(op.action, Action::Set(_)));
        if !only_sets {
            return Err(ApiError::bad_request(
                "a trial can only set values: it takes no time to live, and deletes nothing",
            ));
        }
        if !verdict.has_items() {
            return Ok(plan);
        }
        if let Some(obstacle) = obstacle_to_trial(&plan, running) {
            return Ok(Plan::refused(obstacle));
        }
        let until = self.now_ms() + duration_ms as i64 + clock::millis(timers::TRIAL_GRACE.get());
        let edit = Edit::temporary(&verdict.accepted(), until);
        let mut trial = plan_of(edit, TrialStep::Start, running);
        trial.warnings.clone_from(warnings);
        trial.warnings.extend(about_unwatched(&running.fleet));
        Ok(trial)
    }

    /// Keeps a trial, or takes it back, before its time.
    pub fn end_trial(
        &self,
        workspace: &str,
        id: &str,
        state: TrialState,
        author: Author,
    ) -> ApiResult<ChangeResult> {
        let trial = self.trial(workspace, id)?;
        let id = trial.id;
        if trial.state == TrialState::Running {
            self.undo_unfinished_disable(workspace)?;
        }
        let cause = (state == TrialState::TakenBack).then(|| {
            let who = author.name.as_deref().unwrap_or("an operator");
            TrialCause::new(format!("{who} has ended it"))
        });
        let mut write = write_by(workspace, author);
        write.explain_as(format!("trial {id} {} early", state.in_words()));
        self.write(&write, Basis::Overrides, |running| {
            let trial = find(&running.trials, &id.to_string())?;
            let run = running
                .trials
                .run(id)
                .ok_or_else(|| ApiError::conflict(format_args!("it has ended already: {trial}")))?;
            if let (TrialState::Kept, Some(harm)) = (state, &run.harm) {
                return Err(ApiError::conflict(format_args!(
                    "trial {id} is being taken back: {}",
                    harm.reason
                )));
            }
            let step = TrialStep::End {
                trial: id,
                state,
                cause: run.harm.clone().or(cause),
            };
            plan_step(run, step, running)
        })
    }

    /// Sends the update that is due for a trial, unless that has changed by the time the topic has
    /// been read to its end.
    pub fn advance_trial(&self, workspace: &str, id: u64, step: &TrialStep) -> ApiResult<()> {
        self.undo_unfinished_disable(workspace)?;
        let message = match step {
            TrialStep::End { state, cause, .. } => {
                let why = cause.as_ref().map(|cause| format!(": {}", cause.reason));
                format!("trial {id} {}{}", state.in_words(), why.unwrap_or_default())
            }
            TrialStep::Start | TrialStep::GiveWay => {
                format!("trial {id} gives way to a later change")
            }
        };
        let author = Author {
            name: None,
            message: Some(message),
        };
        let result = self.write(&write_by(workspace, author), Basis::Overrides, |running| {
            let mut due = running.trials.due_steps();
            match running.trials.run(id) {
                Some(run) if due.any(|(its_id, due)| its_id == id && due == *step) => {
                    plan_step(run, step.clone(), running)
                }
                _ => Ok(Plan::of_edit(Edit::default(), &running.overrides)),
            }
        })?;
        result.error.map(ApiError::conflict).map_or(Ok(()), Err)
    }
}

impl Running {
    /// Warnings for a change to keys that are on trial.
    pub(super) fn about_trials(&self, verdict: &Verdict) -> Vec<String> {
        let touched = self.trials.touched_by(verdict).into_iter();
        Vec::from_iter(touched.map(|id| {
            format!(
                "this change takes its keys out of trial {id}; the trial's temporary override of \
                 them ends at once"
            )
        }))
    }
}

fn find<'a>(trials: &'a Trials, id: &str) -> ApiResult<&'a Trial> {
    let found = id.parse().ok().and_then(|id| trials.get(id));
    found.ok_or_else(|| ApiError::not_found(format_args!("there is no trial {}", quote(id))))
}

fn write_by(workspace: &str, Author { name, message }: Author) -> Write<'_> {
    Write {
        workspace,
        conditions: Conditions::default(),
        options: WriteOptions {
            author: name,
            message,
            ..WriteOptions::default()
        },
    }
}

fn plan_step(run: &Run, step: TrialStep, running: &Running) -> ApiResult<Plan> {
    let edit = run.edit_for(&step, &running.overrides);
    if edit.delete.is_empty() {
        return Err(ApiError::conflict(
            "the trial's temporary override has ended already",
        ));
    }
    Ok(plan_of(edit, step, running))
}

fn plan_of(edit: Edit, step: TrialStep, running: &Running) -> Plan {
    let plan = Plan::of_edit(edit.clone(), &running.overrides);
    let update = Update::Trial(TrialEdit {
        edit,
        step,
        unless_changed_since: running.position.clone(),
    });
    Plan {
        update: plan.update.and(Some(update)),
        ..plan
    }
}

fn obstacle_to_trial(plan: &Plan, running: &Running) -> Option<String> {
    let overrides = &running.overrides;
    let mut temporary = Names::default();
    let mut dormant = Names::default();
    for op in &plan.verdict.ops {
        let sensor = op.sensor.as_deref();
        let name = op.key.name();
        let layers = overrides.layers(sensor, name);
        if layers.is_some_and(|layers| layers.temporary.is_some()) {
            temporary.push(&Address::new(sensor, name).to_string());
        }
        if overrides.dormant_text(sensor, name).is_some() {
            dormant.push(&Address::new(sensor, name).to_string());
        }
    }
    if temporary.count > 0 {
        Some(format!(
            "a trial cannot start where another runs, or where there is a temporary override: \
             {temporary}; end that first"
        ))
    } else if dormant.count > 0 {
        Some(format!(
            "a trial could not bring back an override that the service's catalog refuses: \
             {dormant}; set or delete that first"
        ))
    } else if running.trials.running_count() >= MAX_RUNNING {
        Some(format!("only {MAX_RUNNING} trials can run at once"))
    } else if !running.fleet.can_vouch() {
        Some(
            "no live replica can vouch for a trial; that takes a listener of release 0.2.0 or \
             later"
                .into(),
        )
    } else {
        None
    }
}

/// Warnings of what a trial will not see.
fn about_unwatched(fleet: &Fleet) -> Vec<String> {
    let statuses = || fleet.statuses().filter_map(|(_, status)| status);
    let mut warnings = Vec::new();
    let older = statuses().filter(|status| !status.reports_incidents);
    let older = Names::from_iter(older.map(|status| &status.replica));
    if older.count > 0 {
        warnings.push(format!(
            "replicas of release 0.1.0 tell of no panic or trouble, and can miss a death: {older}"
        ));
    }
    if fleet.upstream_count() > 0 {
        warnings.push(
            "upstream's replicas take no part in a trial, and do not get the change if it is kept"
                .into(),
        );
    }
    if statuses().all(|status| status.workers.iter().all(|worker| worker.dead)) {
        warnings
            .push("no live worker is known yet; without one, only main processes try it".into());
    }
    warnings
}
