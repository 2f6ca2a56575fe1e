//! Sending this instance's heartbeats, and what their fate says of the state topic.

use std::{
    sync::{Arc, Mutex, Weak, mpsc},
    time::Duration,
};

use super::setback::Setback;
use crate::{
    kafka::{KafkaSettings, SendError, Sender, StateRecord, TopicErrorKind},
    service::state_topic::{FORMAT, Heartbeat, heartbeat_key},
    support::{
        clock::Now,
        error::Result,
        sync::{lock, spawn},
        text::to_json,
        timers,
    },
    topic::position::Offset,
};

const LAST_WORD: Duration = Duration::from_millis(300);
const TICK: Duration = Duration::from_millis(100);

type Delivery = Result<Offset, SendError>;

/// What is shared with the thread that keeps them going while the coordinator loads a large state.
struct Pulse {
    sender: Sender,
    topic: String,
    /// `None` while none are to be sent.
    heartbeat: Option<Heartbeat>,
    next: Duration,
    deliveries: mpsc::Sender<Delivery>,
}

impl Pulse {
    fn send_if_due(&mut self) {
        let now = Now::read().steady;
        let Some(heartbeat) = &self.heartbeat else {
            return;
        };
        if now >= self.next {
            self.next = now + timers::INSTANCE_HEARTBEAT.get();
            let heartbeat = Heartbeat {
                sent_us: now.as_micros().try_into().unwrap_or(u64::MAX),
                ..heartbeat.clone()
            };
            self.send(&heartbeat.member.id, Some(to_json(&heartbeat).as_bytes()));
        }
    }

    fn send(&self, id: &str, value: Option<&[u8]>) {
        let record = StateRecord {
            format: FORMAT,
            key: &heartbeat_key(id),
            value,
        };
        let deliveries = self.deliveries.clone();
        self.sender.send_state(&self.topic, &record, move |result| {
            let _ = deliveries.send(result);
        });
    }
}

/// Its thread ends by itself once this is dropped.
pub(super) struct Heartbeats {
    pulse: Arc<Mutex<Pulse>>,
    /// Its own, so that no large reply holds a heartbeat up.
    sender: Sender,
    topic: String,
    deliveries: mpsc::Receiver<Delivery>,
    /// That of the last one, unless one has failed since.
    last_offset: Option<i64>,
    delivered_at: Duration,
    /// Until one gets through. One that waits behind refused ones runs out of time, which says
    /// less.
    last_refusal: Option<SendError>,
}

impl Heartbeats {
    pub fn new(settings: &KafkaSettings, topic: &str) -> Result<Self> {
        let sender = Sender::new(settings, timers::HEARTBEAT_TIMEOUT.get())?;
        let (delivered, deliveries) = mpsc::channel();
        let pulse = Arc::new(Mutex::new(Pulse {
            sender: sender.clone(),
            topic: topic.into(),
            heartbeat: None,
            next: Duration::ZERO,
            deliveries: delivered,
        }));
        let kept = Arc::downgrade(&pulse);
        spawn("mdx-heartbeat", move || keep_going(&kept))?;
        Ok(Self {
            pulse,
            sender,
            topic: topic.into(),
            deliveries,
            last_offset: None,
            delivered_at: Duration::ZERO,
            last_refusal: None,
        })
    }

    /// What to say from now on. A change of role is said at once.
    pub fn say(&self, heartbeat: Heartbeat) {
        let mut pulse = lock(&self.pulse);
        if pulse
            .heartbeat
            .as_ref()
            .is_none_or(|last| last.leads != heartbeat.leads)
        {
            pulse.next = Duration::ZERO;
        }
        pulse.heartbeat = Some(heartbeat);
        pulse.send_if_due();
    }

    /// Forgets those that were sent so far.
    pub fn start_over(&mut self) {
        let (delivered, deliveries) = mpsc::channel();
        lock(&self.pulse).deliveries = delivered;
        self.deliveries = deliveries;
        self.last_offset = None;
        self.send_soon();
    }

    pub fn send_soon(&self) {
        lock(&self.pulse).next = Duration::ZERO;
    }

    pub fn is_getting_through(&self) -> bool {
        self.last_offset.is_some()
    }

    /// When one was last found to have been delivered.
    pub fn delivered_at(&self) -> Duration {
        self.delivered_at
    }

    pub fn send_tombstone(&self, id: &str) {
        lock(&self.pulse).send(id, None);
    }

    /// Says that this instance has stopped, so that nobody waits for its lease to end.
    pub fn leave(&self, id: &str) {
        lock(&self.pulse).heartbeat = None;
        if self.is_getting_through() {
            self.send_tombstone(id);
            self.sender.flush(LAST_WORD);
        }
    }

    /// Takes in the deliveries so far. It may block to learn why the last has failed.
    pub fn check(&mut self) -> Result<(), Setback> {
        let mut failure = None;
        for delivery in self.deliveries.try_iter() {
            let offset = delivery.as_ref().ok().map(|at| at.offset);
            if offset.is_some() {
                if offset < self.last_offset {
                    return Err(Setback::Lost);
                }
                self.delivered_at = Now::read().steady;
            }
            self.last_offset = offset;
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
            (_, SendError::Denied(_)) => Setback::WriteRefused(message),
            _ => Setback::Topic(message),
        })
    }
}

fn keep_going(pulse: &Weak<Mutex<Pulse>>) {
    while let Some(pulse) = pulse.upgrade() {
        lock(&pulse).send_if_due();
        drop(pulse);
        std::thread::sleep(TICK);
    }
}
