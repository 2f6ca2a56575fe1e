//! Sending a change. Each goes to the topic, and counts as done only when the service has read it
//! back.

use std::{
    sync::{Arc, PoisonError, atomic::Ordering},
    time::Duration,
};

use axum::http::StatusCode;

use super::effective::Running;
use crate::{
    config::State,
    journal::Tenancy,
    kafka::{Excess, RecordLimit, RecordSize, SendError, Sender, TopicErrorKind},
    service::{
        api_error::{ApiError, ApiResult},
        conditions::Conditions,
        effective::complete_readings,
        model::{ChangeResult, OverrideLayers, Plan, Trial, ValueChange, WriteOptions},
        shared::Service,
        workspace::{Workspace, config_too_large},
    },
    support::{clock, text::quote, timers},
    topic::position::{Offset, Position},
    validation::Outcome,
    wire::{API_PREFIX, AckKey, Author, Header, Resync, Update},
};

/// For a write that needs baselines only to say what it has replaced.
const BRIEF_BASELINE_WAIT: Duration = Duration::from_millis(250);

/// A write, with all that comes beside its body.
pub(in crate::service) struct Write<'a> {
    pub workspace: &'a str,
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

/// In the form of upstream's API, because its replicas take no other.
pub(in crate::service) fn new_reference() -> String {
    format!(
        "{API_PREFIX}{}-{}",
        clock::wall_ms(),
        fastrand::u32(..1_000_000_000)
    )
}

