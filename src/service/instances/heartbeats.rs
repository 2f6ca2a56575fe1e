//! Sending this instance's heartbeats, and what their fate says of the state topic.

use std::{sync::mpsc, time::Duration};

use super::{HEARTBEAT, setback::Setback};
use crate::{
    kafka::{KafkaSettings, SendError, Sender, StateRecord, TopicErrorKind},
    service::state_topic::{FORMAT, Heartbeat, heartbeat_key},
    support::{clock::Now, error::Result, text::to_json},
    topic::position::Offset,
};

/// Longer than the producer's retries, which end with the broker's own reason.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(5);
const LAST_WORD: Duration = Duration::from_millis(300);

type Delivery = Result<Offset, SendError>;

pub(super) struct Heartbeats {
    /// Its own, so that no large reply holds a heartbeat up.
    sender: Sender,
    topic: String,
    next: Duration,
    deliveries: (mpsc::Sender<Delivery>, mpsc::Receiver<Delivery>),
    /// That of the last one, unless one has failed since.
    last_offset: Option<i64>,
    delivered_at: Duration,
    /// Until one gets through. One that waits behind refused ones runs out of time, which says less.
    last_refusal: Option<SendError>,
}

impl Heartbeats {
    pub fn new(settings: &KafkaSettings, topic: &str) -> Result<Self> {
        Ok(Self {
            sender: Sender::new(settings, DELIVERY_TIMEOUT)?,
            topic: topic.into(),
            next: Duration::ZERO,
            deliveries: mpsc::channel(),
            last_offset: None,
            delivered_at: Duration::ZERO,
            last_refusal: None,
        })
    }

    /// Forgets those that were sent so far.
    pub fn start_over(&mut self) {
        self.deliveries = mpsc::channel();
        self.last_offset = None;
        self.send_soon();
    }

    pub fn send_soon(&mut self) {
        self.next = Duration::ZERO;
    }

    pub fn is_due(&self) -> bool {
        Now::read().steady >= self.next
    }

    pub fn is_getting_through(&self) -> bool {
        self.last_offset.is_some()
    }

    /// When one was last found to have been delivered.
    pub fn delivered_at(&self) -> Duration {
        self.delivered_at
    }

    pub fn send(&mut self, mut heartbeat: Heartbeat) {
        let now = Now::read().steady;
        self.next = now + HEARTBEAT;
        heartbeat.sent_us = now.as_micros().try_into().unwrap_or(u64::MAX);
        self.send_value(&heartbeat.member.id, Some(to_json(&heartbeat).as_bytes()));
    }

    pub fn send_tombstone(&self, id: &str) {
        self.send_value(id, None);
    }

    fn send_value(&self, id: &str, value: Option<&[u8]>) {
        let record = StateRecord {
            format: FORMAT,
            key: &heartbeat_key(id),
            value,
        };
        let deliveries = self.deliveries.0.clone();
        self.sender.send_state(&self.topic, &record, move |result| {
            let _ = deliveries.send(result);
        });
    }

    /// Says that this instance has stopped, so that nobody waits for its lease to end.
    pub fn leave(&self, id: &str) {
        if self.is_getting_through() {
            self.send_tombstone(id);
            self.sender.flush(LAST_WORD);
        }
    }

    /// Takes in the deliveries so far. It may block to learn why the last has failed.
    pub fn check(&mut self) -> Result<(), Setback> {
        let mut failure = None;
        for delivery in self.deliveries.1.try_iter() {
            let offset = delivery.as_ref().ok().map(|at| at.offset);
            if offset.is_some() && offset < self.last_offset {
                return Err(Setback::Lost);
            }
            self.last_offset = offset;
            if offset.is_some() {
                self.delivered_at = Now::read().steady;
            }
            failure = delivery.err();
            if !matches!(failure, Some(SendError::Unconfirmed(_))) {
                self.last_refusal.clone_from(&failure);
            }
        }
        let Some(cause) = failure else { return Ok(()) };
        let reason = self.last_refusal.as_ref().unwrap_or(&cause);
        let message = format!("cannot write to the topic {}: {reason}", self.topic);
        Err(match (self.sender.watermarks(&self.topic), cause) {
            (Err(error), _) if error.kind == TopicErrorKind::NoTopic => Setback::Lost,
            (Err(error), _) if error.kind != TopicErrorKind::Refused => {
                Setback::Topic(error.message)
            }
            (_, SendError::Unconfirmed(_)) => Setback::Topic(message),
            (_, SendError::Refused(_) | SendError::TooLarge) => Setback::Refused(message),
        })
    }
}
