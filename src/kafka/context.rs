//! What librdkafka tells us on the side: its log, its errors, and the fate of each record.

use std::sync::Mutex;

use rdkafka::{
    ClientContext, Message,
    config::RDKafkaLogLevel,
    consumer::ConsumerContext,
    error::{KafkaError, RDKafkaErrorCode as Code},
    producer::{DeliveryResult, ProducerContext},
};

use crate::{position::Offset, sync::lock, text::plain};

/// What keeps a client from its topic.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Trouble {
    pub kind: TroubleKind,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TroubleKind {
    Unreachable,
    Credentials,
    NoTopic,
    Refused,
}

/// Why a record was not delivered.
#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum SendError {
    #[error("the record is too large for the broker")]
    TooLarge,
    #[error("the broker did not take the record in time")]
    TimedOut,
    #[error("{0}")]
    Other(String),
}

impl From<&KafkaError> for SendError {
    fn from(error: &KafkaError) -> Self {
        match error.rdkafka_error_code() {
            Some(Code::MessageSizeTooLarge | Code::MessageBatchTooLarge | Code::InvalidMessageSize) => {
                Self::TooLarge
            }
            Some(Code::MessageTimedOut) => Self::TimedOut,
            _ => Self::Other(error.to_string()),
        }
    }
}

pub(super) struct OnDelivery(pub Box<dyn FnOnce(Result<Offset, SendError>) + Send + Sync>);

#[derive(Default)]
pub(super) struct Context {
    /// A request that fails only says "timed out". The cause comes here, on its own.
    last_error: Mutex<Option<(Code, String)>>,
}

impl Context {
    pub fn explain(&self, brokers: &str, error: &KafkaError) -> Trouble {
        let (kind, message) = match lock(&self.last_error).clone() {
            Some((Code::Authentication, cause)) => (
                TroubleKind::Credentials,
                format!("authentication with Kafka at {brokers} failed; check the credentials: {cause}"),
            ),
            Some((_, cause)) => {
                (TroubleKind::Unreachable, format!("cannot reach Kafka at {brokers}: {cause}"))
            }
            None => (TroubleKind::Unreachable, format!("cannot reach Kafka at {brokers}: {error}")),
        };
        Trouble { kind, message }
    }

    pub fn forget_errors(&self) {
        lock(&self.last_error).take();
    }
}

impl ClientContext for Context {
    /// Only at debug level: librdkafka repeats itself for as long as a fault lasts.
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("librdkafka {facility}: {}", plain(message));
    }

    fn error(&self, error: KafkaError, cause: &str) {
        tracing::debug!("librdkafka: {error}: {}", plain(cause));
        let mut last = lock(&self.last_error);
        match (error.rdkafka_error_code(), &*last) {
            // These follow the error that names the cause.
            (Some(Code::AllBrokersDown), Some(_)) => {}
            (Some(Code::BrokerTransportFailure), Some((Code::Authentication | Code::SSL, _))) => {}
            (code, _) => *last = code.map(|code| (code, cause.to_owned())),
        }
    }
}

impl ConsumerContext for Context {}

impl ProducerContext for Context {
    type DeliveryOpaque = Box<OnDelivery>;

    fn delivery(&self, result: &DeliveryResult, on_delivery: Box<OnDelivery>) {
        on_delivery.0(match result {
            Ok(record) => Ok(Offset { partition: record.partition(), offset: record.offset() }),
            Err((error, _)) => Err(error.into()),
        });
    }
}
