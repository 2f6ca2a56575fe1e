//! What the thread that reads the topics shares with the threads that answer requests.

use std::{
    sync::{
        Arc, Mutex, MutexGuard, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use super::{
    ServiceSettings,
    api_error::{ApiError, ApiResult},
    deliveries::Deliveries,
    guards::Prometheus,
    inbox::Inbox,
    instances::{Instances, Role},
    queues::Pacer,
    repository::{Published, Repository, RepositorySnapshot},
    store::Store,
    webhooks::Prefixes,
    workspace::WorkspaceSnapshot,
};
use crate::{
    kafka::{Sender, TopicErrorKind},
    support::{error::Error, sync::lock, timers},
};

/// A snapshot follows within this time of a commit, and of the loss of the database's files.
const PUBLISH_WAIT: Duration = Duration::from_secs(1);

/// Several turns of the thread that commits.
const WAL_WAIT: Duration = Duration::from_millis(250);

pub(super) struct Service {
    pub settings: ServiceSettings,
    pub webhook_prefixes: Prefixes,
    pub prometheus: Option<Prometheus>,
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
    pub inbox: Inbox,
    repository: Mutex<Repository>,
}

impl Service {
    pub fn new(
        settings: ServiceSettings,
        webhook_prefixes: Prefixes,
        prometheus: Option<Prometheus>,
        sender: Sender,
        inbox: Inbox,
        repository: Repository,
    ) -> Self {
        Self {
            settings,
            webhook_prefixes,
            prometheus,
            sender,
            stop: false.into(),
            failure: OnceLock::new(),
            has_started: false.into(),
            instances: repository.instances().clone(),
            published: repository.published().clone(),
            pacer: Pacer::new(),
            deliveries: Deliveries::default(),
            dispatched: event_listener::Event::new(),
            inbox,
            repository: Mutex::new(repository),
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

    /// While nobody can lead, an instance still answers reads from its file.
    pub fn show_file_if_needed(&self) {
        let view = self.instances.view();
        if view.role == Role::Standby && view.problem().is_some() {
            self.repository()
                .show_file(view.peers.fallback, &self.settings);
        }
    }

    /// The workspace, once its topic is being read and stored. For what is sent to the topic and is
    /// no update.
    pub fn await_topic(&self, name: &str) -> ApiResult<Arc<WorkspaceSnapshot>> {
        // A topic that is missing is being created.
        let may_pass = |snapshot: &RepositorySnapshot| {
            let status = snapshot.workspaces.get(name).map(|own| &own.read_status);
            self.instances.problem().is_none()
                && status.is_some_and(|status| {
                    let error = status.error();
                    !status.is_caught_up()
                        && error.is_none_or(|error| error.kind == TopicErrorKind::NoTopic)
                })
        };
        let snapshot = self
            .published
            .wait(timers::KAFKA_TIMEOUT.get(), |snapshot| !may_pass(snapshot));
        let workspace = snapshot.workspace(name).map_err(ApiError::not_sent)?;
        let is_reading = !workspace.read_status.is_caught_up();
        let reading = is_reading.then(|| "the service is still reading its topic".into());
        match snapshot.problem_of(name).or(reading) {
            Some(problem) => Err(ApiError::unavailable(problem).not_sent()),
            None => Ok(workspace.clone()),
        }
    }
}
