//! Logs what keeps a reader from its topics, once, however many topics it touches.

use super::event::Event;
use crate::{kafka::context::TopicErrorKind, support::text::plain};

#[derive(Default)]
pub(super) struct ErrorLog {
    /// The error about the brokers that was last logged.
    logged: Option<TopicErrorKind>,
}

impl ErrorLog {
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
}
