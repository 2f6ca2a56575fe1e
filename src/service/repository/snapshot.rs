//! What the repository shows to reads, which never take its lock.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
use event_listener::{Event, Listener};

use crate::{
    config::{Snapshot, registry},
    service::{
        api_error::{ApiError, ApiResult},
        instances::Instances,
        model::Code,
        store::Database,
        workspace::WorkspaceSnapshot,
    },
    topic::workspace::REGISTRY,
};

/// All workspaces as of one commit.
pub(in crate::service) struct RepositorySnapshot {
    /// Empty on a standby, unless it [shows its file](super::Repository::show_file).
    pub workspaces: BTreeMap<String, Arc<WorkspaceSnapshot>>,
    pub database: Database,
    pub(super) instances: Arc<Instances>,
    /// Why this instance has stepped down, if it has.
    pub(super) stepped_down: Option<String>,
}

impl RepositorySnapshot {
    pub fn listing(&self, name: &str) -> Option<registry::Listing> {
        registry::listing(
            &Snapshot::of(self.workspaces.get(REGISTRY)?.state.clone()),
            name,
        )
    }

    /// A workspace that takes requests.
    pub fn workspace(&self, name: &str) -> ApiResult<&Arc<WorkspaceSnapshot>> {
        if self.listing(name).is_some_and(|listing| !listing.enabled) {
            return Err(ApiError::disabled(name));
        }
        self.any_workspace(name)
    }

    pub fn any_workspace(&self, name: &str) -> ApiResult<&Arc<WorkspaceSnapshot>> {
        if self.workspaces.is_empty() {
            return Err(self.not_leading());
        }
        self.workspaces
            .get(name)
            .ok_or_else(|| ApiError::no_workspace(name))
    }

    /// Why the service cannot do its work for this workspace.
    pub fn problem_of(&self, name: &str) -> Option<String> {
        self.instances.problem().or_else(|| {
            let topic_error = self.workspaces.get(name)?.read_status.error()?;
            Some(topic_error.message.clone())
        })
    }

    /// For a request that a change of role has overtaken.
    pub fn not_leading(&self) -> ApiError {
        ApiError::new(
            Code::NoLeader,
            match (self.instances.problem(), &self.stepped_down) {
                (Some(problem), _) => problem,
                (None, Some(cause)) => format!("this instance has stopped leading: {cause}"),
                (None, None) => "the service's leader has changed".into(),
            },
        )
    }
}

/// The latest snapshot.
pub(in crate::service) struct Published {
    latest: ArcSwap<RepositorySnapshot>,
    replaced: Event,
    /// As [`WorkspaceSnapshot::feed_changed`], for any workspace.
    pub feed_changed: Event,
}

impl Published {
    pub(super) fn new(first: RepositorySnapshot) -> Self {
        Self {
            latest: ArcSwap::from_pointee(first),
            replaced: Event::new(),
            feed_changed: Event::new(),
        }
    }

    pub(super) fn replace(&self, snapshot: RepositorySnapshot) {
        self.latest.store(Arc::new(snapshot));
        self.replaced.notify(usize::MAX);
    }

    pub fn latest(&self) -> Arc<RepositorySnapshot> {
        self.latest.load_full()
    }

    /// The first snapshot that is wanted, or the latest once the time is up.
    pub fn wait(
        &self,
        timeout: Duration,
        is_wanted: impl Fn(&RepositorySnapshot) -> bool,
    ) -> Arc<RepositorySnapshot> {
        let deadline = Instant::now() + timeout;
        // Listening takes a lock that publishing needs, so it is left until a look has failed.
        let mut replaced = None;
        loop {
            let snapshot = self.latest();
            if is_wanted(&snapshot) || Instant::now() >= deadline {
                return snapshot;
            }
            match replaced.take() {
                None => replaced = Some(self.replaced.listen()),
                Some(replaced) => {
                    replaced.wait_deadline(deadline);
                }
            }
        }
    }
}
