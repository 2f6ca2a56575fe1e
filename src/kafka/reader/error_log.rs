//! Logs what keeps a reader from its topics, once, however many topics it touches.

use super::event::Event;
use crate::{kafka::context::TopicErrorKind, support::text::plain};

pub(super) struct ErrorLog {
    /// The error about the brokers that was last logged.
    logged: Option<TopicErrorKind>,
    /// The consumer's group, until it has been said that we may not describe it.
    group: Option<String>,
}

impl ErrorLog {
    pub fn new(group: &str) -> Self {
        Self {
            logged: None,
            group: Some(group.into()),
        }
    }

    pub fn on_event(&mut self, event: &Event) {
        match event {
            Event::TopicError(error) if self.logged == Some(error.kind) => {}
            Event::TopicError(error) => {
                if error.kind.is_about_the_brokers() {
                    self.logged = Some(error.kind);
                }
                tracing::warn!(
                    "{}; keeping the last good config and trying again",
                    plain(&error.message)
                );
            }
            Event::CaughtUp if self.logged.is_some() => {
                self.logged = None;
                tracing::info!("Kafka can be reached again");
            }
            _ => {}
        }
    }

    pub fn on_group_denied(&mut self) {
        if let Some(group) = self.group.take() {
            tracing::warn!(
                "this user lacks the right Describe on the group {}. Everything works without it, \
                 since no group is joined, but librdkafka asks every second and the broker logs \
                 each refusal",
                plain(&group)
            );
        }
    }
}
