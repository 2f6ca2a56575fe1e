//! A request to change the config: checking it, proposing it, and making its answer.

use std::{sync::Arc, time::Duration};

use super::effective::Running;
use crate::{
    config::State,
    kafka::{Excess, RecordLimit, RecordSize},
    service::{
        api_error::{ApiError, ApiResult},
        conditions::Conditions,
        effective::complete_readings,
        model::{ChangeResult, Code, OverrideLayers, Plan, ValueChange, WriteOptions},
        proposals::{Applied, Proposal, Reference, Ticket, Work},
        shared::Service,
        workspace::config_too_large,
    },
    support::{text::quote, timers},
    validation::Outcome,
    wire::{Author, Resync, Update},
};

/// For a write that needs baselines only to say what it has replaced.
const BRIEF_BASELINE_WAIT: Duration = Duration::from_millis(250);

/// A write, with all that comes beside its body.
pub(in crate::service) struct Write<'a> {
    pub workspace: &'a str,
    pub reference: Reference,
    pub conditions: Conditions,
    pub options: WriteOptions,
}

/// What a change is worked out from. Unless that is nothing, its plan sees every record that the
/// topic has, and no other write of ours can come between the plan and the topic.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Basis {
    Nothing,
    Overrides,
    /// The overrides and the replicas' baselines.
    RunningValues,
}

/// A change that has been checked against what runs.
struct Checked {
    running: Running,
    /// `None` if it is refused.
    update: Option<Update>,
    is_empty: bool,
    after: Arc<State>,
    /// As far as it is known before the change is sent.
    result: ChangeResult,
}

impl Write<'_> {
    /// Puts what kind of change it is before the author's message.
    pub fn explain_as(&mut self, kind: String) {
        let message = self.options.message.take();
        self.options.message =
            Some(message.map_or(kind.clone(), |message| format!("{kind}: {message}")));
    }

    pub fn author(&self) -> Author {
        Author {
            name: self.options.author.clone(),
            message: self.options.message.clone(),
        }
    }

    pub fn proposal(&self, work: Work) -> Proposal {
        Proposal {
            ticket: Ticket::new(),
            reference: self.reference.clone(),
            author: self.author(),
            work,
        }
    }

    fn depends_on_revision(&self) -> bool {
        self.conditions.depend_on_revision()
            || self.options.if_unchanged_since.is_some()
            || self.options.trial_ms.is_some()
            || self.options.only.is_some()
    }
}

impl Service {
    /// Checks a change, and proposes it unless it is a dry run or is refused. `plan` may be called
    /// more than once.
    pub(super) fn write(
        &self,
        write: &Write,
        basis: Basis,
        plan: impl Fn(&Running) -> ApiResult<Plan>,
    ) -> ApiResult<ChangeResult> {
        if write.options.dry_run {
            return self.dry_run(write.workspace, self.check(write, basis, &plan)?);
        }
        let _right_of_way = self.pacer.begin_write();
        let check = || self.check(write, basis, &plan).map_err(ApiError::not_sent);
        let record_of = |checked: &ApiResult<Checked>| {
            let checked = checked.as_ref().ok().filter(|checked| !checked.is_empty)?;
            let update = checked.update.as_ref()?;
            Some(update.to_undated_record(write.reference.as_str(), &write.author()))
        };
        let is_plain = basis == Basis::Nothing && !write.depends_on_revision();
        let mut checked = is_plain.then(check);
        let outcome = match checked.as_ref().map(record_of) {
            // A write that would be refused now may repeat one that was not.
            Some(None) => match self.earlier_result(write)? {
                Some(result) => return Ok(result),
                None => None,
            },
            record => {
                let proposal = write.proposal(record.flatten().map_or(Work::Plan, Work::Send));
                self.inbox.propose(write.workspace, proposal, || {
                    record_of(checked.insert(check()))
                })
            }
        };
        let Some(outcome) = outcome else {
            return checked.unwrap_or_else(check)?.into_unsent();
        };
        let checked = checked.and_then(Result::ok);
        match (outcome.into_result(), checked) {
            (Ok(applied), Some(checked)) if !applied.is_repeat => {
                Ok(self.complete(write.workspace, checked, applied, is_plain))
            }
            (Ok(applied), _) => Ok(self.result_of(write.workspace, applied)),
            (Err(error), Some(checked)) if error.code == Code::TooLarge => Err(self
                .explain_size(write.workspace, &checked)
                .unwrap_or(error)),
            (Err(error), _) => Err(error),
        }
    }

