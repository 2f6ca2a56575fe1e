//! Answering `request-config`.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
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
    text::{clip, to_json},
    wire::{Coverage, Header, Reply, ReplyStamps, Standing},
};

const MAX_WAITING: usize = 10_000;

pub(super) struct Replier {
    requests: VecDeque<String>,
    /// A fleet that starts at once asks many times for the same.
    last: Option<Body>,
    /// Lowered when a reply proves too large: old deletions matter less than the config itself.
    deletion_limit: Arc<AtomicUsize>,
}

struct Body {
    revision: u64,
    deletions: usize,
    text: String,
    stamps: ReplyStamps,
}

impl Default for Replier {
    fn default() -> Self {
        Self { requests: VecDeque::new(), last: None, deletion_limit: Arc::new(KEPT_DELETIONS.into()) }
    }
}

impl Replier {
    /// A replica that is not answered asks again.
    pub fn take(&mut self, reference: &str) {
        if self.requests.len() < MAX_WAITING {
            self.requests.push_back(clip(reference, 1000).into());
        }
    }

    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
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
            && let Some(reference) = self.requests.pop_front()
        {
            if tenancy.is_some_and(|tenancy| !tenancy.enabled) {
                sender.post(
                    &space.topic,
                    &Reply::refusal(&reference, "workspace is disabled").with_tenancy(tenancy),
                );
                continue;
            }
            let (limit, topic) = (self.deletion_limit.clone(), space.topic.clone());
            let Body { deletions, text, stamps, .. } = self.body(space, store)?;
            let (deletions, size) = (*deletions, text.len());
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
                .with(Header::Stamps, Some(to_json(stamps)))
                .with_announcement(space.announcement().as_ref())
                .with_tenancy(tenancy);
            // Any other failure hits the heartbeat too, and is logged for that.
            sender.send(&space.topic, &reply, Box::new(move |cause| {
                if cause == SendError::TooLarge {
                    limit.fetch_min(deletions / 8, Ordering::Relaxed);
                    let outlook = if deletions > 0 { "the next will list fewer deletions" } else { "replicas cannot bootstrap" };
                    tracing::error!("a reply of {size} bytes is too large for the broker, so {outlook}; raise max.message.bytes of {topic} and restart the service");
                }
            }));
        }
        Ok(())
    }

    fn body(&mut self, space: &Space, store: &Store) -> store::Result<&mut Body> {
        let limit = self.deletion_limit.load(Ordering::Relaxed);
        if let Some(body) =
            self.last.take().filter(|it| it.revision == space.revision && it.deletions <= limit)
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
