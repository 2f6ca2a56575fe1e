//! Whose a workspace's topic is. The service takes over someone else's only when told to, and
//! deletes only those that it has created.

use std::time::Duration;

use crate::{
    kafka::{self, Start, TopicKind},
    service::{
        api_error::{ApiError, ApiResult},
        shared::Service,
    },
    topic::workspace,
    wire::{Kind, Record},
};

const LONGEST_SEARCH: Duration = Duration::from_secs(20);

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
        // Kafka fences no deletion, and a successor may have put the topic to use again.
        if !self.instances.view().decides() {
            return Ok(Some("the service's leader has changed".into()));
        }
        let refusal = kafka::delete_topic(&self.settings.kafka, topic).err();
        Ok(refusal.map(|error| format!("the broker did not delete it: {error}")))
    }

    /// Its name shows it to be ours, and it has nothing that outlasts its workspace.
    pub(super) fn dispose_of_fleet_topic(&self, name: &str) {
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
