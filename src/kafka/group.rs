//! The consumer group in which Kafka chooses the service's leader: the member that is assigned the
//! state topic's partition.

use std::{
    sync::{Arc, Mutex, Weak},
    time::{Duration, Instant},
};

use rdkafka::{
    ClientConfig, ClientContext,
    config::RDKafkaLogLevel,
    consumer::{BaseConsumer, Consumer, ConsumerContext, Rebalance},
    error::{KafkaError, RDKafkaErrorCode as Code},
    types::RDKafkaType,
};

use super::{KafkaSettings, codes::is_denial, context::Context, state_record::PARTITION};
use crate::support::{
    clock,
    error::Result,
    sync::{lock, spawn},
};

const POLL: Duration = Duration::from_millis(50);
const LONGEST_JOIN: Duration = Duration::from_secs(4);

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Membership {
    /// A group that was empty takes seconds to make its first choice.
    Joining,
    /// It has been joining for longer than that, so the group waits for a member that is silent, or
    /// has no coordinator.
    Stalled,
    Chosen,
    NotChosen,
    Refused(String),
}

struct GroupContext {
    base: Context,
    membership: Weak<Mutex<Membership>>,
}

impl GroupContext {
    fn set(&self, new: Membership) {
        if let Some(membership) = self.membership.upgrade() {
            *lock(&membership) = new;
        }
    }
}

impl ClientContext for GroupContext {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.base.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, cause: &str) {
        self.base.error(error, cause);
    }
}

impl ConsumerContext for GroupContext {
    fn post_rebalance(&self, consumer: &BaseConsumer<Self>, _: &Rebalance) {
        let assignment = consumer.assignment().unwrap_or_default();
        // Only the choice is wanted. The records are read by every instance.
        let _ = consumer.pause(&assignment);
        let is_chosen = assignment
            .elements()
            .iter()
            .any(|element| element.partition() == PARTITION);
        self.set(if is_chosen {
            Membership::Chosen
        } else {
            Membership::NotChosen
        });
    }
}

/// Its thread leaves the group once this is dropped.
pub(crate) struct Group {
    membership: Arc<Mutex<Membership>>,
    thread: std::thread::JoinHandle<()>,
    joined_at: Instant,
}

impl Group {
    /// The group has the topic's name.
    pub fn join(settings: &KafkaSettings, topic: &str) -> Result<Self> {
        let membership = Arc::new(Mutex::new(Membership::Joining));
        let context = GroupContext {
            base: Context::new(settings),
            membership: Arc::downgrade(&membership),
        };
        let consumer: BaseConsumer<GroupContext> = client_config(settings, topic)?
            .create_with_context(context)
            .map_err(|error| settings.refusal(error))?;
        consumer
            .subscribe(&[topic])
            .map_err(|error| settings.refusal(error))?;
        let topic = topic.to_owned();
        let thread = spawn("mdx-group", move || serve(&consumer, &topic))?;
        Ok(Self {
            membership,
            thread,
            joined_at: Instant::now(),
        })
    }

    /// Fails if [`join`](Self::join) would refuse the settings.
    pub fn check_settings(settings: &KafkaSettings, topic: &str) -> Result<()> {
        settings.check_together(
            client_config(settings, topic)?,
            RDKafkaType::RD_KAFKA_CONSUMER,
        )
    }

    pub fn membership(&self) -> Membership {
        let is_late = self.joined_at.elapsed() > LONGEST_JOIN;
        match lock(&self.membership).clone() {
            Membership::Joining if is_late => Membership::Stalled,
            other => other,
        }
    }

    /// Waits until the group has been told, so that it chooses another at once.
    pub fn leave(self) {
        drop(self.membership);
        let _ = self.thread.join();
    }
}

fn client_config(settings: &KafkaSettings, topic: &str) -> Result<ClientConfig> {
    // Among new members the assignor takes the lowest id. That is then the one which started first,
    // and may be leading already.
    let client_id = format!("mdx-config-{}", clock::wall_ms());
    let mut config = settings.client(&[
        ("client.id", &client_id),
        // The least that a broker takes unless it is told otherwise.
        ("session.timeout.ms", "6000"),
        ("heartbeat.interval.ms", "500"),
    ])?;
    config
        .set("group.id", topic)
        // Under the newer protocol the broker chooses the session's length and the assignor.
        .set("group.protocol", "classic")
        // A member that joins or leaves does not move the partition.
        .set("partition.assignment.strategy", "cooperative-sticky")
        .set("enable.auto.commit", "false")
        .set("auto.offset.reset", "latest");
    Ok(config)
}

fn serve(consumer: &BaseConsumer<GroupContext>, topic: &str) {
    let context = consumer.context();
    let on_error = |error: KafkaError| {
        let is_lasting = |code: &Code| {
            is_denial(*code)
                || matches!(
                    code,
                    Code::InvalidSessionTimeout
                        | Code::InconsistentGroupProtocol
                        | Code::GroupMaxSizeReached
                )
        };
        if let Some(code) = error.rdkafka_error_code().filter(is_lasting) {
            context.set(Membership::Refused(format!(
                "cannot join the group {topic}: {code}"
            )));
        }
    };
    while context.membership.strong_count() > 0 {
        if let Some(Err(error)) = consumer.poll(POLL) {
            on_error(error);
        }
    }
}