    /// What the first write with this one's key has done, if there was one.
    pub(super) fn earlier_result(&self, write: &Write) -> ApiResult<Option<ChangeResult>> {
        if write.options.dry_run || write.reference.key().is_none() {
            return Ok(None);
        }
        let proposal = write.proposal(Work::Plan);
        let outcome = self.inbox.propose(write.workspace, proposal, || None);
        let applied = outcome.map(|outcome| outcome.into_result()).transpose()?;
        Ok(applied.map(|applied| self.result_of(write.workspace, applied)))
    }

    /// For a proposal that needs no plan.
    pub fn propose(&self, workspace: &str, proposal: Proposal) -> ApiResult<Applied> {
        let _right_of_way = self.pacer.begin_write();
        let outcome = self.inbox.propose(workspace, proposal, || None);
        let withdrawn = || ApiError::new(Code::Internal, "nothing was sent: it needed a plan");
        outcome.ok_or_else(withdrawn)?.into_result()
    }

    fn check(
        &self,
        write: &Write,
        basis: Basis,
        plan: impl Fn(&Running) -> ApiResult<Plan>,
    ) -> ApiResult<Checked> {
        let options = &write.options;
        let baseline_wait = if options.dry_run || basis == Basis::RunningValues {
            timers::BASELINE_WAIT.get()
        } else {
            BRIEF_BASELINE_WAIT
        };
        let running = self.running(write.workspace, baseline_wait)?;
        write.conditions.check_write(running.revision)?;
        let mut plan = plan(&running)?;
        self.check_trial_options(options)?;
        if let Some(duration_ms) = options.trial_ms {
            plan = self.plan_trial(&running, plan, duration_ms, options)?;
        } else if let Some(selection) = &options.only {
            plan = running.aim(plan, selection)?;
        }
        let Plan {
            mut verdict,
            update,
            warnings,
        } = plan;
        if let Some(since) = options.if_unchanged_since {
            self.check_unchanged(write.workspace, since, &running, &verdict)?;
        }
        let overrides = &running.overrides;
        let after = overrides.after(&mut verdict);
        let mut result = ChangeResult {
            revision: Some(running.revision),
            ..ChangeResult::unsent(&verdict, &overrides.catalog)
        };
        if update.is_some() {
            result.warnings.extend(warnings);
            result
                .warnings
                .extend(running.baselines.about_change(overrides, &verdict));
        }
        if matches!(update, Some(Update::Upsert(_) | Update::Edit(_))) {
            result.warnings.extend(running.about_trials(&verdict));
        }
        Ok(Checked {
            is_empty: !verdict.has_items() && verdict.outcome() == Outcome::Success,
            running,
            update,
            after,
            result,
        })
    }

    /// It reads a snapshot, and so waits for no write and holds none up.
    fn dry_run(&self, name: &str, checked: Checked) -> ApiResult<ChangeResult> {
        let Checked {
            running,
            update,
            after,
            mut result,
            ..
        } = checked;
        if let Some(update) = &update {
            result
                .warnings
                .extend(self.foresee_sizes(name, update, &after)?);
        }
        let overrides = &running.overrides;
        let differences = overrides.differences(&after);
        result.changes = differences.iter().map(ValueChange::of).collect();
        result.changes.extend(dormant_deletions(overrides, &after));
        running
            .baselines
            .explain(&mut result.changes, overrides, &after);
        Ok(result)
    }

    /// Fails if the broker would refuse the update for its size. Gives warnings of what else may
    /// be too large.
    fn foresee_sizes(
        &self,
        name: &str,
        update: &Update,
        after: &Arc<State>,
    ) -> ApiResult<Vec<String>> {
        let size_check = self.snapshot().workspace(name)?.size_check.clone();
        let mut warnings = Vec::new();
        match size_check.of_record(&update.body()) {
            Some(excess) if excess.is_guess => {
                warnings.push(format!(
                    "the change may be too large for one record: {excess}"
                ));
            }
            Some(excess) => return Err(change_too_large(&excess)),
            None => {}
        }
        let excess = size_check.of_planned_config(after);
        warnings.extend(excess.as_ref().map(config_too_large));
        Ok(warnings)
    }

