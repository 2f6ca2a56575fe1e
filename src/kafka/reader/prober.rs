//! Asks the broker about topics on a thread of its own, because each question can block for
//! seconds.

use std::sync::{Arc, Weak, mpsc};

use rdkafka::consumer::{BaseConsumer, Consumer};

use super::wakeups::Wakeups;
use crate::{
    kafka::{
        context::{Context, TopicError},
        sender::{REQUEST_TIMEOUT, Sender, Watermarks},
    },
    support::{error::Result, sync::spawn},
    topic::position::Position,
};

struct Question {
    topic: String,
    ticket: u64,
    wants_stable_end: bool,
}

pub(super) struct ProbeResult {
    pub topic: String,
    pub ticket: u64,
    pub outcome: Result<Watermarks, TopicError>,
    /// How far the consumer may read, which an open transaction keeps short of the end.
    pub stable_end: Option<Position>,
}

/// Its thread ends by itself after the question at hand, once this is dropped.
pub(super) struct Prober {
    questions: mpsc::Sender<Question>,
    answers: mpsc::Receiver<ProbeResult>,
    tickets: u64,
}

impl Prober {
    pub fn start(
        sender: Sender,
        consumer: Weak<BaseConsumer<Context>>,
        wakeups: Arc<Wakeups>,
    ) -> Result<Self> {
        let (questions, inbox) = mpsc::channel::<Question>();
        let (outbox, answers) = mpsc::channel();
        spawn("mdx-probe", move || {
            while let Ok(question) = inbox.recv() {
                let outcome = sender.watermarks(&question.topic);
                let stable_end = match &outcome {
                    Ok(watermarks) if question.wants_stable_end => {
                        stable_end(&consumer, &question.topic, watermarks)
                    }
                    _ => None,
                };
                let mut answered = vec![question];
                // With the broker away, the other topics need not each wait their turn to hear it.
                if outcome
                    .as_ref()
                    .is_err_and(|topic_error| topic_error.kind.is_about_the_brokers())
                {
                    answered.extend(inbox.try_iter());
                }
                for Question { topic, ticket, .. } in answered {
                    let answer = ProbeResult {
                        topic,
                        ticket,
                        outcome: outcome.clone(),
                        stable_end: stable_end.clone(),
                    };
                    if outbox.send(answer).is_err() {
                        return;
                    }
                }
                wakeups.wake(None);
            }
        })?;
        Ok(Self {
            questions,
            answers,
            tickets: 0,
        })
    }

    /// Returns the ticket that the answer will bear.
    pub fn ask(&mut self, topic: &str, wants_stable_end: bool) -> u64 {
        self.tickets += 1;
        // The thread outlives us.
        let _ = self.questions.send(Question {
            topic: topic.into(),
            ticket: self.tickets,
            wants_stable_end,
        });
        self.tickets
    }

    pub fn answer(&self) -> Option<ProbeResult> {
        self.answers.try_recv().ok()
    }
}

/// The broker answers each client at its own isolation level, so this asks through the consumer.
fn stable_end(
    consumer: &Weak<BaseConsumer<Context>>,
    topic: &str,
    watermarks: &Watermarks,
) -> Option<Position> {
    let consumer = consumer.upgrade()?;
    let mut end = Position::default();
    for &partition in watermarks.partitions.keys() {
        let (_, stable) = consumer
            .fetch_watermarks(topic, partition, REQUEST_TIMEOUT)
            .ok()?;
        end.0.insert(partition, stable);
    }
    Some(end)
}
