//! Reading the committed records of the service's state topic.

use std::time::Duration;

use rdkafka::{
    Message as _, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
    error::{KafkaError, RDKafkaErrorCode as Code},
};

use super::{
    KafkaSettings,
    codes::is_denial,
    context::Context,
    state_record::{PARTITION, StateRecord},
};
use crate::support::error::{Error, Result};

pub(crate) enum StateEvent<'a> {
    Record(i64, StateRecord<'a>),
    /// A record that no service has written.
    Foreign,
    /// All has been read, up to any transaction that is open.
    End,
    /// The topic does not have the position, so it has lost records or is another.
    Lost,
    Refused(String),
}

pub(crate) struct StateReader {
    consumer: BaseConsumer<Context>,
    topic: String,
}

impl StateReader {
    /// It reads nothing until [`seek`](Self::seek).
    pub fn new(settings: &KafkaSettings, topic: &str) -> Result<Self> {
        // The end shows only in a fetch that comes back empty.
        let settings = settings.clone().unless_given("fetch.wait.max.ms", "100");
        let consumer = settings
            .consumer()?
            .set("isolation.level", "read_committed")
            .create_with_context(Context::new(&settings))
            .map_err(|error| settings.refusal(error))?;
        Ok(Self {
            consumer,
            topic: topic.into(),
        })
    }

    /// Goes on from an offset, or from the beginning.
    pub fn seek(&self, offset: Option<i64>) -> Result<()> {
        let offset = offset.map_or(rdkafka::Offset::Beginning, rdkafka::Offset::Offset);
        let mut assignment = TopicPartitionList::new();
        assignment
            .add_partition_offset(&self.topic, PARTITION, offset)
            .and_then(|()| self.consumer.unassign())
            .and_then(|()| self.consumer.assign(&assignment))
            .map_err(|cause| {
                Error::broker(format_args!(
                    "cannot read the topic {}: {cause}",
                    self.topic
                ))
            })
    }

    /// Waits up to `timeout` for one event, and gives what `on_event` makes of it.
    pub fn poll<T>(&self, timeout: Duration, on_event: impl FnOnce(StateEvent) -> T) -> Option<T> {
        let fetched = self.consumer.poll(timeout)?;
        let event = match &fetched {
            Ok(record) => StateRecord::from_native(record).map_or(StateEvent::Foreign, |ours| {
                StateEvent::Record(record.offset(), ours)
            }),
            Err(KafkaError::PartitionEOF(_)) => StateEvent::End,
            Err(error) => match error.rdkafka_error_code()? {
                Code::AutoOffsetReset
                | Code::OffsetOutOfRange
                | Code::LogTruncation
                | Code::UnknownTopicOrPartition
                | Code::UnknownPartition => StateEvent::Lost,
                // librdkafka asks about the group, which this reader never joins.
                Code::GroupAuthorizationFailed => return None,
                code if is_denial(code) => StateEvent::Refused(format!(
                    "cannot fetch from the topic {}: {code}",
                    self.topic
                )),
                // librdkafka tries again by itself, and heartbeats show whether that helps.
                _ => return None,
            },
        };
        Some(on_event(event))
    }
}
