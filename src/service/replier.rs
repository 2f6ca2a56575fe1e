//! Answering `request-config`.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use super::{
    space::Space,
    store::{self, KEPT_DELETIONS, Store},
};
use crate::{
    clock,
    kafka::{SendError, Sender},
    text::clip,
    wire::{Coverage, Header, Reply, Standing},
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

    pub fn answer(&mut self, space: &Space, store: &Store, sender: &Sender) -> store::Result<()> {
        let tenancy = space.place.tenancy.as_ref();
        while sender.has_room()
            && let Some(reference) = self.requests.pop_front()
        {
            if tenancy.is_some_and(|tenancy| !tenancy.enabled) {
                sender.send(
                    &space.topic,
                    &Reply::refusal(&reference, "workspace is disabled").with_tenancy(tenancy),
                    drop,
                );
                continue;
            }
            let (limit, topic) = (self.deletion_limit.clone(), space.topic.clone());
            let Body { deletions, text, .. } = self.body(space, store)?;
            let (deletions, size) = (*deletions, text.len());
            let Standing { position, digest, .. } = space.standing();
            let reply = Reply::to_record(
                &reference,
                text.clone(),
                &Coverage { since: space.place.since.clone(), position, digest },
            );
            let reply = reply
                .with(Header::Timestamp, space.place.last_update_ms.map(clock::iso))
                .with_tenancy(tenancy);
            sender.send(&space.topic, &reply, move |result| {
                if matches!(result, Err(SendError::TooLarge)) {
                    limit.fetch_min(deletions / 8, Ordering::Relaxed);
                    let outlook = if deletions > 0 { "the next will list fewer deletions" } else { "replicas cannot bootstrap" };
                    tracing::error!("a reply of {size} bytes is too large for the broker, so {outlook}; raise max.message.bytes of {topic} and restart the service");
                }
            });
        }
        Ok(())
    }

    fn body(&mut self, space: &Space, store: &Store) -> store::Result<&Body> {
        let limit = self.deletion_limit.load(Ordering::Relaxed);
        if let Some(body) =
            self.last.take().filter(|it| it.revision == space.revision && it.deletions <= limit)
        {
            return Ok(self.last.insert(body));
        }
        let deleted = store.deleted(&space.name, limit)?;
        Ok(self.last.insert(Body {
            revision: space.revision,
            deletions: deleted.len(),
            text: Reply::body(&space.state, deleted),
        }))
    }
}
