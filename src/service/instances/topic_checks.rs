//! What an instance asks the broker before it follows the state topic, or begins a state. All of it
//! blocks.

use std::time::Duration;

use super::setback::Setback;
use crate::{
    kafka::{self, Start, TopicErrorKind, TopicKind},
    service::shared::Service,
    support::{error::Result, sync::spawn},
    topic::position::Position,
    wire::Message,
};

const LONGEST_LOOK: Duration = Duration::from_secs(3);

/// Creates the topic if it is missing.
pub(super) fn find_topic(service: &Service, topic: &str) -> Result<(), Setback> {
    let sender = &service.sender;
    kafka::check_topic(topic).map_err(|error| Setback::Refused(error.to_string()))?;
    let mut found = sender.watermarks(topic);
    if found
        .as_ref()
        .is_err_and(|error| error.kind == TopicErrorKind::NoTopic)
    {
        let creation =
            kafka::create_topic(&service.settings.kafka, sender, topic, TopicKind::State);
        if let Ok(true) = creation {
            tracing::info!("created the topic {topic}");
        }
        found = sender.watermarks(topic);
        if let (Err(missing), Err(refusal)) = (&mut found, creation) {
            missing.message = refusal.to_string();
        } else if let Err(missing) = &found {
            // Not every broker knows of it yet.
            return Err(Setback::Topic(missing.message.clone()));
        }
    }
    found.map(drop).map_err(|error| match error.kind {
        TopicErrorKind::NoTopic | TopicErrorKind::Refused => Setback::Refused(error.message),
        _ => Setback::Topic(error.message),
    })
}

/// Warns of a topic that is not compacted. It asks on a thread of its own, since a broker may not
/// answer that question.
pub(super) fn check_policy(service: &Service, topic: &str) -> Result<()> {
    let settings = service.settings.kafka.clone();
    let instances = service.instances.clone();
    let topic = topic.to_owned();
    let check = move || match kafka::topic_setting(&settings, &topic, "cleanup.policy") {
        Some(policy) if policy != "compact" => instances.warn(format!(
            "the topic {topic} has cleanup.policy={policy}, so retention will remove the \
             service's state from it; set that to compact"
        )),
        _ => {}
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
