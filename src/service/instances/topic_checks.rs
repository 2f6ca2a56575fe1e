//! What an instance asks the broker before it follows the state topic, or begins a state. All of it
//! blocks.

use std::time::{Duration, Instant};

use super::{setback::Setback, standby::LONGEST_COMMIT};
use crate::{
    kafka::{self, ClaimError, Start, StateWriter, TopicErrorKind, TopicKind},
    service::shared::Service,
    support::{error::Result, sync::spawn, timers},
    topic::position::Position,
    wire::Message,
};

const LONGEST_LOOK: Duration = Duration::from_secs(3);
pub(super) const CLAIM_SLICE: Duration = Duration::from_millis(250);

/// Whether the topic exists.
pub(super) fn look_for_topic(service: &Service, topic: &str) -> Result<bool, Setback> {
    kafka::check_topic(topic).map_err(|error| Setback::Refused(error.to_string()))?;
    match service.sender.watermarks(topic) {
        Ok(_) => Ok(true),
        Err(error) if error.kind == TopicErrorKind::NoTopic => Ok(false),
        Err(error) => Err(error.into()),
    }
}

pub(super) fn create_topic(service: &Service, topic: &str) -> Result<(), Setback> {
    let kafka = &service.settings.kafka;
    if kafka::create_topic(kafka, &service.sender, topic, TopicKind::State)? {
        tracing::info!("created the topic {topic}");
    }
    Ok(())
}

/// For before the topic is created, since no new service runs alone once it exists.
pub(super) fn check_transactions(service: &Service, topic: &str) -> Result<(), Setback> {
    let mut writer = StateWriter::new(&service.settings.kafka, topic, LONGEST_COMMIT)?;
    let deadline = Instant::now() + timers::COORDINATOR_WAIT.get();
    let outcome = loop {
        match writer.claim(CLAIM_SLICE) {
            Err(ClaimError::Pending) if Instant::now() < deadline => {}
            Err(ClaimError::Pending) => break Err(no_coordinator(service, topic)),
            Err(ClaimError::Refused(cause)) => break Err(Setback::ClaimRefused(cause)),
            // Most likely another instance has asked at the same time.
            Ok(()) | Err(ClaimError::Failed(_)) => break Ok(()),
        }
    };
    kafka::close_later(writer);
    outcome
}

/// Kafka's answer is the same while it starts, so only its settings can show that none will come.
pub(super) fn no_coordinator(service: &Service, topic: &str) -> Setback {
    let finding = "Kafka has no coordinator for transactions";
    match kafka::setting_against_transactions(&service.settings.kafka, topic) {
        Some(setting) => {
            Setback::ClaimRefused(format!("{finding}, since its one broker has {setting}"))
        }
        None => Setback::ClaimUnanswered(format!(
            "{finding}; check that the brokers can meet their \
             transaction.state.log.replication.factor"
        )),
    }
}

/// Warns of a topic that does not keep the state safe. It asks on a thread of its own, since a
/// broker may not answer.
pub(super) fn check_settings(service: &Service, topic: &str) -> Result<()> {
    let settings = service.settings.kafka.clone();
    let instances = service.instances.clone();
    let topic = topic.to_owned();
    let check = move || {
        if let Some((1, brokers @ 2..)) = kafka::replication(&settings, &topic) {
            instances.warn(format!(
                "the topic {topic} has one replica, though the cluster has {brokers} brokers, so \
                 the service takes no writes while that one broker is down; give it more"
            ));
        }
        let policy = kafka::topic_setting(&settings, &topic, "cleanup.policy");
        if let Some(policy) = policy.filter(|policy| policy != "compact") {
            instances.warn(format!(
                "the topic {topic} has cleanup.policy={policy}, so retention will remove the \
                 service's state from it; set that to compact"
            ));
        }
    };
    spawn("mdx-describe", check).map(drop)
}

/// Whether the config topic's latest records show that a service has kept a state in Kafka.
pub(super) fn has_had_a_leader(service: &Service) -> bool {
    let Service {
        settings, sender, ..
    } = service;
    let topic = &settings.kafka.topic;
    let is_empty = |end: Position| Position::default().covers(&end);
    if sender.end(topic).ok().is_none_or(is_empty) {
        return false;
    }
    let start = Start::Recent(Position::default());
    let found = kafka::search(
        &settings.kafka,
        sender,
        topic,
        start,
        LONGEST_LOOK,
        |record| record.message.as_ref().and_then(Message::term).is_some(),
    );
    found.unwrap_or(false)
}
