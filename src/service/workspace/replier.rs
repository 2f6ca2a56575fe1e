//! Answering `request-config`.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
};

use super::{log::TopicLog, revisions::Revisions};
use crate::{
    kafka::SendError,
    service::{
        outbox::Outbox,
        store::{self, KEPT_DELETIONS, Store},
    },
    stamps::Cell,
    support::{
        clock::{self, Now},
        sync::lock,
        text::{clip, to_json},
    },
    wire::{Coverage, Header, Outgoing, ReaderState, Reply, ReplyStamps},
};

const MAX_WAITING: usize = 10_000;

pub(super) struct Replier {
    workspace: String,
    topic: String,
    /// Shared with the producer's thread, which hears when a reply is too large.
    queue: Arc<Mutex<Queue>>,
    /// A fleet that starts at once asks many times for the same.
    last: Option<Body>,
}

struct Queue {
    requests: VecDeque<String>,
    extras: Extras,
}

/// What a reply carries besides the config itself, and gives up when it proves too large.
#[derive(Clone, Copy)]
struct Extras {
    deletions: usize,
    has_stamps: bool,
}

struct Body {
    revision: u64,
    deletions: usize,
    text: String,
    stamps: ReplyStamps,
}

impl Default for Queue {
    fn default() -> Self {
        Self {
            requests: VecDeque::new(),
            extras: Extras {
                deletions: KEPT_DELETIONS,
                has_stamps: true,
            },
        }
    }
}

impl Queue {
    /// Queues the request again if a reply can be smaller than the one that was `sent`. Says what
    /// follows.
    fn on_too_large(&mut self, reference: String, sent: Extras) -> &'static str {
        let outlook = if sent.deletions > 0 {
            self.extras.deletions = self.extras.deletions.min(sent.deletions / 8);
            "the next will list fewer deletions"
        } else if sent.has_stamps {
            self.extras.has_stamps = false;
            "the next will have no stamps, and may leave a replica drifted"
        } else {
            return "replicas cannot bootstrap";
        };
        self.requests.push_back(reference);
        outlook
    }
}

impl Replier {
    pub fn new(workspace: &str, topic: &str) -> Self {
        Self {
            workspace: workspace.into(),
            topic: topic.into(),
            queue: Arc::default(),
            last: None,
        }
    }

    /// A replica that is not answered asks again.
    pub fn on_request(&mut self, reference: &str) {
        let requests = &mut lock(&self.queue).requests;
        if requests.len() < MAX_WAITING {
            requests.push_back(clip(reference, 1000).into());
        }
    }

    fn next_request(&self) -> Option<(String, Extras)> {
        let mut queue = lock(&self.queue);
        Some((queue.requests.pop_front()?, queue.extras))
    }

    /// Answers the requests that wait, as far as the producer has room.
    pub fn reply_to_requests(
        &mut self,
        revisions: &Revisions,
        log: &TopicLog,
        store: &Store,
        sender: &impl Outbox,
        now: Now,
    ) -> store::Result<()> {
        let tenancy = revisions.tenancy();
        while sender.has_room()
            && let Some((reference, extras)) = self.next_request()
        {
            if tenancy.is_some_and(|tenancy| !tenancy.enabled) {
                let refusal = Reply::refusal(&reference, "workspace is disabled");
                sender.post(&self.topic, &refusal.with_tenancy(tenancy));
                continue;
            }
            let body = self.body(revisions, store, extras.deletions)?;
            body.stamps.left = revisions.time_left_ms(now);
            body.stamps
                .surviving
                .clone_from(&log.generation().surviving);
            let ReaderState {
                position, digest, ..
            } = log.reader_state(revisions.state().digest);
            let coverage = Coverage {
                read_since: log.generation().read_since.clone(),
                position,
                digest,
            };
            let reply = Reply::to_record(&reference, body.text.clone(), &coverage)
                .with(
                    Header::Timestamp,
                    revisions.last_update_ms().map(clock::iso),
                )
                .with(
                    Header::Stamps,
                    extras.has_stamps.then(|| to_json(&body.stamps)),
                )
                .with_announcement(Some(&log.announcement()))
                .with_tenancy(tenancy);
            let sent = Extras {
                deletions: body.deletions,
                ..extras
            };
            self.send(sender, &reply, reference, sent);
        }
        Ok(())
    }

    fn send(&self, sender: &impl Outbox, reply: &Outgoing, reference: String, sent: Extras) {
        let queue = self.queue.clone();
        let topic = self.topic.clone();
        let header_bytes: usize = reply.headers.iter().map(|(_, value)| value.len()).sum();
        let size = reply.body.len() + header_bytes;
        // Any other failure hits the heartbeat too, and is logged for that.
        let on_failure = move |cause| {
            if cause == SendError::TooLarge {
                let outlook = lock(&queue).on_too_large(reference, sent);
                tracing::error!(
                    "a reply of {size} bytes is too large for the broker, so {outlook}; raise \
                     max.message.bytes of {topic} and restart the service"
                );
            }
        };
        sender.send(&self.topic, reply, Box::new(on_failure));
    }

    /// The body for the present revision, with at most `limit` deletions.
    fn body(
        &mut self,
        revisions: &Revisions,
        store: &Store,
        limit: usize,
    ) -> store::Result<&mut Body> {
        let revision = revisions.revision();
        if let Some(body) = self.last.take()
            && body.revision == revision
            && body.deletions <= limit
        {
            return Ok(self.last.insert(body));
        }
        let deleted = store.deleted(&self.workspace, limit)?;
        let ended = store.ended(&self.workspace, limit - deleted.len())?;
        let deletions = deleted.len() + ended.len();
        let stored = store.stamps(&self.workspace)?;
        let stamps_of = |sensor: Option<&str>, name: &str| {
            stored
                .get(&Cell::of_override(sensor, name))
                .copied()
                .unwrap_or_default()
        };
        let (text, stamps) = Reply::body(revisions.state(), deleted, ended, stamps_of);
        Ok(self.last.insert(Body {
            revision,
            deletions,
            text,
            stamps,
        }))
    }
}
