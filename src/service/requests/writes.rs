//! Changes. Each goes to the topic, and counts as done only when the service has read it back.

use std::{
    sync::{PoisonError, atomic::Ordering},
    time::Duration,
};

use axum::http::StatusCode;

use super::effective::{BASELINE_WAIT, Running};
use crate::{
    config::State,
    journal::Tenancy,
    kafka::{SendError, TopicErrorKind},
    service::{
        api_error::{ApiError, ApiResult},
        effective::complete_readings,
        model::{ChangeRequest, ChangeResult, ValueChange, WriteOptions, plan_edit},
        shared::Service,
        workspace::Workspace,
    },
    support::{clock, text::quote},
    topic::position::{Offset, Position},
    validation::{Edit, Outcome, Temporary, Verdict},
    wire::{API_PREFIX, Author, Header, Resync, Update},
};

pub(in crate::service) const KAFKA_TIMEOUT: Duration = Duration::from_secs(5);
/// For a write that needs baselines only to say what it has replaced.
const BRIEF_BASELINE_WAIT: Duration = Duration::from_millis(250);

/// A write, with all that comes beside its body.
pub(in crate::service) struct Write<'a> {
    pub workspace: &'a str,
    pub if_revision: Option<u64>,
    pub options: WriteOptions,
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
    pub fn change(&self, write: &Write, request: &ChangeRequest) -> ApiResult<ChangeResult> {
        let state = self
            .repository()
            .workspace(write.workspace)?
            .state()
            .clone();
        // Outside the lock: a large patch takes a while to check.
        let plan = request.plan(&state, self.now_ms())?;
        self.write(write, write.if_revision.is_some(), |_, _| Ok(plan))
    }

    pub fn rollback(&self, mut write: Write, revision: u64) -> ApiResult<ChangeResult> {
        let note = write
            .options
            .message
            .take()
            .map_or(String::new(), |message| format!(": {message}"));
        write.options.message = Some(format!("rollback to revision {revision}{note}"));
        self.write(&write, true, |state, current| {
            let edit = edit_for(
                self.changes_between(write.workspace, current, revision)?,
                self.now_ms(),
            );
            Ok(plan_edit(edit, state))
        })
    }

    /// With `alone`, the plan sees every record that the topic has, and no other write of ours can
    /// come between it and the topic.
    fn write(
        &self,
        write: &Write,
        is_exclusive: bool,
        plan: impl FnOnce(&State, u64) -> ApiResult<(Verdict, Option<Update>)>,
    ) -> ApiResult<ChangeResult> {
        let Write {
            workspace: name,
            if_revision,
            options,
        } = write;
        let (write_lock, topic) = self
            .repository()
            .workspace(name)
            .map(|workspace| (workspace.write_lock(), workspace.topic().to_owned()))?;
        let _exclusive =
            is_exclusive.then(|| write_lock.write().unwrap_or_else(PoisonError::into_inner));
        let _shared =
            (!is_exclusive).then(|| write_lock.read().unwrap_or_else(PoisonError::into_inner));
        if is_exclusive && !options.dry_run {
            self.await_topic(name)?;
            let end = self
                .sender
                .end(&topic)
                .map_err(|topic_error| ApiError::unavailable(topic_error.message))?;
            self.await_position(name, &end)?.ok_or_else(|| {
                ApiError::unavailable("the service is behind its topic; try again")
            })?;
        }
        let baseline_wait = if options.dry_run {
            BASELINE_WAIT
        } else {
            BRIEF_BASELINE_WAIT
        };
        let Running {
            overrides: state,
            revision,
            baselines,
        } = self.running(name, baseline_wait)?;
        if let Some(expected) = if_revision.filter(|expected| *expected != revision) {
            let cause = format!(
                "the config is at revision {revision}, not {expected}; look at what changed, and try again"
            );
            return Err(ApiError::new(StatusCode::PRECONDITION_FAILED, cause));
        }
        let (mut verdict, update) = plan(&state, revision)?;
        let after = state.after(&mut verdict);
        let mut result = ChangeResult {
            revision: Some(revision),
            ..ChangeResult::unsent(&verdict, &state.catalog)
        };
        if options.dry_run {
            result.changes = state
                .differences(&after)
                .iter()
                .map(ValueChange::of)
                .collect();
            baselines.explain(&mut result.changes, &state, &after);
            return Ok(result);
        }
        let update = update.ok_or_else(|| ApiError {
            status: StatusCode::UNPROCESSABLE_ENTITY,
            body: serde_json::json!(result),
        })?;
        if !verdict.has_items() && verdict.outcome() == Outcome::Success {
            return Ok(result);
        }
        self.await_topic(name)?;
        let reference = new_reference();
        let author = Author {
            name: options.author.clone(),
            message: options.message.clone(),
        };
        self.send_and_read_back(name, &topic, &reference, &update, &author)?;
        let repository = self.repository();
        if let Some(stored) = repository.store().find_update(name, Some(&reference))? {
            if is_exclusive && stored.revision.is_some_and(|stored| stored != revision + 1) {
                result.warnings.push(format!(
                    "something else changed the config between revision {revision} and this change"
                ));
            }
            result.changes = repository.store().changes(name, stored.entry, i64::MAX)?;
            result.status = stored.status;
            result.error = stored.error;
            result.revision = stored.revision.or(result.revision);
        }
        drop(repository);
        complete_readings(&mut result.changes, &state.catalog);
        baselines.add_unreached(&mut result.changes, &after);
        Ok(ChangeResult {
            reference: Some(reference),
            ..result
        })
    }

    /// Fails unless the workspace's topic is being read and stored.
    pub fn await_topic(&self, name: &str) -> ApiResult<()> {
        let unusable =
            |cause: String| ApiError::unavailable(format_args!("nothing was sent: {cause}"));
        let ready = self.wait(KAFKA_TIMEOUT, |repository| {
            let workspace = repository.any_workspace(name)?;
            // A topic that is missing is being created.
            let is_passing = repository.problem().is_none()
                && workspace
                    .read_status()
                    .error()
                    .is_none_or(|topic_error| topic_error.kind == TopicErrorKind::NoTopic);
            match repository.problem_of(workspace) {
                Some(problem) if !is_passing => Err(unusable(problem)),
                _ => Ok(workspace.read_status().is_caught_up().then_some(())),
            }
        })?;
        ready.ok_or_else(|| {
            let repository = self.repository();
            let problem = repository
                .workspaces()
                .get(name)
                .and_then(|workspace| repository.problem_of(workspace));
            unusable(problem.unwrap_or("the service is still reading its topic".into()))
        })
    }

    pub fn await_position(&self, name: &str, position: &Position) -> ApiResult<Option<()>> {
        self.wait(2 * KAFKA_TIMEOUT, |repository| {
            Ok(repository
                .any_workspace(name)?
                .has_read(position)
                .then_some(()))
        })
    }

    pub fn send_and_read_back(
        &self,
        name: &str,
        topic: &str,
        reference: &str,
        update: &Update,
        author: &Author,
    ) -> ApiResult<()> {
        let mut past_it = Position::default();
        past_it.pass(self.send(topic, reference, update, author, None)?);
        self.await_position(name, &past_it)?.ok_or_else(|| {
            let repository = self.repository();
            let problem = repository
                .workspaces()
                .get(name)
                .and_then(|workspace| repository.problem_of(workspace));
            let why = problem.map_or(String::new(), |problem| format!(": {problem}"));
            let cause = format!(
                "the update {reference} is on the topic and will be applied, \
                but the service has not read it back yet{why}"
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
        let sent = self.sender.deliver(&topic, &resync.to_record());
        sent.map(drop).map_err(|cause| {
            ApiError::unavailable(format_args!("Kafka did not confirm the request: {cause}"))
        })
    }

    /// The time that the next record will have at the least. It does not follow a clock that steps
    /// back.
    fn now_ms(&self) -> i64 {
        clock::wall_ms().max(self.last_sent_ms.load(Ordering::SeqCst) + 1)
    }

    pub fn send(
        &self,
        topic: &str,
        reference: &str,
        update: &Update,
        author: &Author,
        tenancy: Option<&Tenancy>,
    ) -> ApiResult<Offset> {
        // Upstream's replicas drop a record that is no newer than the last.
        let now_ms = clock::wall_ms();
        let next = |last: i64| now_ms.max(last + 1);
        let time_ms = next(
            self.last_sent_ms
                .update(Ordering::SeqCst, Ordering::SeqCst, next),
        );
        let announcement = self
            .repository()
            .workspaces()
            .values()
            .find(|workspace| workspace.topic() == topic)
            .and_then(Workspace::announcement);
        let record = update
            .to_record(reference, time_ms, author)
            .with(Header::AckForm, Some("brief"))
            .with_announcement(announcement.as_ref())
            .with_tenancy(tenancy);
        self.sender
            .deliver(topic, &record)
            .map_err(|cause| match cause {
                SendError::TooLarge => ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, cause),
                SendError::Unconfirmed(_) => ApiError::unavailable(format_args!(
                    "Kafka did not confirm the update: {cause}; if it arrives after all, the \
                 history will show it as {reference}"
                )),
                SendError::Refused(_) => {
                    ApiError::unavailable(format_args!("Kafka refused the update: {cause}"))
                }
            })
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
