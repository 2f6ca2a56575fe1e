//! What the thread that reads the topics shares with the threads that answer requests.

use std::{
    sync::{
        Condvar, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicI64},
    },
    time::{Duration, Instant},
};

use super::{ServiceSettings, api_error::ApiResult, repository::Repository};
use crate::{kafka::Sender, support::sync::lock};

pub(super) struct Service {
    pub settings: ServiceSettings,
    pub sender: Sender,
    pub stop: AtomicBool,
    /// Told after each commit that wrote something.
    pub committed: event_listener::Event,
    pub last_sent_ms: AtomicI64,
    /// Workspaces are created, changed and deleted one at a time.
    pub lifecycle_lock: Mutex<()>,
    repository: Mutex<Repository>,
    advanced: Condvar,
}

impl Service {
    pub fn new(settings: ServiceSettings, sender: Sender, repository: Repository) -> Self {
        Self {
            settings,
            sender,
            stop: false.into(),
            committed: event_listener::Event::new(),
            last_sent_ms: 0.into(),
            lifecycle_lock: Mutex::new(()),
            repository: Mutex::new(repository),
            advanced: Condvar::new(),
        }
    }

    pub fn repository(&self) -> MutexGuard<'_, Repository> {
        lock(&self.repository)
    }

    pub fn wake_waiters(&self) {
        self.advanced.notify_all();
    }

    /// Looks again each time the reader has moved on, until `found` gives something or fails.
    pub fn wait<T>(
        &self,
        timeout: Duration,
        mut found: impl FnMut(&Repository) -> ApiResult<Option<T>>,
    ) -> ApiResult<Option<T>> {
        let deadline = Instant::now() + timeout;
        let mut repository = self.repository();
        loop {
            let outcome = found(&repository)?;
            let left = deadline.saturating_duration_since(Instant::now());
            if outcome.is_some() || left.is_zero() {
                return Ok(outcome);
            }
            repository = self
                .advanced
                .wait_timeout(repository, left)
                .unwrap_or_else(PoisonError::into_inner)
                .0;
        }
    }
}
