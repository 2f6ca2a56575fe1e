//! Where the service's own records go.

use crate::{
    kafka::{SendError, Sender},
    topic::term::Term,
    wire::Outgoing,
};

/// The topic, as far as one who only sends to it is concerned. The simulation has one without
/// Kafka.
pub(super) trait Outbox {
    fn has_room(&self) -> bool;

    /// The same, with this term on every record.
    fn in_term(&self, term: Option<Term>) -> Self;

    /// The one that goes on every record.
    fn term(&self) -> Option<&Term>;

    /// Why the records that are [posted](Self::post) to a topic do not get there.
    fn problem(&self, _topic: &str) -> Option<String> {
        None
    }

    /// Sends a record that nobody waits for.
    fn post(&self, topic: &str, record: &Outgoing);

    fn send(
        &self,
        topic: &str,
        record: &Outgoing,
        on_failure: Box<dyn FnOnce(SendError) + Send + Sync>,
    );
}

impl Outbox for Sender {
    fn has_room(&self) -> bool {
        Sender::has_room(self)
    }

    fn in_term(&self, term: Option<Term>) -> Self {
        Sender::in_term(self, term)
    }

    fn term(&self) -> Option<&Term> {
        Sender::term(self)
    }

    fn problem(&self, topic: &str) -> Option<String> {
        Sender::problem(self, topic)
    }

    fn post(&self, topic: &str, record: &Outgoing) {
        Sender::post(self, topic, record);
    }

    fn send(
        &self,
        topic: &str,
        record: &Outgoing,
        on_failure: Box<dyn FnOnce(SendError) + Send + Sync>,
    ) {
        Sender::send(self, topic, record, |result| {
            if let Err(cause) = result {
                on_failure(cause);
            }
        });
    }
}
