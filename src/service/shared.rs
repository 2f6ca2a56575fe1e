//! What the thread that reads the topics shares with the threads that answer requests.

use std::{
    sync::{
        Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicBool, AtomicI64, Ordering},
    },
    time::{Duration, Instant},
};

use super::{ServiceSettings, api_error::ApiResult, instances::Instances, repository::Repository};
use crate::{
    kafka::Sender,
    support::{error::Error, sync::lock},
};

pub(super) struct Service {
    pub settings: ServiceSettings,
    pub sender: Sender,
    pub stop: AtomicBool,
    /// Why it has stopped by itself.
    pub failure: OnceLock<Error>,
    /// Until then a failure is returned to the caller, and not logged.
    pub has_started: AtomicBool,
    pub instances: Arc<Instances>,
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
            failure: OnceLock::new(),
            has_started: false.into(),
            instances: repository.instances().clone(),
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

    /// Stops the service.
    pub fn fail(&self, error: Error) {
        let error = self.failure.get_or_init(|| error);
        if self.has_started.load(Ordering::SeqCst) {
            tracing::error!("{error}; stopping");
        }
        self.stop.store(true, Ordering::SeqCst);
    }

    /// While nobody can lead, the last leader still answers reads from its file.
    pub fn show_file_if_needed(&self) {
        let view = self.instances.view();
        if view.problem().is_some() {
            self.repository()
                .show_file(view.peers.last_led_at, &self.settings);
        }
    }

    /// A sender whose records count in a workspace's topic only until the next term begins
    /// there. A write takes it before it looks at the state.
    pub fn sender_in_term(&self, workspace: &str) -> ApiResult<Sender> {
        Ok(self.sender.in_term(self.repository().term(workspace)?))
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
