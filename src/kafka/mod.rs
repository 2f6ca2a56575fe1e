//! The only code that names rdkafka.

#[cfg(feature = "service")]
mod admin;
mod client_config;
#[cfg(feature = "service")]
mod cluster;
mod codes;
mod context;
#[cfg(feature = "cli")]
mod embedded;
mod fleet_feed;
#[cfg(feature = "service")]
mod group;
mod idempotence;
mod producer;
mod publisher;
mod reader;
#[cfg(feature = "service")]
mod record_size;
#[cfg(feature = "service")]
mod search;
mod send_error;
mod sender;
mod settings;
#[cfg(feature = "service")]
mod state_reader;
#[cfg(feature = "service")]
mod state_record;
#[cfg(feature = "service")]
mod state_writer;

use std::{sync::mpsc, time::Duration};

#[cfg(feature = "service")]
pub(crate) use admin::{TopicKind, create_topic, delete_topic};
#[cfg(feature = "service")]
pub(crate) use cluster::{replication, setting_against_transactions, topic_setting};
#[cfg(feature = "service")]
pub(crate) use context::TopicError;
pub(crate) use context::TopicErrorKind;
#[cfg(feature = "cli")]
pub(crate) use embedded::EmbeddedBroker;
pub(crate) use fleet_feed::FleetFeed;
#[cfg(feature = "service")]
pub(crate) use group::{Group, Membership};
#[cfg(feature = "cli")]
pub(crate) use publisher::AckWait;
pub use publisher::ConfigPublisher;
#[cfg(feature = "service")]
pub(crate) use reader::Waker;
pub(crate) use reader::{Event, Gap, ReadPhase, ReadStatus, Reader, Role, Start};
#[cfg(all(test, feature = "cli"))]
pub(crate) use reader::{FetchState, Step};
#[cfg(feature = "service")]
pub(crate) use record_size::{Excess, RecordLimit, RecordSize};
#[cfg(feature = "service")]
pub(crate) use search::search;
pub(crate) use send_error::SendError;
pub(crate) use sender::Sender;
#[cfg(all(test, feature = "cli"))]
pub(crate) use sender::Watermarks;
#[cfg(feature = "service")]
pub(crate) use settings::check_topic;
pub use settings::{KafkaSettings, settings_in_environment};
#[cfg(feature = "service")]
pub(crate) use state_reader::{StateEvent, StateReader};
#[cfg(feature = "service")]
pub(crate) use state_record::StateRecord;
#[cfg(feature = "service")]
pub(crate) use state_writer::{ClaimError, StateWriter};

/// Drops Kafka clients, but waits only so long: librdkafka can linger on a name look-up or a broker
/// that does not answer.
pub(crate) fn close(clients: impl Send + 'static) {
    close_within(Duration::from_secs(1), move || drop(clients));
}

/// As [`close`], for work that ends with dropping clients.
pub(crate) fn close_within(timeout: Duration, work: impl FnOnce() + Send + 'static) {
    let (closed, wait) = mpsc::channel::<()>();
    let closing = move || {
        work();
        drop(closed);
    };
    if crate::support::sync::spawn("mdx-close", closing).is_ok() {
        let _ = wait.recv_timeout(timeout);
    }
}

/// As [`close`], without waiting at all.
#[cfg(feature = "service")]
pub(crate) fn close_later(clients: impl Send + 'static) {
    // Without a thread they are dropped here.
    let _ = crate::support::sync::spawn("mdx-close", move || drop(clients));
}
