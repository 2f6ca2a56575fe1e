//! Writing the service's state topic in transactions. All instances use one transactional id, so
//! the broker takes the commits of only the last that has claimed it.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicI64, Ordering},
    },
    time::{Duration, Instant},
};

use rdkafka::{
    ClientConfig, ClientContext, Message as _,
    config::RDKafkaLogLevel,
    error::{KafkaError, RDKafkaErrorCode as Code},
    producer::{BaseProducer, DeliveryResult, Producer as _, ProducerContext},
    types::RDKafkaType,
};

use super::{KafkaSettings, StateRecord, codes::is_denial, context::Context};
use crate::support::{
    error::{Error, Result},
    sync::lock,
    timers,
};

const POLL: Duration = Duration::from_millis(1);
/// A broker that allows no transaction of this length is taken to allow none.
const SHORTEST: Duration = Duration::from_secs(2);

pub(crate) enum ClaimError {
    /// The broker has not answered yet. Another call goes on with the same claim.
    Pending,
    /// This user may not, or this broker cannot.
    Refused(String),
    Failed(String),
}

struct WriterContext {
    base: Context,
    last_offset: AtomicI64,
    failure: Mutex<Option<KafkaError>>,
}

impl ClientContext for WriterContext {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.base.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, cause: &str) {
        self.base.error(error, cause);
    }
}

impl ProducerContext for WriterContext {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult, (): ()) {
        match result {
            Ok(record) => self.last_offset.store(record.offset(), Ordering::Relaxed),
            Err((error, _)) => {
                lock(&self.failure).get_or_insert_with(|| error.clone());
            }
        }
    }
}

/// After any failure it is of no more use. The next claim ends its transaction.
pub(crate) struct StateWriter {
    producer: BaseProducer<WriterContext>,
    settings: KafkaSettings,
    topic: String,
    longest: Duration,
}

impl StateWriter {
    /// The broker aborts a transaction that takes longer than `longest`, or than it allows.
    pub fn new(settings: &KafkaSettings, topic: &str, longest: Duration) -> Result<Self> {
        let context = WriterContext {
            base: Context::new(settings),
            last_offset: AtomicI64::new(-1),
            failure: Mutex::default(),
        };
        let producer = client_config(settings, topic, longest)?
            .create_with_context(context)
            .map_err(|error| settings.refusal(error))?;
        Ok(Self {
            producer,
            settings: settings.clone(),
            topic: topic.into(),
            longest,
        })
    }

    /// Fails if [`new`](Self::new) would refuse the settings.
    pub fn check_settings(settings: &KafkaSettings, topic: &str, longest: Duration) -> Result<()> {
        let config = client_config(settings, topic, longest)?;
        settings.check_together(config, RDKafkaType::RD_KAFKA_PRODUCER)
    }

    /// Fences every other writer, and ends the transaction that one has open.
    pub fn claim(&mut self, timeout: Duration) -> Result<(), ClaimError> {
        // Otherwise librdkafka finds no broker to ask at first, and waits half a second.
        let _ = self
            .producer
            .client()
            .fetch_metadata(Some(&self.topic), timeout);
        let outcome = self.producer.init_transactions(timeout);
        self.producer.poll(Duration::ZERO);
        let Err(error) = outcome else { return Ok(()) };
        // The error's own text says the same three times.
        let reason = error
            .rdkafka_error_code()
            .map_or_else(|| error.to_string(), |code| code.to_string());
        let cause = format!("cannot use the transactional id {}: {reason}", self.topic);
        if error.rdkafka_error_code() == Some(Code::InvalidTransactionTimeout) {
            return Err(self.ask_for_less_time(&cause));
        }
        Err(match error {
            KafkaError::Transaction(error) if error.is_retriable() => ClaimError::Pending,
            _ if error.rdkafka_error_code().is_some_and(is_denial) => ClaimError::Refused(cause),
            _ => ClaimError::Failed(cause),
        })
    }

