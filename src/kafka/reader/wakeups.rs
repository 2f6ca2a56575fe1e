//! Lets one thread wait for the queues of many topics.

use std::{
    collections::BTreeSet,
    sync::{Condvar, Mutex, PoisonError},
    time::Duration,
};

use crate::support::sync::lock;

#[derive(Default)]
pub(super) struct Wakeups {
    pending: Mutex<Pending>,
    woken: Condvar,
}

#[derive(Default)]
struct Pending {
    is_woken: bool,
    topics: BTreeSet<String>,
}

impl Wakeups {
    /// Ends the wait. `topic` is the one whose queue has something, if that is the reason.
    pub fn wake(&self, topic: Option<&str>) {
        let mut pending = lock(&self.pending);
        pending.is_woken = true;
        pending.topics.extend(topic.map(Into::into));
        drop(pending);
        self.woken.notify_one();
    }

    /// Waits to be woken, and gives the topics whose queues have something.
    pub fn wait(&self, timeout: Duration) -> BTreeSet<String> {
        let waited = self
            .woken
            .wait_timeout_while(lock(&self.pending), timeout, |pending| !pending.is_woken);
        let (mut pending, _) = waited.unwrap_or_else(PoisonError::into_inner);
        std::mem::take(&mut *pending).topics
    }
}
