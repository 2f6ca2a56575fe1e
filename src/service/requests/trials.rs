//! Putting a change on trial, and steering a trial.

use std::ops::RangeInclusive;

use super::{
    aiming::check_knows_audiences,
    effective::Running,
    guards::{parse_guards, read_first},
    writes::Write,
};
use crate::{
    config::Layers,
    fleet::Fleet,
    service::{
        api_error::{ApiError, ApiResult},
        model::{
            ChangeResult, LONGEST_TRIAL_MS, Names, Plan, SHORTEST_STALL_MS, Trial, WriteOptions,
        },
        proposals::{Steering, Work},
        shared::Service,
        workspace::Stages,
    },
    support::{clock, timers},
    validation::{Action, Address, Audience, Edit, Outcome, Verdict},
    wire::{Pulse, Status, TrialEdit, TrialLimits, TrialStep, TrialTerms, Update},
};

const OLDER_INSTANCE: &str = "an instance of release 0.2.0 could take over, and would not heed a limit on \
    progress, a stage, a guard, a pause or a change for only some replicas; upgrade it first";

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
        let has_terms = options.trial_limits() != TrialLimits::default()
            || !options.stage.is_empty()
            || options.stage_by.is_some()
            || !options.guard.is_empty();
        let fault = if is_outside(
            options.trial_ms,
            1..=LONGEST_TRIAL_MS / (options.stage.len() as u64 + 1),
        ) {
            "a trial must last from 1 ms to 30 days, with all its stages"
        } else if !has_terms && options.only.is_none() {
            return Ok(());
        } else if has_terms && options.trial_ms.is_none() {
            "stallAfterMs, minProgressPercent, stage, stageBy and guard are for a trial; give trialMs too"
        } else if options.only.is_some() && options.trial_ms.is_some() {
            "a trial ends on every replica, so it takes stages, and not `only`"
        } else if options.stage_by.is_some() && options.stage.is_empty() {
            "stageBy needs a stage"
        } else if is_outside(options.stall_after_ms, SHORTEST_STALL_MS..=LONGEST_TRIAL_MS) {
            "the time after which a worker has stalled must be from 1 s to 30 days"
        } else if is_outside(options.min_progress_percent.map(u64::from), 1..=100) {
            "the least progress must be from 1% to 100%"
        } else if self.instances.view().peers.has_older {
            return Err(ApiError::conflict(OLDER_INSTANCE));
        } else {
            return Ok(());
        };
        Err(ApiError::bad_request(fault))
    }

    pub fn steer_trial(
        &self,
        mut write: Write,
        id: &str,
        steering: Steering,
    ) -> ApiResult<ChangeResult> {
        let id = id.parse().map_err(|_| ApiError::no_trial(id))?;
        write.explain_as(match steering {
            Steering::End(state) => format!("trial {id} {} early", state.in_words()),
            Steering::Pause if self.instances.view().peers.has_older => {
                return Err(ApiError::conflict(OLDER_INSTANCE));
            }
            Steering::Pause => format!("trial {id} paused"),
            Steering::Resume => format!("trial {id} resumed"),
            Steering::Next { .. } => format!("trial {id} goes on to its next stage early"),
        });
        let proposal = write.proposal(Work::Steer {
            trial: id,
            steering,
        });
        let applied = self.propose(write.workspace, proposal)?;
        Ok(self.result_of(write.workspace, applied))
    }

    /// Turns the plan of a lasting change into that of its trial. It blocks while it reads the guards.
    pub(super) fn plan_trial(
        &self,
        running: &Running,
        plan: Plan,
        duration_ms: u64,
        options: &WriteOptions,
    ) -> ApiResult<Plan> {
        let guards = parse_guards(&options.guard)?;
        let stages = Stages::new(
            &options.stage,
            options.stage_by.unwrap_or_default(),
            duration_ms,
        )
        .map_err(ApiError::bad_request)?;
        let mut plan = running.plan_trial(plan, stages, options.trial_limits())?;
        let Some(terms) = plan.update.as_mut().and_then(Update::terms_mut) else {
            return Ok(plan);
        };
        let audience = plan.verdict.audience();
        let replicas =
            Vec::from_iter(statuses(&running.fleet, audience).map(|status| &*status.replica));
        match read_first(&guards, &replicas, self.prometheus.as_ref()) {
            Ok(first) => {
                terms.guards = guards.iter().map(|(text, _)| (*text).into()).collect();
                terms.guards_read_at = first.time;
                plan.warnings.extend(first.warnings);
                Ok(plan)
            }
            Err(why) => Ok(Plan::refused(why)),
        }
    }
}

impl Running {
    /// As [`Service::plan_trial`], but with no guards.
    pub fn plan_trial(&self, plan: Plan, stages: Stages, limits: TrialLimits) -> ApiResult<Plan> {
        let verdict = &plan.verdict;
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
        if let Err(why) = check_keys_are_free(&plan, self) {
            return Ok(Plan::refused(why));
        }
        let plan = if stages.count() > 1 {
            self.without_what_stays(plan)
        } else {
            plan
        };
        if !plan.verdict.has_items() {
            return Ok(plan);
        }
        Ok(self
            .plan_first_stage(plan, stages, limits)
            .unwrap_or_else(Plan::refused))
    }

