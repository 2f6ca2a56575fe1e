//! Creating and deleting topics. Both block.

use std::time::{Duration, Instant};

use futures_executor::block_on;
use rdkafka::{
    admin::{AdminClient, AdminOptions, NewTopic, TopicReplication, TopicResult},
    error::{KafkaResult, RDKafkaErrorCode as Code},
};

use super::{KafkaSettings, Sender, context::Context};
use crate::support::error::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(3);

fn request(
    settings: &KafkaSettings,
    harmless: Code,
    send: impl AsyncFnOnce(&AdminClient<Context>, &AdminOptions) -> KafkaResult<Vec<TopicResult>>,
) -> Result<()> {
    let admin = settings
        .client(&[])?
        .create_with_context(Context::new(settings))
        .map_err(|error| settings.refusal(error))?;
    let options = AdminOptions::new()
        .request_timeout(Some(TIMEOUT))
        .operation_timeout(Some(TIMEOUT));
    let results = block_on(send(&admin, &options)).map_err(Error::broker)?;
    let failure = results
        .into_iter()
        .filter_map(Result::err)
        .find(|(_, code)| *code != harmless);
    failure.map_or(Ok(()), |(_, code)| Err(Error::broker(code)))
}

/// Makes sure that the topic exists; a new one has one partition, so that it keeps order.
pub(crate) fn create_topic(settings: &KafkaSettings, sender: &Sender, topic: &str) -> Result<()> {
    let deadline = Instant::now() + 2 * TIMEOUT;
    let mut refusal = None;
    let mut asked = false;
    loop {
        match sender.watermarks(topic) {
            Ok(_) => return Ok(()),
            Err(topic_error) if topic_error.kind.is_about_the_brokers() => {
                return Err(Error::broker(topic_error.message));
            }
            Err(topic_error) if asked && (refusal.is_some() || Instant::now() > deadline) => {
                let cause = refusal.map_or(topic_error.message, |error: Error| error.to_string());
                return Err(Error::broker(format_args!(
                    "cannot create the topic {topic}: {cause}"
                )));
            }
            // A new topic takes a moment to get a leader, and one that is being deleted to go.
            Err(_) if asked => std::thread::sleep(Duration::from_millis(100)),
            Err(_) => {}
        }
        // -1 takes the broker's own replication factor.
        let new = NewTopic::new(topic, 1, TopicReplication::Fixed(-1));
        refusal = request(
            settings,
            Code::TopicAlreadyExists,
            async |admin, options| admin.create_topics([&new], options).await,
        )
        .err();
        if refusal.is_some() {
            // A broker that takes no such request may still create a topic when asked about it.
            let _ = Sender::new(
                &settings.clone().set("allow.auto.create.topics", "true"),
                TIMEOUT,
            )?
            .watermarks(topic);
        }
        asked = true;
    }
}

pub(crate) fn delete_topic(settings: &KafkaSettings, topic: &str) -> Result<()> {
    request(
        settings,
        Code::UnknownTopicOrPartition,
        async |admin, options| admin.delete_topics(&[topic], options).await,
    )
}
