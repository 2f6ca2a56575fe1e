//! The replies of upstream's API that imports wait for.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use crate::{support::sync::lock, wire::Message};

/// By the request's id: the body of the reply, once it has come.
#[derive(Clone, Default)]
pub(in crate::service) struct ApiReplies(Arc<Mutex<BTreeMap<String, Option<Vec<u8>>>>>);

/// One request's place among them, until it is dropped.
pub(in crate::service) struct AwaitedReply {
    replies: ApiReplies,
    reference: String,
}

impl ApiReplies {
    pub fn expect(&self, reference: &str) -> AwaitedReply {
        lock(&self.0).insert(reference.into(), None);
        AwaitedReply {
            replies: self.clone(),
            reference: reference.into(),
        }
    }

    pub(super) fn on_reply(&self, reply: &Message) {
        if reply.is_from_api()
            && let Some(body) = lock(&self.0).get_mut(reply.reference)
        {
            *body = Some(reply.body.unwrap_or_default().into());
        }
    }
}

impl AwaitedReply {
    pub fn has_come(&self) -> bool {
        let replies = lock(&self.replies.0);
        replies.get(&self.reference).is_some_and(Option::is_some)
    }

    pub fn take(&self) -> Option<Vec<u8>> {
        lock(&self.replies.0).get_mut(&self.reference)?.take()
    }
}

impl Drop for AwaitedReply {
    fn drop(&mut self) {
        lock(&self.replies.0).remove(&self.reference);
    }
}
