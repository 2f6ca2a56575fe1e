//! Answering `request-config`.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
};

use super::{
    outbox::Outbox,
    space::Space,
    store::{self, KEPT_DELETIONS, Store},
};
use crate::{
    clock::{self, Now},
    kafka::SendError,
    stamps::Cell,
    sync::lock,
    text::{clip, to_json},
    wire::{Coverage, Header, Reply, ReplyStamps, Standing},
};

const MAX_WAITING: usize = 10_000;

#[derive(Default)]
pub(super) struct Replier {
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
        Self { requests: VecDeque::new(), extras: Extras { deletions: KEPT_DELETIONS, has_stamps: true } }
    }
}

impl Queue {
    /// Queues the request again if a reply can be smaller than the one that was `sent`. Says what follows.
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
    /// A replica that is not answered asks again.
    pub fn take(&mut self, reference: &str) {
        let requests = &mut lock(&self.queue).requests;
        if requests.len() < MAX_WAITING {
            requests.push_back(clip(reference, 1000).into());
        }
    }

    pub fn is_idle(&self) -> bool {
        lock(&self.queue).requests.is_empty()
    }

    fn next_request(&self) -> Option<(String, Extras)> {
        let mut queue = lock(&self.queue);
        Some((queue.requests.pop_front()?, queue.extras))
    }

    pub fn answer(
        &mut self,
        space: &Space,
        store: &Store,
        sender: &impl Outbox,
        now: Now,
    ) -> store::Result<()> {
        let tenancy = space.place.tenancy.as_ref();
        while sender.has_room()
            && let Some((reference, extras)) = self.next_request()
        {
            if tenancy.is_some_and(|tenancy| !tenancy.enabled) {
                sender.post(
                    &space.topic,
                    &Reply::refusal(&reference, "workspace is disabled").with_tenancy(tenancy),
                );
                continue;
            }
            let queue = self.queue.clone();
            let topic = space.topic.clone();
            let Body { deletions, text, stamps, .. } = self.body(space, store, extras.deletions)?;
            let sent = Extras { deletions: *deletions, ..extras };
            stamps.left =
                space.timers.time_left(now).map(|(until, left)| (until, left.as_millis() as u64)).collect();
            stamps.surviving.clone_from(&space.log.generation().surviving);
            let Standing { position, digest, .. } = space.standing();
            let reply = Reply::to_record(
                &reference,
                text.clone(),
                &Coverage { since: space.place.since.clone(), position, digest },
            );
            let reply = reply
                .with(Header::Timestamp, space.place.last_update_ms.map(clock::iso))
                .with(Header::Stamps, sent.has_stamps.then(|| to_json(stamps)))
                .with_announcement(space.announcement().as_ref())
                .with_tenancy(tenancy);
            let size = reply.body.len() + reply.headers.iter().map(|(_, value)| value.len()).sum::<usize>();
            // Any other failure hits the heartbeat too, and is logged for that.
            sender.send(&space.topic, &reply, Box::new(move |cause| {
                if cause == SendError::TooLarge {
                    let outlook = lock(&queue).on_too_large(reference, sent);
                    tracing::error!("a reply of {size} bytes is too large for the broker, so {outlook}; raise max.message.bytes of {topic} and restart the service");
                }
            }));
        }
        Ok(())
    }

    fn body(&mut self, space: &Space, store: &Store, limit: usize) -> store::Result<&mut Body> {
        if let Some(body) =
            self.last.take().filter(|body| body.revision == space.revision && body.deletions <= limit)
        {
            return Ok(self.last.insert(body));
        }
        let deleted = store.deleted(&space.name, limit)?;
        let ended = store.ended(&space.name, limit - deleted.len())?;
        let deletions = deleted.len() + ended.len();
        let stored = store.stamps(&space.name)?;
        let stamps_of = |sensor: Option<&str>, name: &str| {
            stored.get(&Cell::of_override(sensor, name)).copied().unwrap_or_default()
        };
        let (text, stamps) = Reply::body(&space.state, deleted, ended, stamps_of);
        Ok(self.last.insert(Body { revision: space.revision, deletions, text, stamps }))
    }
}
