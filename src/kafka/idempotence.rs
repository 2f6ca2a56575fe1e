//! Getting idempotence back. A broker that gives out no producer id may merely be starting.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::producer::{Client, Producer};
use crate::support::timers;

/// In this time librdkafka has asked for an id several times.
const TRIAL: Duration = Duration::from_secs(3);

/// Tries an idempotent client beside the one in use, so that a refusal delays no record.
pub(super) struct Comeback {
    pause: Duration,
    due: Instant,
    candidate: Option<Arc<Client>>,
}

impl Comeback {
    pub fn new() -> Self {
        let pause = timers::IDEMPOTENCE_RETRY.get();
        Self {
            pause,
            due: Instant::now() + pause,
            candidate: None,
        }
    }

    pub fn turn(&mut self, producer: &Producer) {
        if let Some(candidate) = &self.candidate {
            candidate.poll(Duration::from_millis(1));
        }
        if Instant::now() < self.due {
            return;
        }
        match &self.candidate {
            None => {
                self.candidate = producer.connect_idempotent();
                self.due = Instant::now() + TRIAL;
            }
            Some(candidate) if Producer::was_refused_an_id(candidate) => {
                self.candidate = None;
                self.pause *= 2;
                self.due = Instant::now() + self.pause;
            }
            Some(candidate) => {
                if producer.adopt_if_idle(candidate) {
                    tracing::info!("the Kafka producer is idempotent again");
                }
            }
        }
    }
}
