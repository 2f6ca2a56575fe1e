//! What the thread that reads the topics shares with the threads that answer requests.

use std::{
    sync::{
        Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicBool, AtomicI64, Ordering},
    },
    time::{Duration, Instant},
};

use super::{
    ServiceSettings,
    api_error::ApiResult,
    deliveries::Deliveries,
    instances::{Instances, Role},
    queues::Pacer,
    repository::{Published, Repository, RepositorySnapshot},
    store::Store,
    webhooks::Prefixes,
};
use crate::{
    kafka::Sender,
    support::{error::Error, sync::lock},
};

/// A snapshot follows within this time of a commit, and of the loss of the database's files.
const PUBLISH_WAIT: Duration = Duration::from_secs(1);

/// Several turns of the thread that commits.
const WAL_WAIT: Duration = Duration::from_millis(250);

pub(super) struct Service {
    pub settings: ServiceSettings,
    pub webhook_prefixes: Prefixes,
    pub sender: Sender,
    pub stop: AtomicBool,
    /// Why it has stopped by itself.
    pub failure: OnceLock<Error>,
    /// Until then a failure is returned to the caller, and not logged.
    pub has_started: AtomicBool,
    pub instances: Arc<Instances>,
    pub published: Arc<Published>,
    pub pacer: Pacer,
    pub deliveries: Deliveries,
    /// Told each time that some queues have matched more events.
    pub dispatched: event_listener::Event,
    pub last_sent_ms: AtomicI64,
    /// Workspaces are created, changed and deleted one at a time.
    pub lifecycle_lock: Mutex<()>,
    repository: Mutex<Repository>,
    advanced: Condvar,
}

impl Service {
    pub fn new(
        settings: ServiceSettings,
        webhook_prefixes: Prefixes,
        sender: Sender,
        repository: Repository,
    ) -> Self {
        Self {
            settings,
            webhook_prefixes,
            sender,
            stop: false.into(),
            failure: OnceLock::new(),
            has_started: false.into(),
            instances: repository.instances().clone(),
            published: repository.published().clone(),
            pacer: Pacer::new(),
            deliveries: Deliveries::default(),
            dispatched: event_listener::Event::new(),
            last_sent_ms: 0.into(),
            lifecycle_lock: Mutex::new(()),
            repository: Mutex::new(repository),
            advanced: Condvar::new(),
        }
    }

    /// For writes. A read takes a [snapshot](Self::snapshot) instead.
    pub fn repository(&self) -> MutexGuard<'_, Repository> {
        lock(&self.repository)
    }

    pub fn snapshot(&self) -> Arc<RepositorySnapshot> {
        self.published.latest()
    }

    /// A connection of its own, which sees one commit.
    pub fn reader(&self) -> ApiResult<Store> {
        let snapshot = self
            .published
            .wait(PUBLISH_WAIT, |snapshot| snapshot.database.is_in_place());
        Ok(snapshot.database.reader()?)
    }

    /// A [reader](Self::reader), for a workspace that takes requests. No later snapshot is behind
    /// what it shows.
    pub fn read(&self, name: &str) -> ApiResult<Store> {
        self.snapshot().workspace(name)?;
        let reader = self.reader()?;
        let stored = reader.revision(name)?;
        let snapshot = self.published.wait(PUBLISH_WAIT, |snapshot| {
            snapshot
                .workspaces
                .get(name)
                .is_none_or(|workspace| stored.is_some_and(|stored| workspace.revision >= stored))
        });
        snapshot.workspace(name)?;
        Ok(reader)
    }

    /// Gives the next commits a moment to empty the WAL, if it is full. The caller has no reader
    /// open.
    pub fn await_room_in_wal(&self) {
        self.published
            .wait(WAL_WAIT, |snapshot| !snapshot.database.is_wal_full());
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
        if view.role == Role::Standby && view.problem().is_some() {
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
