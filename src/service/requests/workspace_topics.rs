//! Whose a workspace's topic is. The service takes over someone else's only when told to, and
//! deletes only those that it has created.

use std::time::{Duration, Instant};

use crate::{
    kafka::{self, Event, Reader, Role, Start, TopicKind},
    service::{
        api_error::{ApiError, ApiResult},
        shared::Service,
    },
    wire::{Kind, Record},
};

const LONGEST_SCAN: Duration = Duration::from_secs(20);

impl Service {
    /// Makes sure that a new workspace has a topic that it may use.
    pub(super) fn prepare_topic(&self, name: &str, topic: &str, adopt: bool) -> ApiResult<()> {
        let is_created =
            kafka::create_topic(&self.settings.kafka, &self.sender, topic, TopicKind::Config)?;
        if !is_created && !adopt {
            let was_workspace = self.repository().store().was_workspace(name)?;
            if self.has_foreign_records(topic, was_workspace)? {
                return Err(ApiError::conflict(format_args!(
                    "the topic {topic} exists, and has records that are not this service's; \
                     choose another name, or share the topic with --adopt"
                )));
            }
        }
        if is_created || adopt {
            self.repository()
                .write(|store| store.set_topic_created(topic, is_created))?;
        }
        Ok(())
    }

    /// Deletes the topic of a workspace that is gone, or says why it stays.
    pub(super) fn dispose_of_topic(&self, topic: &str) -> ApiResult<Option<String>> {
        let was_created = self.repository().write(|store| {
            let was_created = store.is_topic_created(topic)?;
            store.set_topic_created(topic, false)?;
            Ok(was_created)
        })?;
        if !was_created {
            return Ok(Some(
                "the service has no record of having created it".into(),
            ));
        }
        let refusal = kafka::delete_topic(&self.settings.kafka, topic).err();
        Ok(refusal.map(|error| format!("the broker did not delete it: {error}")))
    }

    fn has_foreign_records(&self, topic: &str, was_workspace: bool) -> ApiResult<bool> {
        let mut reader = Reader::new(&self.settings.kafka, &self.sender, Role::Command)?;
        reader.follow(topic, Start::Beginning);
        let deadline = Instant::now() + LONGEST_SCAN;
        let mut verdict = None;
        while verdict.is_none() && Instant::now() < deadline {
            reader.poll(Duration::from_millis(50), &mut |_, event| {
                let found = match event {
                    Event::Record(record) if is_foreign(&record, was_workspace) => Ok(true),
                    Event::CaughtUp => Ok(false),
                    Event::TopicError(error) => Err(error.message.clone()),
                    _ => return,
                };
                verdict.get_or_insert(found);
            });
        }
        kafka::close(reader);
        verdict
            .unwrap_or_else(|| Err("it was not read to its end in time".into()))
            .map_err(|cause| {
                ApiError::unavailable(format_args!(
                    "cannot tell whose records the topic {topic} has: {cause}; try again, or give \
                     --adopt"
                ))
            })
    }
}

/// Our keys alone prove nothing: a dead-letter topic has copies of our records, and another
/// deployment has its own.
fn is_foreign(record: &Record, was_workspace: bool) -> bool {
    let Some(message) = &record.message else {
        return true;
    };
    // Replicas may have been started first, and an earlier attempt may have been cut short.
    let is_expected = matches!(
        message.kind,
        Kind::Status | Kind::RequestConfig | Kind::Baseline | Kind::FleetAck
    ) || message.tenancy().is_some();
    !is_expected && !was_workspace
}
