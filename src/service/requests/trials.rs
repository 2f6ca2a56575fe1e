//! Putting a change on trial, and ending a trial.

use std::ops::RangeInclusive;

use super::{effective::Running, writes::Write};
use crate::{
    fleet::Fleet,
    service::{
        api_error::{ApiError, ApiResult},
        model::{
            ChangeResult, LONGEST_TRIAL_MS, Names, Plan, SHORTEST_STALL_MS, Trial, WriteOptions,
        },
        proposals::Work,
        shared::Service,
    },
    support::{clock, timers},
    validation::{Action, Address, Edit, Outcome, Verdict},
    wire::{Pulse, Status, TrialEdit, TrialLimits, TrialState, TrialStep, Update},
};

/// Each is judged many times a second.
const MAX_RUNNING: usize = 20;

impl Service {
    pub fn trial(&self, workspace: &str, id: &str) -> ApiResult<Trial> {
        let snapshot = self.snapshot();
        let trials = &snapshot.workspace(workspace)?.trials;
        let found = id.parse().ok().and_then(|id| trials.get(id));
        found.cloned().ok_or_else(|| ApiError::no_trial(id))
    }

    pub(super) fn check_trial_options(&self, options: &WriteOptions) -> ApiResult<()> {
        let is_outside = |value: Option<u64>, range: RangeInclusive<u64>| {
            value.is_some_and(|value| !range.contains(&value))
        };
        let fault = if is_outside(options.trial_ms, 1..=LONGEST_TRIAL_MS) {
            "a trial must last from 1 ms to 30 days"
        } else if options.trial_limits() == TrialLimits::default() {
            return Ok(());
        } else if options.trial_ms.is_none() {
            "stallAfterMs and minProgressPercent are for a trial; give trialMs too"
        } else if is_outside(options.stall_after_ms, SHORTEST_STALL_MS..=LONGEST_TRIAL_MS) {
            "the time after which a worker has stalled must be from 1 s to 30 days"
        } else if is_outside(options.min_progress_percent.map(u64::from), 1..=100) {
            "the least progress must be from 1% to 100%"
        } else if self.instances.view().peers.has_older {
            "an instance of release 0.2.0 could take over, and would not heed a limit on progress; \
             upgrade it first"
        } else {
            return Ok(());
        };
        Err(ApiError::bad_request(fault))
    }

    /// Keeps a trial, or takes it back, before its time.
    pub fn end_trial(
        &self,
        mut write: Write,
        id: &str,
        state: TrialState,
    ) -> ApiResult<ChangeResult> {
        let id = id.parse().map_err(|_| ApiError::no_trial(id))?;
        write.explain_as(format!("trial {id} {} early", state.in_words()));
        let proposal = write.proposal(Work::EndTrial { id, state });
        let applied = self.propose(write.workspace, proposal)?;
        Ok(self.result_of(write.workspace, applied))
    }
}

impl Running {
    /// Turns the plan of a lasting change into that of its trial.
    pub fn plan_trial(&self, plan: Plan, duration_ms: u64, limits: TrialLimits) -> ApiResult<Plan> {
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
        if let Some(obstacle) = obstacle_to_trial(&plan, limits, self) {
            return Ok(Plan::refused(obstacle));
        }
        let until = self.now_ms + duration_ms as i64 + clock::millis(timers::TRIAL_GRACE.get());
        let edit = Edit::temporary(&verdict.accepted(), until);
        let mut trial = Plan::of_edit(edit.clone(), &self.overrides);
        trial.update = trial.update.and(Some(Update::Trial(TrialEdit {
            edit,
            step: TrialStep::Start(limits),
            unless_changed_since: self.position.clone(),
        })));
        trial.warnings.clone_from(warnings);
        trial.warnings.extend(about_unwatched(&self.fleet, limits));
        Ok(trial)
    }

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

fn obstacle_to_trial(plan: &Plan, limits: TrialLimits, running: &Running) -> Option<String> {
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
    } else if running.trials.running().len() >= MAX_RUNNING {
        Some(format!("only {MAX_RUNNING} trials can run at once"))
    } else if !running.fleet.can_vouch() {
        Some(
            "no live replica can vouch for a trial; that takes a listener of release 0.2.0 or \
             later"
                .into(),
        )
    } else if limits.min_progress_percent.is_some()
        && !statuses(&running.fleet).any(|status| status.pulse.is_some())
    {
        Some("no worker reports progress, so the trial could not see it fall".into())
    } else {
        None
    }
}

fn statuses(fleet: &Fleet) -> impl Iterator<Item = &Status> {
    fleet.statuses().filter_map(|(_, status)| status)
}

/// Warnings of what a trial will not see.
fn about_unwatched(fleet: &Fleet, limits: TrialLimits) -> Vec<String> {
    let mut warnings = Vec::new();
    let older = statuses(fleet).filter(|status| !status.reports_incidents);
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
    if statuses(fleet).all(|status| status.workers.iter().all(|worker| worker.dead)) {
        warnings
            .push("no live worker is known yet; without one, only main processes try it".into());
    }
    let mute = statuses(fleet).filter(|status| status.pulse.is_none());
    let mute = Names::from_iter(mute.map(|status| &status.replica));
    if mute.count == statuses(fleet).count() {
        warnings.push(
            "no worker reports progress, so this trial cannot see a hang or a slowdown; it sees \
             deaths, trouble, and workers that leave"
                .into(),
        );
    } else if mute.count > 0 {
        warnings.push(format!(
            "this trial cannot see a hang or a slowdown in replicas that report no progress: {mute}"
        ));
    }
    let has_pool = |status: &&Status| {
        let mut workers = status.workers.iter();
        status.pulse.is_some() && workers.any(|worker| worker.is_pooled || worker.is_short_lived)
    };
    let pools = Names::from_iter(
        statuses(fleet)
            .filter(has_pool)
            .map(|status| &status.replica),
    );
    if pools.count > 0 && limits.min_progress_percent.is_none() {
        warnings.push(format!(
            "without a least progress, this trial sees a hang in a pool only if all of it hangs: in {pools}"
        ));
    }
    let has_stall = |status: &&Status| {
        let pulses = status.workers.iter().map(|worker| &worker.pulse);
        pulses
            .chain([&status.pulse])
            .flatten()
            .any(Pulse::has_stalled)
    };
    let stalled = statuses(fleet).filter(has_stall);
    let stalled = Names::from_iter(stalled.map(|status| &status.replica));
    if stalled.count > 0 {
        warnings.push(format!(
            "what has stalled already shows nothing of this change, unless it goes on: in {stalled}"
        ));
    }
    warnings
}