impl Service {
    /// Checks a change, and sends it unless it is a dry run or is refused.
    pub(super) fn write(
        &self,
        write: &Write,
        basis: Basis,
        plan: impl FnOnce(&Running) -> ApiResult<Plan>,
    ) -> ApiResult<ChangeResult> {
        let Write {
            workspace: name,
            conditions,
            options,
        } = write;
        let is_exclusive = basis != Basis::Nothing
            || conditions.depend_on_revision()
            || options.if_unchanged_since.is_some()
            || options.trial_ms.is_some();
        let _right_of_way = (!options.dry_run).then(|| self.pacer.begin_write());
        let sender = self.sender_in_term(name).map_err(unsent)?;
        let (write_lock, topic) = self
            .repository()
            .workspace(name)
            .map(|workspace| (workspace.write_lock(), workspace.topic().to_owned()))?;
        let _exclusive =
            is_exclusive.then(|| write_lock.write().unwrap_or_else(PoisonError::into_inner));
        let _shared =
            (!is_exclusive).then(|| write_lock.read().unwrap_or_else(PoisonError::into_inner));
        if is_exclusive && !options.dry_run {
            self.await_end_of_topic(name, &topic)?;
        }
        let needs_baselines = options.dry_run || basis == Basis::RunningValues;
        let running = self.running(
            name,
            if needs_baselines {
                timers::BASELINE_WAIT.get()
            } else {
                BRIEF_BASELINE_WAIT
            },
        )?;
        let Running {
            overrides,
            revision,
            baselines,
            ..
        } = &running;
        conditions.check_write(*revision)?;
        let mut plan = plan(&running)?;
        if let Some(duration_ms) = options.trial_ms {
            plan = self.plan_trial(plan, duration_ms, &running)?;
        }
        let Plan {
            mut verdict,
            update,
            warnings,
        } = plan;
        if let Some(since) = options.if_unchanged_since {
            self.check_unchanged(name, since, &running, &verdict)?;
        }
        let after = overrides.after(&mut verdict);
        let mut result = ChangeResult {
            revision: Some(*revision),
            ..ChangeResult::unsent(&verdict, &overrides.catalog)
        };
        if update.is_some() {
            result.warnings.extend(warnings);
            result
                .warnings
                .extend(baselines.about_change(overrides, &verdict));
        }
        if matches!(update, Some(Update::Upsert(_) | Update::Edit(_))) {
            result.warnings.extend(running.about_trials(&verdict));
        }
        if options.dry_run {
            if let Some(update) = &update {
                result
                    .warnings
                    .extend(self.foresee_sizes(name, update, &after)?);
            }
            result.changes = overrides
                .differences(&after)
                .iter()
                .map(ValueChange::of)
                .collect();
            result.changes.extend(dormant_deletions(overrides, &after));
            baselines.explain(&mut result.changes, overrides, &after);
            return Ok(result);
        }
        let update = update.ok_or_else(|| ApiError {
            status: StatusCode::UNPROCESSABLE_ENTITY,
            body: serde_json::json!(result),
            is_busy: false,
        })?;
        if !verdict.has_items() && verdict.outcome() == Outcome::Success {
            return Ok(result);
        }
        self.publish(&sender, write, &topic, &update, &mut result)?;
        if is_exclusive && result.revision > Some(revision + 1) {
            result.warnings.push(format!(
                "something else changed the config between revision {revision} and this change"
            ));
        }
        if let Ok(workspace) = self.snapshot().workspace(name) {
            let excess = workspace.size_check.of_config(&workspace.state);
            result
                .warnings
                .extend(excess.as_ref().map(config_too_large));
        }
        let mut of_dormant = dormant_deletions(overrides, &after);
        baselines.add_values_beneath(&mut of_dormant, overrides, &after);
        result.changes.extend(of_dormant);
        complete_readings(&mut result.changes, &overrides.catalog);
        baselines.add_unreached(&mut result.changes, &after);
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

    /// Sends the update, and puts into `result` what the service made of it when it read it back.
    fn publish(
        &self,
        sender: &Sender,
        write: &Write,
        topic: &str,
        update: &Update,
        result: &mut ChangeResult,
    ) -> ApiResult<()> {
        let name = write.workspace;
        self.await_topic(name)?;
        let reference = new_reference();
        let author = Author {
            name: write.options.author.clone(),
            message: write.options.message.clone(),
        };
        self.send_and_read_back(sender, name, topic, &reference, update, &author)?;
        let repository = self.repository();
        if let Some(stored) = repository.store().find_update(name, Some(&reference))? {
            result.changes = repository.store().changes(name, stored.entry)?;
            result.status = stored.status;
            result.error = stored.error;
            result.revision = stored.revision.or(result.revision);
        }
        let is_its_trial = |trial: &&Trial| {
            trial.reference == reference || trial.end_reference.as_ref() == Some(&reference)
        };
        let trials = repository.any_workspace(name).map(Workspace::trials);
        result.trial = trials
            .ok()
            .and_then(|trials| trials.list().find(is_its_trial).cloned());
        result.reference = Some(reference);
        Ok(())
    }

    /// After this, no update of an earlier leader's is left to be applied.
    pub(super) fn await_end_of_topic(&self, name: &str, topic: &str) -> ApiResult<()> {
        self.await_topic(name)?;
        let end = self
            .sender
            .end(topic)
            .map_err(|topic_error| unsent(ApiError::unavailable(topic_error.message)))?;
        let reached = self.wait(2 * timers::KAFKA_TIMEOUT.get(), |repository| {
            let workspace = repository.any_workspace(name)?;
            let is_marked = repository
                .term(name)?
                .is_none_or(|term| workspace.is_marked(&term));
            Ok((is_marked && workspace.has_read(&end)).then_some(()))
        })?;
        reached.ok_or_else(|| {
            let cause = self.sender.problem(topic);
            unsent(ApiError::unavailable(
                cause
                    .as_deref()
                    .unwrap_or("the service is behind its topic; try again"),
            ))
        })
    }

    /// Fails unless the workspace's topic is being read and stored.
    pub fn await_topic(&self, name: &str) -> ApiResult<()> {
        let unusable =
            |cause: String| ApiError::unavailable(format_args!("nothing was sent: {cause}"));
        let ready = self.wait(timers::KAFKA_TIMEOUT.get(), |repository| {
            let workspace = repository.any_workspace(name).map_err(unsent)?;
            // A topic that is missing is being created.
            let is_passing = repository.problem().is_none()
                && workspace
                    .read_status()
                    .error()
                    .is_none_or(|topic_error| topic_error.kind == TopicErrorKind::NoTopic);
            match self.snapshot().problem_of(name) {
                Some(problem) if !is_passing => Err(unusable(problem)),
                _ => Ok(workspace.read_status().is_caught_up().then_some(())),
            }
        })?;
        ready.ok_or_else(|| {
            let problem = self.snapshot().problem_of(name);
            unusable(problem.unwrap_or("the service is still reading its topic".into()))
        })
    }

    pub fn await_position(&self, name: &str, position: &Position) -> ApiResult<Option<()>> {
        self.wait(2 * timers::KAFKA_TIMEOUT.get(), |repository| {
            Ok(repository
                .any_workspace(name)?
                .has_read(position)
                .then_some(()))
        })
    }

    pub fn send_and_read_back(
        &self,
        sender: &Sender,
        name: &str,
        topic: &str,
        reference: &str,
        update: &Update,
        author: &Author,
    ) -> ApiResult<()> {
        let mut past_it = Position::default();
        past_it.pass(self.send(sender, topic, reference, update, author, None)?);
        let read_back = self.wait(2 * timers::KAFKA_TIMEOUT.get(), |repository| {
            if !repository.is_in_term_of(name, sender) {
                let error = repository.not_leading();
                let why = error.cause();
                return Err(ApiError::unavailable(format_args!(
                    "the update is on the topic, but it is not known whether it counts: {why}; \
                     if it does, the history will show it as {reference}"
                )));
            }
            let workspace = repository.any_workspace(name)?;
            // After a later term's mark, the update may have been read only to be ignored.
            let is_superseded = sender
                .term()
                .is_some_and(|ours| workspace.has_term_after(ours));
            Ok((workspace.has_read(&past_it) && !is_superseded).then_some(()))
        })?;
        read_back.ok_or_else(|| {
            let problem = self.snapshot().problem_of(name);
            let why = problem.map_or(String::new(), |problem| format!(": {problem}"));
            let cause = format!(
                "the update {reference} is on the topic, but the service has not read it back \
                 yet{why}"
            );
            ApiError::new(StatusCode::GATEWAY_TIMEOUT, cause)
        })
    }

    /// Makes replicas take the service's overrides in place of their own.
    pub fn resync(&self, name: &str, resync: &Resync) -> ApiResult<()> {
        self.await_topic(name)?;
        let topic = self.repository().workspace(name)?.topic().to_owned();
        if let Some(id) = &resync.replica
            && !self
                .repository()
                .workspace(name)?
                .fleet()
                .present()
                .any(|(identity, _)| identity.replica == *id)
        {
            return Err(ApiError::not_found(format_args!(
                "no live replica has the id {}",
                quote(id)
            )));
        }
        let sent = self
            .sender_in_term(name)?
            .deliver(&topic, &resync.to_record());
        sent.map(drop).map_err(|cause| {
            ApiError::unavailable(format_args!("Kafka did not confirm the request: {cause}"))
        })
    }

    /// The time that the next record will have at the least. It does not follow a clock that steps
    /// back.
    pub(super) fn now_ms(&self) -> i64 {
        clock::wall_ms().max(self.last_sent_ms.load(Ordering::SeqCst) + 1)
    }

    pub fn send(
        &self,
        sender: &Sender,
        topic: &str,
        reference: &str,
        update: &Update,
        author: &Author,
        tenancy: Option<&Tenancy>,
    ) -> ApiResult<Offset> {
        let now_ms = clock::wall_ms();
        let next = |last: i64| now_ms.max(last + 1);
        let time_ms = next(
            self.last_sent_ms
                .update(Ordering::SeqCst, Ordering::SeqCst, next),
        );
        let repository = self.repository();
        let mut workspaces = repository.workspaces().values();
        let workspace = workspaces.find(|workspace| workspace.topic() == topic);
        let announcement = workspace.and_then(Workspace::announcement);
        let order = workspace.map(Workspace::send_order).unwrap_or_default();
        drop(repository);
        let record = update
            .to_record(reference, time_ms, author)
            .with(Header::AckForm, Some("brief"))
            .with_ack_key(AckKey::Fleet)
            .with_announcement(announcement.as_ref())
            .with_tenancy(tenancy);
        order
            .deliver(sender, topic, record)
            .map_err(|cause| match cause {
                SendError::TooLarge => {
                    let limit = RecordLimit::ask(&self.settings.kafka, topic);
                    match limit.excess(RecordSize::of(&update.body())) {
                        Some(excess) if !excess.is_guess => change_too_large(&excess),
                        _ => ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, cause),
                    }
                }
                SendError::Unconfirmed(_) => ApiError::unavailable(format_args!(
                    "Kafka did not confirm the update: {cause}; if it arrives after all, the \
                 history will show it as {reference}"
                )),
                SendError::Refused(_) => ApiError::unavailable(format_args!(
                    "nothing was done, because Kafka refused the update: {cause}"
                )),
            })
    }
}

fn change_too_large(excess: &Excess) -> ApiError {
    ApiError::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        format_args!("the change is too large for one record: {excess}"),
    )
}

/// Says of a service that cannot take a write that this one has had no effect.
fn unsent(error: ApiError) -> ApiError {
    if error.status != StatusCode::SERVICE_UNAVAILABLE {
        return error;
    }
    ApiError::unavailable(format_args!("nothing was sent: {}", error.cause()))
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