    /// Names the limit, for an update that the broker has refused as too large.
    fn explain_size(&self, name: &str, checked: &Checked) -> Option<ApiError> {
        let topic = self.snapshot().any_workspace(name).ok()?.topic.clone();
        let size = RecordSize::of(&checked.update.as_ref()?.body());
        let excess = RecordLimit::ask(&self.settings.kafka, &topic).excess(size)?;
        (!excess.is_guess).then(|| change_too_large(&excess))
    }

    /// The answer to a write that has no plan of its own to add to it.
    pub(super) fn result_of(&self, name: &str, applied: Applied) -> ChangeResult {
        let current = self.snapshot().workspaces.get(name).map(|own| own.revision);
        let mut changes = applied.changes;
        complete_readings(&mut changes, &self.settings.catalog);
        ChangeResult {
            status: applied.status,
            problems: Vec::from_iter(applied.error.clone()),
            error: applied.error,
            warnings: Vec::new(),
            changes,
            revision: applied.revision.or(current),
            reference: Some(applied.reference),
            trial: applied.trial,
        }
    }

    fn complete(
        &self,
        name: &str,
        checked: Checked,
        mut applied: Applied,
        is_plain: bool,
    ) -> ChangeResult {
        let Checked {
            running,
            after,
            result: planned,
            ..
        } = checked;
        let Running {
            overrides,
            revision,
            baselines,
            ..
        } = &running;
        let mut warnings = planned.warnings;
        if !is_plain && applied.revision > Some(revision + 1) {
            warnings.push(format!(
                "something else changed the config between revision {revision} and this change"
            ));
        }
        if let Ok(workspace) = self.snapshot().workspace(name) {
            let excess = workspace.size_check.of_config(&workspace.state);
            warnings.extend(excess.as_ref().map(config_too_large));
        }
        let mut of_dormant = dormant_deletions(overrides, &after);
        baselines.add_values_beneath(&mut of_dormant, overrides, &after);
        applied.changes.extend(of_dormant);
        let mut result = ChangeResult {
            warnings,
            problems: planned.problems,
            ..self.result_of(name, applied)
        };
        baselines.add_unreached(&mut result.changes, &after);
        result
    }

    /// Makes replicas take the service's overrides in place of their own.
    pub fn resync(&self, name: &str, resync: &Resync) -> ApiResult<()> {
        let workspace = self.await_topic(name)?;
        let mut present = workspace.fleet.present();
        if let Some(id) = &resync.replica
            && !present.any(|(identity, _)| identity.replica == *id)
        {
            return Err(ApiError::not_found(format_args!(
                "no live replica has the id {}",
                quote(id)
            )));
        }
        let term = self.repository().term(name).map_err(ApiError::not_sent)?;
        let sender = self.sender.in_term(term);
        let sent = sender.deliver(&workspace.topic, &resync.to_record());
        sent.map(drop).map_err(|cause| {
            let cause = format!("Kafka did not confirm the request: {cause}");
            ApiError::unknown(Code::Unconfirmed, cause)
        })
    }
}

impl Checked {
    /// The answer to a change that is refused, or has nothing in it.
    fn into_unsent(self) -> ApiResult<ChangeResult> {
        match self.update {
            Some(_) => Ok(self.result),
            None => Err(ApiError::invalid_change(self.result)),
        }
    }
}

fn change_too_large(excess: &Excess) -> ApiError {
    ApiError::new(
        Code::TooLarge,
        format_args!("the change is too large for one record: {excess}"),
    )
}

/// These are no difference between the service's states, but replicas with another catalog run
/// them.
fn dormant_deletions(before: &State, after: &State) -> Vec<ValueChange> {
    let gone = before.dormant.iter().filter(|(key, _)| {
        !after.dormant.contains_key(key) && after.layers(key.sensor.as_deref(), &key.name).is_none()
    });
    gone.map(|(key, text)| {
        let old = OverrideLayers {
            value: Some(text.clone()),
            temporary: None,
        };
        ValueChange::new(key.clone(), old, OverrideLayers::default())
    })
    .collect()
}
