//! Producing records, and asking the broker about topics.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
        mpsc,
    },
    time::Duration,
};

use rdkafka::{
    error::{KafkaError, RDKafkaErrorCode as Code},
    message::{Header, OwnedHeaders},
    producer::{BaseRecord, Producer, ThreadedProducer},
};

use super::{
    KafkaSettings,
    context::{Context, OnDelivery, SendError, Trouble, TroubleKind},
};
use crate::{
    error::Result,
    position::{Offset, Position},
    wire::Outgoing,
};

/// Callers hold records back while this much waits for the broker.
const BACKLOG_BYTES: usize = 8 << 20;
/// What a record costs besides its body.
const RECORD_OVERHEAD: usize = 512;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);

/// For each partition: the first offset that the broker has, and the one it gives out next.
pub(crate) type Extents = BTreeMap<i32, (i64, i64)>;

pub(super) fn end_of(extents: &Extents) -> Position {
    Position(extents.iter().map(|(&partition, &(_, high))| (partition, high)).collect())
}

#[derive(Clone)]
pub(crate) struct Sender {
    producer: Arc<ThreadedProducer<Context>>,
    brokers: Arc<str>,
    waiting_bytes: Arc<AtomicUsize>,
}

impl Sender {
    /// A record that the broker has not taken after `delivery_timeout` is given up.
    pub fn new(settings: &KafkaSettings, delivery_timeout: Duration) -> Result<Self> {
        let producer = settings.producer(delivery_timeout)?.create_with_context(Context::default());
        let producer = Arc::new(producer.map_err(|error| settings.refusal(error))?);
        Ok(Self { producer, brokers: settings.brokers.as_str().into(), waiting_bytes: Arc::default() })
    }

    pub fn has_room(&self) -> bool {
        self.waiting_bytes.load(Ordering::Relaxed) < BACKLOG_BYTES
    }

    /// Never blocks. `done` is called once, perhaps on another thread.
    pub fn send(
        &self,
        topic: &str,
        record: &Outgoing,
        done: impl FnOnce(Result<Offset, SendError>) + Send + Sync + 'static,
    ) {
        let (size, waiting) = (record.body.len() + RECORD_OVERHEAD, self.waiting_bytes.clone());
        waiting.fetch_add(size, Ordering::Relaxed);
        let on_delivery = Box::new(OnDelivery(Box::new(move |result| {
            waiting.fetch_sub(size, Ordering::Relaxed);
            done(result);
        })));
        let headers = record.headers.iter().map(|(key, value)| Header { key, value: Some(value) });
        let headers =
            headers.fold(OwnedHeaders::new_with_capacity(record.headers.len()), OwnedHeaders::insert);
        let mut native = BaseRecord::with_opaque_to(topic, on_delivery)
            .key(record.key)
            .payload(&record.body)
            .headers(headers);
        native.timestamp = record.time_ms;
        if let Err((error, native)) = self.producer.send(native) {
            native.delivery_opaque.0(Err((&error).into()));
        }
    }

    /// Blocks until the broker has the record, or it is given up.
    pub fn deliver(&self, topic: &str, record: &Outgoing) -> Result<Offset, SendError> {
        let (done, outcome) = mpsc::channel();
        self.send(topic, record, move |result| drop(done.send(result)));
        outcome.recv().unwrap_or(Err(SendError::TimedOut))
    }

    /// Gives what is on its way a little time to arrive.
    pub fn flush(&self, timeout: Duration) {
        let deadline = std::time::Instant::now() + timeout;
        // The producer's own `flush` sleeps in steps of 100 ms.
        while self.waiting_bytes.load(Ordering::Relaxed) > 0 && std::time::Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// The position after the last record. Blocks.
    pub fn end(&self, topic: &str) -> Result<Position, Trouble> {
        self.extents(topic).map(|extents| end_of(&extents))
    }

    /// Blocks. It goes through the producer because on the consumer's connection it would queue
    /// behind a waiting fetch.
    pub fn extents(&self, topic: &str) -> Result<Extents, Trouble> {
        let client = self.producer.client();
        let explain = |error: KafkaError| match error.rdkafka_error_code() {
            Some(Code::UnknownTopicOrPartition | Code::UnknownTopic | Code::UnknownPartition) => Trouble {
                kind: TroubleKind::NoTopic,
                message: format!("the topic {topic} does not exist at {}", self.brokers),
            },
            Some(
                Code::OperationTimedOut
                | Code::BrokerTransportFailure
                | Code::AllBrokersDown
                | Code::Authentication,
            ) => client.context().explain(&self.brokers, &error),
            _ => Trouble {
                kind: TroubleKind::Refused,
                message: format!("cannot use the topic {topic}: {error}"),
            },
        };
        let metadata = client.fetch_metadata(Some(topic), REQUEST_TIMEOUT).map_err(explain)?;
        client.context().forget_errors();
        let found = metadata.topics().first();
        let partitions = found.map(|it| it.partitions()).unwrap_or_default();
        if partitions.is_empty() {
            let code = found.and_then(|it| it.error()).map_or(Code::UnknownTopic, Code::from);
            return Err(explain(KafkaError::MetadataFetch(code)));
        }
        let extent = |id| Ok((id, client.fetch_watermarks(topic, id, REQUEST_TIMEOUT).map_err(explain)?));
        partitions.iter().map(|partition| extent(partition.id())).collect()
    }
}