    /// The broker does not say what its `transaction.max.timeout.ms` is.
    fn ask_for_less_time(&mut self, cause: &str) -> ClaimError {
        if self.longest <= SHORTEST {
            return ClaimError::Refused(cause.into());
        }
        match Self::new(
            &self.settings,
            &self.topic,
            (self.longest / 2).max(SHORTEST),
        ) {
            Ok(successor) => {
                super::close_later(std::mem::replace(self, successor));
                ClaimError::Pending
            }
            Err(error) => ClaimError::Failed(error.to_string()),
        }
    }

    /// Aborts a transaction that is open in the topic, and that its coordinator takes for ended.
    /// That is so once the topic has lost its end. Only a marker for this id can close it.
    pub fn abort_stray_transaction(&self, record: &StateRecord) -> Result<()> {
        self.begin()?;
        self.send(record)?;
        self.drain_to(0)?;
        self.producer
            .abort_transaction(timers::TRANSACTION_STALL.get())
            .map_err(|error| self.failed(error))
    }

    pub fn begin(&self) -> Result<()> {
        self.producer
            .begin_transaction()
            .map_err(|error| self.failed(error))
    }

    pub fn send(&self, record: &StateRecord) -> Result<()> {
        loop {
            match self.producer.send(record.to_native(&self.topic, ())) {
                Ok(()) => return Ok(()),
                Err((KafkaError::MessageProduction(Code::QueueFull), _)) => {
                    self.drain_to(self.producer.in_flight_count() / 2)?;
                }
                Err((error, _)) => return Err(self.failed(error)),
            }
        }
    }

    /// Gives the offset of the last record. After an error, the topic may have the transaction all
    /// the same.
    pub fn commit(&self) -> Result<i64> {
        // The producer's own `flush` sleeps in steps of 100 ms.
        self.drain_to(0)?;
        self.producer
            .commit_transaction(timers::TRANSACTION_STALL.get())
            .map_err(|error| self.failed(error))?;
        Ok(self.producer.context().last_offset.load(Ordering::Relaxed))
    }

    fn drain_to(&self, limit: i32) -> Result<()> {
        let mut progress = (i32::MAX, Instant::now());
        loop {
            if let Some(error) = lock(&self.producer.context().failure).clone() {
                return Err(self.failed(error));
            }
            let waiting = self.producer.in_flight_count();
            if waiting <= limit {
                return Ok(());
            }
            if waiting < progress.0 {
                progress = (waiting, Instant::now());
            } else if progress.1.elapsed() > timers::TRANSACTION_STALL.get() {
                return Err(self.failed("Kafka did not take the records in time"));
            }
            self.producer.poll(POLL);
        }
    }

    fn failed(&self, cause: impl std::fmt::Display) -> Error {
        match self.producer.client().fatal_error() {
            Some((Code::Fenced | Code::ProducerFenced | Code::InvalidProducerEpoch, _)) => {
                Error::broker("another instance has taken over")
            }
            _ => Error::broker(format_args!(
                "cannot write to the topic {}: {cause}",
                self.topic
            )),
        }
    }
}

fn client_config(settings: &KafkaSettings, topic: &str, longest: Duration) -> Result<ClientConfig> {
    let mut config = settings.client(&[
        ("linger.ms", "0"),
        ("retry.backoff.ms", "10"),
        ("compression.codec", "gzip"),
        ("compression.level", "1"),
        ("batch.size", "500000"),
    ])?;
    let parsed = config.create_native_config();
    let socket_ms = parsed.and_then(|parsed| parsed.get("socket.timeout.ms"));
    let socket_ms = socket_ms.map_err(|error| settings.refusal(error))?;
    let longest_ms = longest.as_millis();
    // librdkafka lets no request last longer than its transaction.
    let socket_ms = socket_ms.parse().unwrap_or(longest_ms).min(longest_ms);
    config
        .set("transactional.id", topic)
        .set("transaction.timeout.ms", longest_ms.to_string())
        .set("message.timeout.ms", longest_ms.to_string())
        .set("socket.timeout.ms", socket_ms.to_string())
        .set("enable.idempotence", "true")
        .set("acks", "all")
        .set("retries", i32::MAX.to_string());
    Ok(config)
}
