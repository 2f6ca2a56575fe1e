//! Producing records, and asking the broker about topics.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
        mpsc,
    },
    time::{Duration, Instant},
};

use rdkafka::{
    error::{KafkaError, RDKafkaErrorCode as Code},
    message::{Header, OwnedHeaders},
    producer::{BaseRecord, Producer as _},
};

#[cfg(feature = "service")]
use super::StateRecord;
use super::{
    KafkaSettings, SendError,
    context::{TopicError, TopicErrorKind},
    producer::{OnDelivery, Producer, RecordTimes},
};
use crate::{
    support::{error::Result, sync::lock, text::plain},
    topic::{
        position::{Offset, Position},
        term::Term,
    },
    wire::{self, Outgoing},
};

/// Callers hold records back while this much waits for the broker.
const BACKLOG_BYTES: usize = 8 << 20;
/// What a record costs besides its body.
const RECORD_OVERHEAD: usize = 512;
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// A question waits behind the records before it, on a link that may be this slow.
const SLOW_LINK_BYTES_PER_MS: usize = 1_000;

/// What the broker has of a topic.
#[derive(Debug, Clone, Default)]
pub(crate) struct Watermarks {
    /// For each partition: the first offset that the broker has, and the one it gives out next.
    pub partitions: BTreeMap<i32, (i64, i64)>,
    pub cluster: Option<String>,
}

impl Watermarks {
    pub fn end(&self) -> Position {
        Position(
            self.partitions
                .iter()
                .map(|(&partition, &(_, high))| (partition, high))
                .collect(),
        )
    }
}

#[derive(Clone)]
pub(crate) struct Sender {
    producer: Arc<Producer>,
    brokers: Arc<str>,
    waiting_bytes: Arc<AtomicUsize>,
    /// By topic: why the last record that was [posted](Self::post) failed, until one gets through.
    failures: Arc<Mutex<BTreeMap<String, SendError>>>,
    /// Goes on every record.
    term: Option<Term>,
}

impl Sender {
    /// A record that the broker has not taken after `delivery_timeout` is given up.
    pub fn new(settings: &KafkaSettings, delivery_timeout: Duration) -> Result<Self> {
        Self::with_times(settings, delivery_timeout, RecordTimes::Always)
    }

    /// The same for a replica, which must be heard whatever its clock says.
    pub fn for_replica(settings: &KafkaSettings, delivery_timeout: Duration) -> Result<Self> {
        Self::with_times(settings, delivery_timeout, RecordTimes::UntilRefused)
    }

    fn with_times(
        settings: &KafkaSettings,
        delivery_timeout: Duration,
        times: RecordTimes,
    ) -> Result<Self> {
        Ok(Self {
            producer: Producer::start(settings, delivery_timeout, times)?,
            brokers: settings.brokers.as_str().into(),
            waiting_bytes: Arc::default(),
            failures: Arc::default(),
            term: None,
        })
    }

    /// The same producer, for a leader of the service. `None` is for a service that runs alone.
    #[cfg(feature = "service")]
    pub fn in_term(&self, term: Option<Term>) -> Self {
        Self {
            term,
            ..self.clone()
        }
    }

    #[cfg(feature = "service")]
    pub fn term(&self) -> Option<&Term> {
        self.term.as_ref()
    }

    pub fn has_room(&self) -> bool {
        self.waiting_bytes.load(Ordering::Relaxed) < BACKLOG_BYTES
    }

    /// Does not wait for the broker. `done` is called once, perhaps on another thread.
    pub fn send(
        &self,
        topic: &str,
        record: &Outgoing,
        done: impl FnOnce(Result<Offset, SendError>) + Send + Sync + 'static,
    ) {
        let term = self
            .term
            .as_ref()
            .map(|term| (wire::Header::Term.name(), term.to_string()));
        let mut native = BaseRecord::with_opaque_to(topic, self.track(record.body.len(), done))
            .key(record.key.as_bytes())
            .payload(record.body.as_bytes())
            .headers(native_headers(record.headers.iter().chain(&term)));
        native.timestamp = record.time_ms;
        native.partition = record.partition;
        self.producer.send(native);
    }

    /// As [`send`](Self::send), for a record of the state topic that is not part of a transaction.
    #[cfg(feature = "service")]
    pub fn send_state(
        &self,
        topic: &str,
        record: &StateRecord,
        done: impl FnOnce(Result<Offset, SendError>) + Send + Sync + 'static,
    ) {
        let on_delivery = self.track(record.value.map_or(0, <[u8]>::len), done);
        self.producer.send(record.to_native(topic, on_delivery));
    }

    /// Counts a record as waiting until its delivery is known.
    fn track(
        &self,
        body_bytes: usize,
        done: impl FnOnce(Result<Offset, SendError>) + Send + Sync + 'static,
    ) -> Box<OnDelivery> {
        let size = body_bytes + RECORD_OVERHEAD;
        let waiting = self.waiting_bytes.clone();
        waiting.fetch_add(size, Ordering::Relaxed);
        OnDelivery::new(move |result| {
            waiting.fetch_sub(size, Ordering::Relaxed);
            done(result);
        })
    }

