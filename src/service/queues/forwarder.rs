//! Forwards queued events to Kafka topics, at least once and in order. It never blocks.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
    time::Duration,
};

use super::{
    model::Batch,
    store::{self, Store},
};
use crate::{
    kafka::{KafkaSettings, SendError, Sender},
    support::{clock::Now, text::to_json},
    wire::Outgoing,
};

const BATCH: usize = 500;
const LOOK: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(2);
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(10);
/// Not the config key, so that no replica could take a forwarded event for an update.
const KEY: &str = "mdx-config-event";

#[derive(Default)]
pub(super) struct Forwarder {
    /// Its own, so that a slow destination never holds up an update. Made at first need.
    sender: Option<Sender>,
    /// By workspace and subscription.
    forwardings: BTreeMap<(String, String), Forwarding>,
    next_look: Duration,
}

type DeliveryResult = Arc<OnceLock<Result<(), SendError>>>;

#[derive(Default)]
struct Forwarding {
    topic: String,
    /// Taken from the queue, and to be sent once that is committed.
    unsent: Option<Batch>,
    /// Each event's id, and its delivery result once known.
    sent: Vec<(u64, DeliveryResult)>,
    /// Set while the destination fails.
    retry_at: Option<Duration>,
}

impl Forwarder {
    /// Confirms what has arrived, takes what is next, and ends subscriptions whose time is up.
    pub fn advance(&mut self, store: &Store, now: Now) -> store::Result<()> {
        if now.steady < self.next_look {
            return Ok(());
        }
        self.next_look = now.steady + LOOK;
        store.remove_expired_subscriptions(now.wall_ms)?;
        let mut before = std::mem::take(&mut self.forwardings);
        for subscription in store.due_forwards()? {
            let key = (
                subscription.spec.workspace.unwrap_or_default(),
                subscription.spec.id,
            );
            let topic = subscription.spec.topic.unwrap_or_default();
            let mut forwarding = before
                .remove(&key)
                .filter(|forwarding| forwarding.topic == topic)
                .unwrap_or(Forwarding {
                    topic,
                    ..Forwarding::default()
                });
            if forwarding
                .sent
                .iter()
                .all(|(_, delivery)| delivery.get().is_some())
            {
                forwarding.confirm_delivered(store, &key, now)?;
                let is_due = forwarding.retry_at.is_none_or(|at| now.steady >= at);
                if is_due && self.sender.as_ref().is_none_or(Sender::has_room) {
                    forwarding.unsent = Some(store.take(&key.0, &key.1, BATCH, 0, now.wall_ms)?);
                }
            }
            self.forwardings.insert(key, forwarding);
        }
        Ok(())
    }

    pub fn send(&mut self, settings: &KafkaSettings) {
        for ((_, subscription), forwarding) in &mut self.forwardings {
            let Some(Batch {
                events, dropped, ..
            }) = forwarding.unsent.take()
            else {
                continue;
            };
            if self.sender.is_none() {
                self.sender = Sender::new(settings, DELIVERY_TIMEOUT).ok();
            }
            let Some(sender) = &self.sender else { return };
            for (index, event) in events.iter().enumerate() {
                let mut headers = vec![
                    ("mdx.event", event.name.clone()),
                    ("mdx.subscription", subscription.clone()),
                ];
                if index == 0 && dropped > 0 {
                    headers.push(("mdx.dropped", dropped.to_string()));
                }
                let delivery = Arc::new(OnceLock::new());
                forwarding.sent.push((event.id, delivery.clone()));
                let record = Outgoing {
                    partition: None,
                    key: KEY,
                    headers,
                    body: to_json(event),
                    time_ms: None,
                };
                sender.send(&forwarding.topic, &record, move |result| {
                    drop(delivery.set(result.map(drop)));
                });
            }
        }
    }
}

impl Forwarding {
    /// Confirms the events up to the first that must be sent again.
    fn confirm_delivered(
        &mut self,
        store: &Store,
        (workspace, id): &(String, String),
        now: Now,
    ) -> store::Result<()> {
        let mut through = None;
        let mut too_large = 0;
        for (event, delivery) in std::mem::take(&mut self.sent) {
            match delivery.get() {
                Some(Err(SendError::TooLarge)) => too_large += 1,
                Some(Err(cause)) => {
                    let is_first_failure = self.retry_at.is_none();
                    self.retry_at = Some(now.steady + RETRY);
                    if is_first_failure {
                        tracing::warn!(
                            "subscription {id} cannot forward to {}: {cause}; trying again",
                            self.topic
                        );
                    }
                    break;
                }
                _ => self.retry_at = None,
            }
            through = Some(event);
        }
        if let Some(through) = through {
            store.confirm(workspace, id, through)?;
            store.count_dropped(workspace, id, too_large)?;
        }
        Ok(())
    }
}
