//! The only code that names rdkafka.

#[cfg(feature = "service")]
mod admin;
mod client_config;
mod context;
#[cfg(feature = "cli")]
mod embedded;
mod producer;
mod publisher;
mod reader;
mod sender;
mod settings;

use std::{sync::mpsc, time::Duration};

#[cfg(feature = "service")]
pub(crate) use admin::{TopicKind, create_topic, delete_topic};
#[cfg(feature = "service")]
pub(crate) use context::TopicError;
pub(crate) use context::TopicErrorKind;
#[cfg(feature = "cli")]
pub(crate) use embedded::EmbeddedBroker;
pub(crate) use producer::SendError;
#[cfg(feature = "cli")]
pub(crate) use publisher::AckWait;
pub use publisher::ConfigPublisher;
pub(crate) use reader::{Event, Gap, ReadPhase, ReadStatus, Reader, Role, Start};
#[cfg(all(test, feature = "cli"))]
pub(crate) use reader::{FetchState, Step};
pub(crate) use sender::Sender;
#[cfg(all(test, feature = "cli"))]
pub(crate) use sender::Watermarks;
#[cfg(feature = "service")]
pub(crate) use settings::check_topic;
pub use settings::{KafkaSettings, settings_in_environment};

/// Drops Kafka clients, but waits only so long: librdkafka can linger on a name look-up or a broker
/// that does not answer.
pub(crate) fn close(clients: impl Send + 'static) {
    let (closed, wait) = mpsc::channel::<()>();
    if crate::support::sync::spawn("mdx-close", move || drop((clients, closed))).is_ok() {
        let _ = wait.recv_timeout(Duration::from_secs(1));
    }
}
