//! Forwards queued events to Kafka topics, at least once and in order. It never waits for one.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use super::arrivals;
use crate::{
    kafka::{self, KafkaSettings, SendError, Sender},
    service::{
        api_error::ApiResult,
        deliveries::Deliveries,
        model::Batch,
        shared::Service,
        store::{Forwarded, ForwardedQueue},
    },
    support::{
        clock,
        error::Result,
        text::{plain, to_json},
        timers,
    },
    wire::Outgoing,
};

const BATCH: usize = 500;
/// How many queues one call confirms, and how many it sends for.
const QUEUES_AT_ONCE: usize = 16;
const RETRY: Duration = Duration::from_secs(2);
/// Not the config key, so that no replica could take a forwarded event for an update.
const KEY: &str = "mdx-config-event";

#[derive(Default)]
pub(super) struct Forwarder {
    /// Its own, so that a slow destination never holds up an update. Made at first need.
    senders: BTreeMap<Batching, Sender>,
    /// Those that have waited longest come first.
    forwardings: Vec<Forwarding>,
}

/// A broker refuses a whole batch as too large, and does not say whether any one record is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Batching {
    Together,
    Singly,
}

type DeliveryResult = Arc<OnceLock<Result<(), SendError>>>;

struct Forwarding {
    queue: ForwardedQueue,
    batching: Batching,
    /// Each event's id, and its delivery result once known.
    sent: Vec<(u64, DeliveryResult)>,
    /// What the first of them says has been dropped.
    drops_told: u64,
    last_sent_at: Option<Instant>,
    /// Set while the destination fails.
    retry_at: Option<Instant>,
}

impl Forwarder {
    /// Whether any event has yet to arrive.
    pub fn is_busy(&self) -> bool {
        self.forwardings
            .iter()
            .any(|forwarding| forwarding.queue.depth > 0)
    }

    /// For when another instance may have taken over.
    pub fn reset(&mut self) {
        self.forwardings.clear();
        if !self.senders.is_empty() {
            kafka::close_later(std::mem::take(&mut self.senders));
        }
    }

    /// Confirms what has arrived, and sends what is next.
    pub fn advance(&mut self, service: &Service) -> ApiResult<()> {
        self.confirm(service)?;
        let reader = service.reader()?;
        self.follow(reader.forwarded_queues()?);
        let due = self
            .forwardings
            .iter_mut()
            .filter(|forwarding| forwarding.is_due());
        for forwarding in due.take(QUEUES_AT_ONCE) {
            let sender = match self.senders.get(&forwarding.batching) {
                Some(sender) => sender.clone(),
                None => connect(&service.settings.kafka, forwarding.batching)?,
            };
            if sender.has_room() {
                let ForwardedQueue { workspace, id, .. } = &forwarding.queue;
                let batch = reader.peek(workspace, id, BATCH, clock::wall_ms())?;
                forwarding.send(&sender, &batch);
            }
            self.senders.insert(forwarding.batching, sender);
        }
        Ok(())
    }

    fn confirm(&mut self, service: &Service) -> ApiResult<()> {
        let answered = self
            .forwardings
            .iter_mut()
            .filter(|forwarding| forwarding.is_answered());
        let arrivals: Vec<_> = answered
            .filter_map(|forwarding| {
                forwarding.count_results(&service.deliveries);
                let forwarded = forwarding.take_results()?;
                let ForwardedQueue { workspace, id, .. } = &forwarding.queue;
                Some((&**workspace, &**id, forwarded))
            })
            .take(QUEUES_AT_ONCE)
            .collect();
        arrivals::confirm(service, &arrivals)
    }

    /// Makes the forwardings those of these queues.
    fn follow(&mut self, queues: Vec<ForwardedQueue>) {
        let key =
            |queue: &ForwardedQueue| [&queue.workspace, &queue.id, &queue.topic].map(String::clone);
        let mut before: BTreeMap<_, _> = self
            .forwardings
            .drain(..)
            .map(|forwarding| (key(&forwarding.queue), forwarding))
            .collect();
        for queue in queues {
            self.forwardings.push(match before.remove(&key(&queue)) {
                Some(known) => Forwarding { queue, ..known },
                None => Forwarding::new(queue),
            });
        }
        self.forwardings
            .sort_by_key(|forwarding| forwarding.last_sent_at);
    }
}

fn connect(settings: &KafkaSettings, batching: Batching) -> Result<Sender> {
    // Nothing is known of who reads the destination.
    let settings = settings.clone().unless_given("compression.codec", "none");
    let settings = match batching {
        Batching::Together => settings,
        Batching::Singly => settings.set("batch.num.messages", "1"),
    };
    Sender::new(&settings, timers::FORWARD_TIMEOUT.get())
}

