//! Waiting for a change, in async or in blocking code.

use std::time::{Duration, Instant};

use event_listener::Listener;

use super::{AppConfig, Filter, Snapshot};

/// Waits for changes that a filter selects. See [`AppConfig::updates`].
#[derive(Debug)]
pub struct Updates {
    config: AppConfig,
    filter: Filter,
    seen: Snapshot,
}

impl AppConfig {
    /// Follows the changes that `filter` selects, from now on. None is missed between two waits,
    /// though several may come as one.
    pub fn updates(&self, filter: Filter) -> Updates {
        filter.check(&self.state());
        Updates {
            config: self.clone(),
            filter,
            seen: Snapshot::of(self.state()),
        }
    }
}

impl Updates {
    /// The config after the next change. It works on any runtime, and is safe to cancel.
    pub async fn changed(&mut self) -> Snapshot {
        loop {
            let applied = self.config.0.applied.listen();
            match self.look() {
                Some(now) => return now,
                None => applied.await,
            }
        }
    }

    /// As [`changed`](Self::changed), but blocks the thread. `None` if `timeout` passes first.
    pub fn wait(&mut self, timeout: Duration) -> Option<Snapshot> {
        let deadline = Instant::now().checked_add(timeout);
        loop {
            let applied = self.config.0.applied.listen();
            match (self.look(), deadline) {
                (Some(now), _) => return Some(now),
                (None, Some(deadline)) => applied.wait_deadline(deadline)?,
                (None, None) => applied.wait(),
            }
        }
    }

    fn look(&mut self) -> Option<Snapshot> {
        let before = std::mem::replace(&mut self.seen, Snapshot::of(self.config.state()));
        if !self.filter.sees_a_change(before.state(), self.seen.state()) {
            return None;
        }
        self.config.0.reads.note(self.seen.version());
        Some(self.seen.clone())
    }
}