    /// A stage of values that are the override already would try nothing.
    fn without_what_stays(&self, plan: Plan) -> Plan {
        let mut edit = Edit::default();
        for (sensor, name, value) in plan.verdict.accepted().items() {
            if self
                .overrides
                .layers(sensor, name)
                .and_then(Layers::set_text)
                != Some(value)
            {
                edit.set.push(sensor, name, value);
            }
        }
        Plan {
            warnings: plan.warnings,
            ..Plan::of_edit(edit, &self.overrides)
        }
    }

    fn plan_first_stage(
        &self,
        plan: Plan,
        stages: Stages,
        limits: TrialLimits,
    ) -> Result<Plan, String> {
        if stages.count() > 1 {
            check_knows_audiences(&self.fleet)?;
        }
        let until =
            self.now_ms + stages.length_ms as i64 + clock::millis(timers::TRIAL_GRACE.get());
        let items = Edit::temporary(&plan.verdict.accepted(), until).temporary;
        let edit = stages.first_edit(items, &self.fleet)?;
        let mut trial = Plan::of_edit(edit.clone(), &self.overrides);
        let audience = trial.verdict.audience();
        check_can_be_judged(&self.fleet, audience, limits)?;
        trial.warnings = plan.warnings;
        if stages.count() > 1 {
            trial
                .warnings
                .extend(self.about_stages(&stages, &edit, audience));
        }
        trial
            .warnings
            .extend(about_unwatched(&self.fleet, audience, limits));
        let terms = TrialTerms {
            limits,
            stage_ms: Some(stages.length_ms),
            stages: stages.selections,
            stage_by: stages.by,
            ..TrialTerms::default()
        };
        trial.update = trial.update.and(Some(Update::Trial(Box::new(TrialEdit {
            edit,
            step: TrialStep::Start(terms),
            unless_changed_since: self.position.clone(),
        }))));
        Ok(trial)
    }

    /// Warnings for a change to keys that are on trial.
    pub(super) fn about_trials(&self, verdict: &Verdict) -> Vec<String> {
        let touched = self.trials.touched_by(verdict).into_iter();
        Vec::from_iter(
            touched.map(|id| format!("this change takes its keys out of trial {id} at once")),
        )
    }
}

fn check_keys_are_free(plan: &Plan, running: &Running) -> Result<(), String> {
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
        Err(format!(
            "a trial cannot start where another runs, or where there is a temporary override: \
             {temporary}; end that first"
        ))
    } else if dormant.count > 0 {
        Err(format!(
            "a trial could not bring back an override that the service's catalog refuses: \
             {dormant}; set or delete that first"
        ))
    } else if running.trials.running().len() >= MAX_RUNNING {
        Err(format!("only {MAX_RUNNING} trials can run at once"))
    } else {
        Ok(())
    }
}

/// `audience` is that of the first stage.
fn check_can_be_judged(
    fleet: &Fleet,
    audience: Option<&Audience>,
    limits: TrialLimits,
) -> Result<(), String> {
    let of_stage = audience.map_or("", |_| " of the first stage");
    if !fleet.can_vouch(audience) {
        Err(format!(
            "no live replica{of_stage} can vouch for a trial; that takes a listener of release 0.2.0 or \
             later that has finished its start"
        ))
    } else if limits.min_progress_percent.is_some()
        && !statuses(fleet, audience).any(|status| status.pulse.is_some())
    {
        Err(format!(
            "no worker{of_stage} reports progress, so the trial could not see it fall"
        ))
    } else {
        Ok(())
    }
}

/// Of the live replicas, or of those in the audience.
pub(super) fn statuses<'a>(
    fleet: &'a Fleet,
    audience: Option<&'a Audience>,
) -> impl Iterator<Item = &'a Status> {
    let all = fleet.statuses().filter_map(|(_, status)| status);
    all.filter(move |status| audience.is_none_or(|audience| audience.includes(&status.replica)))
}

/// Warnings of what a trial will not see.
fn about_unwatched(
    fleet: &Fleet,
    first_stage: Option<&Audience>,
    limits: TrialLimits,
) -> Vec<String> {
    let mut warnings = Vec::new();
    let older = statuses(fleet, None).filter(|status| !status.reports_incidents);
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
    if statuses(fleet, first_stage).all(|status| status.workers.iter().all(|worker| worker.dead)) {
        let of_stage = first_stage.map_or("", |_| " of the first stage");
        warnings.push(format!(
            "no live worker{of_stage} is known yet; without one, only main processes try it"
        ));
    }
    let mute = statuses(fleet, None).filter(|status| status.pulse.is_none());
    let mute = Names::from_iter(mute.map(|status| &status.replica));
    if mute.count == statuses(fleet, None).count() {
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
        statuses(fleet, None)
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
    let stalled = statuses(fleet, None).filter(has_stall);
    let stalled = Names::from_iter(stalled.map(|status| &status.replica));
    if stalled.count > 0 {
        warnings.push(format!(
            "what has stalled already shows nothing of this change, unless it goes on: in {stalled}"
        ));
    }
    warnings
}
