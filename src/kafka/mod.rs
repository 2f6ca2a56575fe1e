//! The only code that names rdkafka.

mod context;
mod cursor;
#[cfg(feature = "cli")]
mod embedded;
mod prober;
mod publisher;
mod reader;
mod sender;
mod settings;

use std::{sync::mpsc, time::Duration};

pub(crate) use context::{SendError, Trouble, TroubleKind};
pub(crate) use cursor::{Gap, Start};
#[cfg(feature = "cli")]
pub(crate) use embedded::EmbeddedBroker;
pub(crate) use publisher::AckWait;
pub use publisher::ConfigPublisher;
pub(crate) use reader::{Event, Reader};
pub(crate) use sender::Sender;
pub use settings::KafkaSettings;
pub(crate) use settings::check_topic;

/// Drops Kafka clients, but waits only so long: librdkafka can linger on a name look-up or a broker
/// that does not answer.
pub(crate) fn close(clients: impl Send + 'static) {
    let (closed, wait) = mpsc::channel::<()>();
    if crate::sync::spawn("mdx-close", move || drop((clients, closed))).is_ok() {
        let _ = wait.recv_timeout(Duration::from_secs(1));
    }
}