    /// Sends a record that nobody waits for, such as a heartbeat. Each cause of failure is logged
    /// once.
    pub fn post(&self, topic: &str, record: &Outgoing) {
        let failures = self.failures.clone();
        let name = topic.to_owned();
        self.send(topic, record, move |result| match result {
            Ok(_) => {
                if lock(&failures).remove(&name).is_some() {
                    tracing::info!("the topic {name} can be written again");
                }
            }
            Err(cause) => {
                let mut failures = lock(&failures);
                // A record that waits behind refused ones runs out of time, which says less.
                let says_less = failures.get(&name).is_some_and(SendError::is_refusal)
                    && matches!(cause, SendError::Unconfirmed(_));
                if !says_less && failures.get(&name) != Some(&cause) {
                    tracing::warn!("{}; trying again", plain(&cannot_write(&name, &cause)));
                    failures.insert(name, cause);
                }
            }
        });
    }

    /// Why records that are [posted](Self::post) to the topic do not get there.
    pub fn problem(&self, topic: &str) -> Option<String> {
        lock(&self.failures)
            .get(topic)
            .map(|cause| cannot_write(topic, cause))
    }

    /// Blocks until the broker has the record, or it is given up.
    pub fn deliver(&self, topic: &str, record: &Outgoing) -> Result<Offset, SendError> {
        let (done, outcome) = mpsc::channel();
        self.send_update(topic, record, move |result| drop(done.send(result)));
        let closed = || SendError::Unconfirmed("the producer was closed".into());
        outcome.recv().unwrap_or_else(|_| Err(closed()))
    }

    /// As [`send`](Self::send), for a record whose failure someone is told of. A time-out then
    /// also names what the broker has against other records.
    pub fn send_update(
        &self,
        topic: &str,
        record: &Outgoing,
        done: impl FnOnce(Result<Offset, SendError>) + Send + Sync + 'static,
    ) {
        let (failures, name) = (self.failures.clone(), topic.to_owned());
        self.send(topic, record, move |result| {
            let refusal = lock(&failures).get(&name).cloned();
            done(match (result, refusal.filter(SendError::is_refusal)) {
                (Err(SendError::Unconfirmed(cause)), Some(reason)) => Err(SendError::Unconfirmed(
                    format!("{cause}, and has been refusing others: {reason}"),
                )),
                (result, _) => result,
            });
        });
    }

    /// Gives what is on its way a little time to arrive.
    pub fn flush(&self, timeout: Duration) {
        let deadline = Instant::now() + timeout;
        // The producer's own `flush` sleeps in steps of 100 ms.
        while self.waiting_bytes.load(Ordering::Relaxed) > 0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// The position after the last record. Blocks.
    #[cfg(feature = "service")]
    pub fn end(&self, topic: &str) -> Result<Position, TopicError> {
        self.watermarks(topic).map(|watermarks| watermarks.end())
    }

    /// Blocks. It goes through the producer because on the consumer's connection it would queue
    /// behind a waiting fetch.
    pub fn watermarks(&self, topic: &str) -> Result<Watermarks, TopicError> {
        let producer = self.producer.client();
        let client = producer.client();
        let context = &producer.context().base;
        let no_leader = || TopicError {
            kind: TopicErrorKind::Unavailable,
            message: format!(
                "a partition of the topic {topic} has no leader at {}",
                self.brokers
            ),
        };
        let explain = |error: KafkaError| match error.rdkafka_error_code() {
            Some(Code::UnknownTopicOrPartition | Code::UnknownTopic) => TopicError {
                kind: TopicErrorKind::NoTopic,
                message: format!("the topic {topic} does not exist at {}", self.brokers),
            },
            // librdkafka calls a partition unknown when it knows no leader for it.
            Some(
                Code::LeaderNotAvailable | Code::NotLeaderForPartition | Code::UnknownPartition,
            ) => no_leader(),
            Some(
                Code::OperationTimedOut
                | Code::TimedOutQueue
                | Code::BrokerTransportFailure
                | Code::AllBrokersDown
                | Code::DestroyBroker
                | Code::Authentication,
            ) => context.explain(&error),
            code => {
                let cause = code.map_or_else(|| error.to_string(), |code| code.to_string());
                TopicError {
                    kind: TopicErrorKind::of(code),
                    message: format!("cannot use the topic {topic}: {cause}"),
                }
            }
        };
        let queued_ms = self.waiting_bytes.load(Ordering::Relaxed) / SLOW_LINK_BYTES_PER_MS;
        let timeout = REQUEST_TIMEOUT + Duration::from_millis(queued_ms as u64);
        let metadata = client
            .fetch_metadata(Some(topic), timeout)
            .map_err(explain)?;
        context.forget_errors();
        let found = metadata.topics().first();
        let partitions = found.map(|topic| topic.partitions()).unwrap_or_default();
        let error = found.and_then(|topic| topic.error());
        if partitions.is_empty() || error.is_some() {
            let code = error.map_or(Code::UnknownTopic, Code::from);
            return Err(explain(KafkaError::MetadataFetch(code)));
        }
        let mut watermarks = Watermarks {
            cluster: client.fetch_cluster_id(Duration::ZERO),
            ..Watermarks::default()
        };
        for partition in partitions {
            if partition.leader() < 0 {
                return Err(no_leader());
            }
            let offsets = client
                .fetch_watermarks(topic, partition.id(), timeout)
                .map_err(explain)?;
            watermarks.partitions.insert(partition.id(), offsets);
        }
        Ok(watermarks)
    }
}

fn native_headers<'a>(headers: impl Iterator<Item = &'a (&'static str, String)>) -> OwnedHeaders {
    headers.fold(OwnedHeaders::new(), |all, (key, value)| {
        all.insert(Header {
            key,
            value: Some(value),
        })
    })
}

fn cannot_write(topic: &str, cause: &SendError) -> String {
    format!("cannot write to the topic {topic}: {cause}")
}
