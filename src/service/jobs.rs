//! What the queues of proposals need of the broker besides sending. The service takes over someone
//! else's topic only when told to, and deletes only those that it has created.

use std::time::Duration;

use super::{
    api_error::{ApiError, ApiResult},
    proposals::{Job, JobResult},
    shared::Service,
};
use crate::{
    kafka::{self, Start, TopicErrorKind, TopicKind},
    support::clock::Now,
    topic::{
        position::Position,
        workspace::{self, REGISTRY},
    },
    wire::{Kind, Record},
};

const LONGEST_SEARCH: Duration = Duration::from_secs(20);

impl Service {
    /// Blocks.
    pub fn run_job(&self, name: &str, job: &Job) -> JobResult {
        match job {
            Job::AskForEnd { topic } => JobResult::End(self.end_of(topic)),
            Job::OpenRegistry => JobResult::RegistryOpened(self.open_registry()),
            Job::PrepareTopic { adopt } => {
                JobResult::TopicPrepared(self.prepare_topic(name, *adopt))
            }
            Job::DisposeOfTopic => {
                let topic = workspace::topic(&self.settings.kafka.topic, Some(name));
                let disposed = self.dispose_of_topic(&topic);
                let topic_kept = disposed.unwrap_or_else(|error| Some(error.message));
                if let Some(cause) = &topic_kept {
                    tracing::info!("the topic {topic} stays: {cause}");
                }
                self.dispose_of_fleet_topic(name);
                JobResult::TopicDisposedOf(topic_kept)
            }
        }
    }

    fn end_of(&self, topic: &str) -> ApiResult<Position> {
        let end = self.sender.end(topic);
        end.map_err(|topic_error| ApiError::unavailable(topic_error.message))
    }

    fn open_registry(&self) -> ApiResult<()> {
        self.await_topic("")?;
        let kafka = &self.settings.kafka;
        let topic = kafka.clone().workspace(REGISTRY).full_topic()?;
        kafka::create_topic(kafka, &self.sender, &topic, TopicKind::Config)?;
        self.repository().add_registry(&self.settings, Now::read())
    }

    /// Gives the topic's end.
    fn prepare_topic(&self, name: &str, adopt: bool) -> ApiResult<Position> {
        let topic = &self.settings.kafka.clone().workspace(name).full_topic()?;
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
        self.end_of(topic)
    }

    /// Deletes the topic of a workspace that is gone, or says why it stays.
    fn dispose_of_topic(&self, topic: &str) -> ApiResult<Option<String>> {
        let was_created = self.repository().write(|store| {
            let was_created = store.is_topic_created(topic)?;
            store.set_topic_created(topic, false)?;
            Ok(was_created)
        })?;
        if !was_created {
            // The request may repeat one that has deleted it.
            let end = self.sender.end(topic);
            let is_gone = end.is_err_and(|error| error.kind == TopicErrorKind::NoTopic);
            return Ok((!is_gone).then(|| "the service has no record of having created it".into()));
        }
        // Kafka fences no deletion, and a successor may have put the topic to use again.
        if !self.instances.view().decides() {
            return Ok(Some("the service's leader has changed".into()));
        }
        let refusal = kafka::delete_topic(&self.settings.kafka, topic).err();
        Ok(refusal.map(|error| format!("the broker did not delete it: {error}")))
    }

    /// Its name shows it to be ours, and it has nothing that outlasts its workspace.
    fn dispose_of_fleet_topic(&self, name: &str) {
        if !self.settings.fleet_topic || !self.instances.view().decides() {
            return;
        }
        let topic = workspace::fleet_topic(&self.settings.kafka.topic, Some(name));
        if let Err(error) = kafka::delete_topic(&self.settings.kafka, &topic) {
            tracing::info!("the topic {topic} stays: the broker did not delete it: {error}");
        }
    }

    /// Our keys alone prove nothing: a dead-letter topic has copies of our records, and another
    /// deployment has its own. They count as ours only in a topic that a deleted workspace has
    /// left.
    fn has_foreign_records(&self, topic: &str, was_workspace: bool) -> ApiResult<bool> {
        let (mut has_tenancy, mut has_others) = (false, false);
        let has_other_key = |record: &Record| {
            let Some(message) = &record.message else {
                return true;
            };
            match message.kind {
                // An earlier attempt may have been cut short, and replicas may have started first.
                _ if message.tenancy().is_some() => has_tenancy = true,
                Kind::Status | Kind::RequestConfig | Kind::Baseline | Kind::FleetAck => {}
                _ => has_others = true,
            }
            false
        };
        let kafka = &self.settings.kafka;
        let found = kafka::search(
            kafka,
            &self.sender,
            topic,
            Start::Beginning,
            LONGEST_SEARCH,
            has_other_key,
        )
        .map_err(|cause| {
            ApiError::unavailable(format_args!(
                "cannot tell whose records the topic {topic} has: {cause}; try again, or give \
                     --adopt"
            ))
        })?;
        Ok(found || (has_others && !(was_workspace && has_tenancy)))
    }
}
