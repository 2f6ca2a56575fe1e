//! Turns that workspaces take fairly.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
};

use tokio::sync::{AcquireError, OwnedSemaphorePermit, Semaphore};

use crate::support::sync::lock;

/// So many at once, in the order of arrival. Only so many of one workspace are in that line, so
/// however many more it has waiting, they keep no other workspace waiting.
pub(super) struct Turns {
    in_service: Arc<Semaphore>,
    workspace_limit: usize,
    by_workspace: Mutex<HashMap<String, Weak<Semaphore>>>,
}

/// It ends when dropped.
pub(super) struct Turn {
    _permits: [Result<OwnedSemaphorePermit, AcquireError>; 2],
}

impl Turns {
    pub fn new(total_limit: usize, workspace_limit: usize) -> Self {
        Self {
            in_service: Arc::new(Semaphore::new(total_limit)),
            workspace_limit,
            by_workspace: Mutex::default(),
        }
    }

    pub async fn take(&self, workspace: &str) -> Turn {
        // Neither fails, since the semaphores are never closed.
        let in_workspace = self.of(workspace).acquire_owned().await;
        let in_service = self.in_service.clone().acquire_owned().await;
        Turn {
            _permits: [in_service, in_workspace],
        }
    }

    fn of(&self, workspace: &str) -> Arc<Semaphore> {
        let mut all = lock(&self.by_workspace);
        if let Some(known) = all.get(workspace).and_then(Weak::upgrade) {
            return known;
        }
        all.retain(|_, semaphore| semaphore.strong_count() > 0);
        let new = Arc::new(Semaphore::new(self.workspace_limit));
        all.insert(workspace.into(), Arc::downgrade(&new));
        new
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_workspace_with_many_waiting_has_only_one_ahead_of_another() {
        let turns = Turns::new(1, 1);
        let first = turns.take("a").now_or_never().unwrap();
        let [mut second, mut other] = ["a", "b"].map(|name| Box::pin(turns.take(name)));
        assert!(
            second.as_mut().now_or_never().is_none() && other.as_mut().now_or_never().is_none()
        );
        drop(first);
        assert!(second.as_mut().now_or_never().is_none());
        assert!(other.now_or_never().is_some() && second.now_or_never().is_some());
    }
}
