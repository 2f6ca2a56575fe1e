//! Posts queued events to webhooks, at least once and in order. Each attempt has a thread of its
//! own, so nothing waits for a receiver.

use std::{
    collections::BTreeMap,
    sync::Arc,
    thread::JoinHandle,
    time::{Duration, Instant},
};

use ureq::http::StatusCode;

use super::arrivals;
use crate::{
    service::{
        api_error::ApiResult,
        shared::Service,
        store::{Forwarded, Store, Webhook},
        webhooks::{Client, Message, PostError, Secret},
    },
    support::{clock, sync::spawn, text::plain, timers},
};

const BATCH: usize = 100;

pub(super) struct Poster {
    client: Client,
    /// The webhooks for which events wait.
    postings: BTreeMap<Webhook, Posting>,
}

type Attempt = JoinHandle<Result<(), PostError>>;

struct Posting {
    /// It stays the same until it has arrived, so that the receiver can tell a repeat by its id.
    message: Option<Arc<Message>>,
    attempt: Option<Attempt>,
    /// Halved each time that the receiver finds a batch too large.
    batch_limit: usize,
    /// In a row.
    failures: u32,
    next_attempt: Instant,
}

impl Poster {
    pub fn new() -> Self {
        Self {
            client: Client::new(),
            postings: BTreeMap::new(),
        }
    }

    /// Whether any receiver has yet to answer.
    pub fn is_busy(&self) -> bool {
        let mut postings = self.postings.values();
        postings.any(|posting| posting.attempt.is_some())
    }

    /// For when another instance may have taken over.
    pub fn reset(&mut self) {
        self.postings.clear();
    }

    /// Confirms what has arrived, and sends what is next.
    pub fn advance(&mut self, service: &Service) -> ApiResult<()> {
        self.confirm(service)?;
        let reader = service.reader()?;
        let waiting = reader.webhooks_with_events()?;
        let mut before = std::mem::take(&mut self.postings);
        for webhook in waiting {
            let posting = before.remove(&webhook).unwrap_or_else(Posting::new);
            self.postings.insert(webhook, posting);
        }
        for (webhook, posting) in &mut self.postings {
            if posting.attempt.is_some() || Instant::now() < posting.next_attempt {
                continue;
            }
            let Some(message) = posting.next_message(&reader, webhook)? else {
                continue;
            };
            match start(&self.client, service, webhook, message) {
                Ok(attempt) => posting.attempt = Some(attempt),
                Err(error) => posting.on_failure(service, webhook, &error),
            }
        }
        Ok(())
    }

    fn confirm(&mut self, service: &Service) -> ApiResult<()> {
        let mut arrivals = Vec::new();
        for (webhook, posting) in &mut self.postings {
            if let Some(forwarded) = posting.take_answer(service, webhook) {
                arrivals.push((&*webhook.workspace, &*webhook.id, forwarded));
            }
        }
        arrivals::confirm(service, &arrivals)
    }
}

fn start(
    client: &Client,
    service: &Service,
    webhook: &Webhook,
    message: Arc<Message>,
) -> Result<Attempt, PostError> {
    // The service may have been started with other prefixes since the subscription was made.
    let admitted = service.webhook_prefixes.admit(&webhook.url);
    let url = admitted.map_err(|error| PostError::new(error.message))?;
    let secret = Secret::parse(&webhook.secret).map_err(PostError::new)?;
    let client = client.clone();
    spawn("mdx-webhook", move || client.post(&url, &secret, &message)).map_err(PostError::new)
}

impl Posting {
    fn new() -> Self {
        Self {
            message: None,
            attempt: None,
            batch_limit: BATCH,
            failures: 0,
            next_attempt: Instant::now(),
        }
    }

    fn next_message(
        &mut self,
        reader: &Store,
        webhook: &Webhook,
    ) -> ApiResult<Option<Arc<Message>>> {
        if self.message.is_none() {
            let Webhook { workspace, id, .. } = webhook;
            let batch = reader.peek(workspace, id, self.batch_limit, clock::wall_ms())?;
            self.message = Message::of(id, batch).map(Arc::new);
        }
        Ok(self.message.clone())
    }

    /// If the attempt has ended: how far the queue is done with, unless it is to be made again.
    fn take_answer(&mut self, service: &Service, webhook: &Webhook) -> Option<Forwarded> {
        let attempt = self.attempt.take_if(|attempt| attempt.is_finished())?;
        let outcome = attempt
            .join()
            .unwrap_or_else(|_| Err(PostError::new("the attempt has panicked")));
        let message = self.message.take()?;
        let Webhook { workspace, id, .. } = webhook;
        let mut forwarded = Forwarded {
            through: message.last_event,
            refused: 0,
            drops_told: 0,
        };
        match outcome {
            Ok(()) => {
                service
                    .deliveries
                    .on_success(workspace, id, message.event_count);
                self.failures = 0;
                forwarded.drops_told = message.dropped;
            }
            Err(error) if error.status == Some(StatusCode::PAYLOAD_TOO_LARGE) => {
                service.deliveries.on_failure(workspace, id, &error.cause);
                if message.event_count > 1 {
                    self.batch_limit = message.event_count / 2;
                    return None;
                }
                tracing::warn!(
                    "{} has dropped event {}, as too large for its receiver",
                    name_of(webhook),
                    message.last_event
                );
                forwarded.refused = 1;
            }
            Err(error) => {
                self.message = Some(message);
                self.on_failure(service, webhook, &error);
                return None;
            }
        }
        Some(forwarded)
    }

    fn on_failure(&mut self, service: &Service, webhook: &Webhook, error: &PostError) {
        let is_news = service
            .deliveries
            .on_failure(&webhook.workspace, &webhook.id, &error.cause);
        if is_news {
            let cause = plain(&error.cause);
            tracing::warn!("{} cannot deliver: {cause}; trying again", name_of(webhook));
        }
        self.next_attempt = Instant::now() + pause(self.failures, error.retry_after);
        self.failures = self.failures.saturating_add(1);
    }
}

/// It doubles with each earlier failure. Up to a quarter is added at random.
fn pause(earlier_failures: u32, retry_after: Option<Duration>) -> Duration {
    let backed_off = timers::FIRST_WEBHOOK_PAUSE
        .get()
        .saturating_mul(2_u32.saturating_pow(earlier_failures));
    let pause = backed_off.max(retry_after.unwrap_or_default());
    pause
        .min(timers::LONGEST_WEBHOOK_PAUSE.get())
        .mul_f64(1.0 + fastrand::f64() / 4.0)
}

fn name_of(Webhook { workspace, id, .. }: &Webhook) -> String {
    if workspace.is_empty() {
        format!("webhook {id}")
    } else {
        format!("webhook {id} of workspace {workspace}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_doubles_follows_the_receiver_and_has_a_limit() {
        for (earlier_failures, retry_after, seconds) in [
            (0, None, 1.0),
            (3, None, 8.0),
            (3, Some(2), 8.0),
            (0, Some(30), 30.0),
            (u32::MAX, None, 300.0),
            (0, Some(u64::MAX), 300.0),
        ] {
            let pause = pause(earlier_failures, retry_after.map(Duration::from_secs));
            assert!((seconds..=seconds * 1.25).contains(&pause.as_secs_f64()));
        }
    }
}