impl Forwarding {
    fn new(queue: ForwardedQueue) -> Self {
        Self {
            queue,
            batching: Batching::Together,
            sent: Vec::new(),
            drops_told: 0,
            last_sent_at: None,
            retry_at: None,
        }
    }

    fn is_due(&self) -> bool {
        self.queue.depth > 0
            && self.sent.is_empty()
            && self.retry_at.is_none_or(|at| Instant::now() >= at)
    }

    fn is_answered(&self) -> bool {
        self.sent
            .iter()
            .all(|(_, delivery)| delivery.get().is_some())
    }

    fn send(&mut self, sender: &Sender, batch: &Batch) {
        self.last_sent_at = Some(Instant::now());
        self.drops_told = batch.dropped;
        for (index, event) in batch.events.iter().enumerate() {
            let mut headers = vec![
                ("mdx.event", event.name.clone()),
                ("mdx.subscription", self.queue.id.clone()),
            ];
            if index == 0 && batch.dropped > 0 {
                headers.push(("mdx.dropped", batch.dropped.to_string()));
            }
            let delivery = Arc::new(OnceLock::new());
            self.sent.push((event.id, delivery.clone()));
            let record = Outgoing {
                partition: None,
                is_for_fleet_topic: false,
                key: KEY,
                headers,
                body: to_json(event),
                time_ms: None,
            };
            sender.send(&self.queue.topic, &record, move |result| {
                drop(delivery.set(result.map(drop)));
            });
        }
    }

    /// What came after a failure is sent again, and is counted then.
    fn count_results(&self, deliveries: &Deliveries) {
        let ForwardedQueue { workspace, id, .. } = &self.queue;
        for result in self.sent.iter().filter_map(|(_, delivery)| delivery.get()) {
            let Err(cause) = result else {
                deliveries.on_success(workspace, id, 1);
                continue;
            };
            deliveries.on_failure(workspace, id, &cause.to_string());
            let is_dropped = *cause == SendError::TooLarge && self.batching == Batching::Singly;
            if !is_dropped {
                return;
            }
        }
    }

    /// How far the events have come, up to the first that must be sent again.
    fn take_results(&mut self) -> Option<Forwarded> {
        let sent = std::mem::take(&mut self.sent);
        let ForwardedQueue { id, topic, .. } = &self.queue;
        let mut through = None;
        let mut too_large = Vec::new();
        for (event, delivery) in &sent {
            match delivery.get()? {
                Ok(()) => self.retry_at = None,
                Err(SendError::TooLarge) if self.batching == Batching::Singly => {
                    too_large.push(*event);
                }
                Err(SendError::TooLarge) => {
                    tracing::info!(
                        "{topic} has refused a batch as too large, so subscription {id} sends its \
                         events one by one"
                    );
                    self.batching = Batching::Singly;
                    break;
                }
                Err(cause) => {
                    if self.retry_at.replace(Instant::now() + RETRY).is_none() {
                        tracing::warn!(
                            "subscription {id} cannot forward to {topic}: {}; trying again",
                            plain(&cause.to_string())
                        );
                    }
                    break;
                }
            }
            through = Some(*event);
        }
        if let Some(first) = too_large.first() {
            tracing::warn!(
                "subscription {id} has dropped {} of its events, from event {first} on, as too \
                 large for {topic}; raise that topic's max.message.bytes",
                too_large.len()
            );
        }
        let has_first_arrived = sent.first()?.1.get() == Some(&Ok(()));
        Some(Forwarded {
            through: through?,
            refused: too_large.len(),
            drops_told: if has_first_arrived {
                self.drops_told
            } else {
                0
            },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is confirmed, and how many are dropped, once events from 1 on have had these results.
    fn answer(
        forwarding: &mut Forwarding,
        results: &[Result<(), SendError>],
    ) -> Option<(u64, usize)> {
        let results = results.iter().map(|result| Arc::new(result.clone().into()));
        forwarding.sent = (1..).zip(results).collect();
        forwarding
            .take_results()
            .map(|forwarded| (forwarded.through, forwarded.refused))
    }

    #[test]
    fn only_an_event_that_is_refused_on_its_own_is_dropped() {
        let mut forwarding = Forwarding::new(ForwardedQueue {
            workspace: String::new(),
            id: "out".into(),
            topic: "feed".into(),
            depth: 3,
        });
        let results = [Ok(()), Err(SendError::TooLarge), Ok(())];
        assert_eq!(answer(&mut forwarding, &results), Some((1, 0)));
        assert!(forwarding.batching == Batching::Singly && forwarding.is_due());
        assert_eq!(answer(&mut forwarding, &results), Some((3, 1)));
        assert_eq!(
            answer(
                &mut forwarding,
                &[Err(SendError::Refused("no".into())), Ok(())]
            ),
            None
        );
    }
}
