//! What librdkafka tells us on the side: its log, its errors, and what becomes of each record.

use std::sync::{
    Mutex,
    atomic::{AtomicBool, AtomicUsize, Ordering},
};

use rdkafka::{
    ClientContext,
    config::RDKafkaLogLevel,
    consumer::ConsumerContext,
    error::{KafkaError, RDKafkaErrorCode as Code},
};

use super::{KafkaSettings, codes::is_denial};
use crate::support::{sync::lock, text::plain};

/// What keeps a client from its topic.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub(crate) struct TopicError {
    pub kind: TopicErrorKind,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TopicErrorKind {
    Unreachable,
    Credentials,
    NoTopic,
    /// Any other error that may pass, such as a partition with no leader.
    Unavailable,
    /// See [`is_denial`].
    Refused,
    /// Someone's open transaction keeps the records after its first from being read.
    OpenTransaction,
}

impl TopicErrorKind {
    /// For an answer that has no kind of its own.
    pub(super) fn of(code: Option<Code>) -> Self {
        if code.is_some_and(is_denial) {
            Self::Refused
        } else {
            Self::Unavailable
        }
    }

    /// Whether waiting a moment is unlikely to help.
    pub fn needs_an_operator(self) -> bool {
        matches!(
            self,
            Self::Credentials | Self::NoTopic | Self::Refused | Self::OpenTransaction
        )
    }

    /// Whether it is the same for every topic.
    pub fn is_about_the_brokers(self) -> bool {
        matches!(self, Self::Unreachable | Self::Credentials)
    }
}

pub(super) struct Context {
    settings: KafkaSettings,
    /// A request that fails only says "timed out". The cause comes here, on its own.
    last_error: Mutex<Option<(Code, String)>>,
    lines_logged: AtomicUsize,
    has_lost_connection: AtomicBool,
}

impl Context {
    pub fn new(settings: &KafkaSettings) -> Self {
        Self {
            settings: settings.clone(),
            last_error: Mutex::default(),
            lines_logged: AtomicUsize::new(0),
            has_lost_connection: AtomicBool::new(false),
        }
    }

    /// Why a request got no answer.
    pub fn explain(&self, error: &KafkaError) -> TopicError {
        let brokers = &self.settings.brokers;
        let (code, cause) = lock(&self.last_error)
            .clone()
            .unwrap_or((Code::Unknown, error.to_string()));
        if code == Code::Authentication {
            let message = format!(
                "authentication with Kafka at {brokers} failed; check the credentials: {cause}"
            );
            return TopicError {
                kind: TopicErrorKind::Credentials,
                message,
            };
        }
        let mut message = format!("cannot reach Kafka at {brokers}: {cause}");
        // A TLS port answers plain text with an alert, which reads as a huge size, or hangs up.
        let was_turned_away =
            cause.contains("Invalid response size") || cause.contains("APIVERSION_QUERY");
        if was_turned_away && !self.settings.uses_tls() {
            message
                .push_str("; if that port expects TLS, set security.protocol to ssl or sasl_ssl");
        }
        TopicError {
            kind: TopicErrorKind::Unreachable,
            message,
        }
    }

    fn note_error(&self, code: Option<Code>, cause: String) {
        let mut last = lock(&self.last_error);
        match (code, &*last) {
            // These follow the error that names the cause.
            (Some(Code::AllBrokersDown), Some(_)) => {}
            (Some(Code::BrokerTransportFailure), Some((Code::Authentication | Code::SSL, _))) => {}
            (code, _) => *last = code.map(|code| (code, cause)),
        }
    }

    /// Whether a broker has closed a connection since the last call.
    pub fn take_lost_connection(&self) -> bool {
        self.has_lost_connection.swap(false, Ordering::Relaxed)
    }

    pub fn forget_errors(&self) {
        lock(&self.last_error).take();
    }

    /// A poll that serves a log line returns as if the queue were empty. This count tells the two
    /// apart.
    pub fn lines_logged(&self) -> usize {
        self.lines_logged.load(Ordering::Relaxed)
    }
}

impl ClientContext for Context {
    /// At debug level unless a trace was asked for: librdkafka repeats itself while a fault lasts.
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.lines_logged.fetch_add(1, Ordering::Relaxed);
        let message = self.settings.without_secrets(message);
        if self.settings.wants_trace() {
            tracing::info!("librdkafka {facility}: {}", plain(&message));
        } else {
            tracing::debug!("librdkafka {facility}: {}", plain(&message));
        }
        // A connection that the broker closes is no error to librdkafka, and shows only here.
        if facility == "FAIL" && matches!(level, RDKafkaLogLevel::Info | RDKafkaLogLevel::Warning) {
            self.has_lost_connection.store(true, Ordering::Relaxed);
            let cause = message
                .split_once("]: ")
                .map_or(&*message, |(_thread, cause)| cause);
            self.note_error(Some(Code::BrokerTransportFailure), cause.into());
        }
    }

    fn error(&self, error: KafkaError, cause: &str) {
        let cause = self.settings.without_secrets(cause);
        tracing::debug!("librdkafka: {error}: {}", plain(&cause));
        self.note_error(error.rdkafka_error_code(), cause);
    }
}

impl ConsumerContext for Context {}
