//! Answering `request-config`.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
};

use super::{
    log::TopicLog,
    reply_extras::{Extras, ReplyRoom, Room, SentReply},
    revisions::Revisions,
    send_order::SendOrder,
    shared_replies::SharedReplies,
    upstream_requests::UpstreamRequests,
};
use crate::{
    kafka::SendError,
    service::{
        outbox::Outbox,
        store::{self, Store},
    },
    stamps::Cell,
    support::{
        clock::{self, Now},
        sync::lock,
        text::{clip, to_json},
    },
    wire::{
        Coverage, Header, Message, Outgoing, ReaderState, Record, Reply, ReplyStamps,
        SHARED_REFERENCE,
    },
};

const MAX_WAITING: usize = 10_000;
const REFERENCE_CHARS: usize = 1_000;

pub(super) struct Replier {
    workspace: String,
    topic: String,
    /// Shared with the producer's thread, which hears when a reply is too large.
    queue: Arc<Mutex<Queue>>,
    upstream: UpstreamRequests,
    shared: SharedReplies,
    pub order: SendOrder,
    /// A fleet that starts at once asks many times for the same.
    last: Option<Body>,
}

#[derive(Default)]
struct Queue {
    requests: VecDeque<String>,
    room: ReplyRoom,
}

struct Body {
    revision: u64,
    /// How many deletions it has, and how many it was allowed.
    deletions: usize,
    deletion_limit: usize,
    text: String,
    stamps: ReplyStamps,
}

impl Replier {
    pub fn new(workspace: &str, topic: &str) -> Self {
        Self {
            workspace: workspace.into(),
            topic: topic.into(),
            queue: Arc::default(),
            upstream: UpstreamRequests::default(),
            shared: SharedReplies::default(),
            order: SendOrder::default(),
            last: None,
        }
    }

    pub fn on_request(&mut self, request: &Message, is_awaited: bool, now: Now) {
        let reference = clip(request.reference, REFERENCE_CHARS);
        if request.is_anonymous() {
            if is_awaited {
                self.upstream.start(&reference, now.steady);
            }
            return;
        }
        self.upstream.note_as_ours(&reference);
        // One of ours that is not answered asks again.
        let requests = &mut lock(&self.queue).requests;
        if is_awaited && requests.len() < MAX_WAITING {
            requests.push_back(reference.into());
        }
    }

    /// For one from the fleet topic.
    pub fn on_shared_request(&mut self, request: &Message, now: Now) {
        self.shared
            .on_request(&request.sender_position().position, now.steady);
    }

    /// Whether a reply with this id is for our own replicas.
    fn is_ours(&self, reference: &str) -> bool {
        reference == SHARED_REFERENCE || self.upstream.is_ours(reference)
    }

    /// Sees that the last reply which one of upstream's replicas reads is ours, and is current.
    pub fn on_reply(&mut self, record: &Record, reply: &Message, log: &TopicLog, now: Now) {
        let reference = clip(reply.reference, REFERENCE_CHARS);
        if self.is_ours(&reference) {
            return;
        }
        if reply.is_from_api() {
            self.order.follow(record.time_ms, now);
            self.upstream.start(&reference, now.steady);
        } else if let Some(coverage) = reply.json_header::<Coverage>(Header::Coverage)
            && !coverage.position.covers(log.after_last_update())
        {
            self.upstream.retry(&reference, now.steady);
        }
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
        if sender.has_room() && self.shared.take_due(log.position(), now.steady) {
            let requests = &mut lock(&self.queue).requests;
            requests.push_front(SHARED_REFERENCE.into());
        }
        while sender.has_room()
            && let Some(reference) = self.next_request()
        {
            // It is back, because its reply was too large.
            if !self.is_ours(&reference) {
                self.upstream.retry(&reference, now.steady);
                continue;
            }
            let (reply, sent) = self.reply(&reference, revisions, log, store, now)?;
            if reference == SHARED_REFERENCE {
                self.shared.on_sent(reply.body.len());
            }
            self.send(sender, &reply, reference, sent);
        }
        while sender.has_room()
            && self.upstream.is_due(now.steady)
            && let Some(time_ms) = self.order.date_reply(now)
        {
            let reference = self.upstream.take().unwrap_or_default();
            let (mut reply, sent) = self.reply(&reference, revisions, log, store, now)?;
            reply.time_ms = Some(time_ms);
            self.send(sender, &reply, reference, sent);
        }
        Ok(())
    }

    fn next_request(&self) -> Option<String> {
        lock(&self.queue).requests.pop_front()
    }

    /// The record, and what it is made of unless it is a refusal.
    fn reply(
        &mut self,
        reference: &str,
        revisions: &Revisions,
        log: &TopicLog,
        store: &Store,
        now: Now,
    ) -> store::Result<(Outgoing, Option<SentReply>)> {
        let refusal = |cause: &str| {
            Reply::refusal(reference, cause).with_announcement(Some(&log.announcement()))
        };
        let tenancy = revisions.tenancy();
        if tenancy.is_some_and(|tenancy| !tenancy.enabled) {
            return Ok((refusal("workspace is disabled").with_tenancy(tenancy), None));
        }
        let room = lock(&self.queue).room.at(revisions.revision(), now.steady);
        let extras = match room {
            Room::For(extras) => extras,
            Room::None(bytes) => {
                let cause = format!(
                    "the config ({bytes} bytes before compression) is too large for the broker; \
                     raise max.message.bytes of the topic {}",
                    self.topic
                );
                return Ok((refusal(&cause), None));
            }
        };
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
        let reply = Reply::to_record(reference, body.text.clone(), &coverage)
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
        let header_bytes: usize = reply.headers.iter().map(|(_, value)| value.len()).sum();
        let sent = SentReply {
            extras: Extras {
                deletions: body.deletions,
                ..extras
            },
            revision: body.revision,
            bytes: reply.body.len() + header_bytes,
        };
        Ok((reply, Some(sent)))
    }

    /// A reply that proves too large goes back into the queue, for a smaller one or a refusal.
    fn send(
        &self,
        sender: &impl Outbox,
        reply: &Outgoing,
        reference: String,
        sent: Option<SentReply>,
    ) {
        let queue = self.queue.clone();
        let topic = self.topic.clone();
        let on_failure = move |cause| {
            // Any other failure hits the heartbeat too, and is logged for that.
            let (SendError::TooLarge, Some(sent)) = (cause, sent) else {
                return;
            };
            let mut queue = lock(&queue);
            queue.requests.push_back(reference);
            if let Some(outlook) = queue.room.on_too_large(sent) {
                tracing::error!(
                    "a reply of {} bytes before compression is too large for the broker, so \
                     {outlook}; raise max.message.bytes of the topic {topic}",
                    sent.bytes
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
            && (body.deletions..=body.deletion_limit).contains(&limit)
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
            deletion_limit: limit,
            text,
            stamps,
        }))
    }
}
