//! Changes of role, and where commits go in each.

use std::time::Duration;

use super::{Mode, Repository};
use crate::{
    kafka,
    service::{
        ServiceSettings,
        api_error::{ApiError, ApiResult},
        instances::{Concern, Role},
        state_topic::{CommitError, Mirror, Version},
        store::{self, Store, Tracking},
    },
    support::{clock::Now, error::Error, text::plain},
    topic::term::Term,
};

impl Repository {
    /// Begins the mirror's term, and gives its first commit.
    pub fn lead(
        &mut self,
        mut mirror: Mirror,
        settings: &ServiceSettings,
        now: Now,
    ) -> Result<Version, CommitError> {
        let mut begin = || {
            self.store.track(Tracking::Rows)?;
            self.store.stop_syncing_each_commit()?;
            self.load(settings, now)?;
            mirror.commit(&self.store)
        };
        let begun = begin();
        if let Err(error) = self.store.commit(begun) {
            self.unload();
            return Err(error);
        }
        let version = mirror.head().version;
        self.mode = Mode::Leader(Box::new(mirror));
        self.publish();
        self.instances.set_role(Role::Leader {
            lease_until: Duration::ZERO,
        });
        Ok(version)
    }

    pub fn run_alone(&mut self, settings: &ServiceSettings, now: Now) -> store::Result<()> {
        let loaded = self.load(settings, now);
        self.store.commit(loaded)?;
        self.mode = Mode::Alone;
        self.publish();
        self.instances.set_role(Role::Alone);
        Ok(())
    }

    pub fn step_down(&mut self, cause: &str) {
        if let Mode::Leader(_) = self.mode {
            tracing::warn!("this instance no longer leads: {}", plain(cause));
            self.resign(cause);
        }
    }

    /// As [`step_down`](Self::step_down), for a cause that is no fault.
    pub fn resign(&mut self, cause: &str) {
        if let Mode::Leader(_) = self.mode {
            let standby = Mode::Standby {
                after: Some(cause.into()),
            };
            kafka::close_later(std::mem::replace(&mut self.mode, standby));
            self.instances.set_role(Role::Standby);
            self.unload();
        }
    }

    /// Lets a standby answer reads from its file, which is at `version`, or ends that.
    pub fn show_file(&mut self, version: Option<Version>, settings: &ServiceSettings) {
        if self.takes_commits() || self.shown == version {
            return;
        }
        self.unload();
        if version.is_none() {
            return;
        }
        match self.load_stored(settings, Now::read()) {
            Ok(()) => self.shown = version,
            Err(cause) => {
                tracing::error!("the database cannot be read: {}", plain(&cause.to_string()));
            }
        }
        self.note_as_unread();
        self.publish();
    }

    /// See [`Workspace::note_as_unread`].
    pub fn note_as_unread(&mut self) {
        for workspace in self.workspaces.values_mut() {
            workspace.note_as_unread();
        }
    }

    fn unload(&mut self) {
        self.workspaces.clear();
        self.shown = None;
        self.loads += 1;
        self.publish();
    }

    /// Commits what was written, or rolls it back if `outcome` is a failure. Whoever locks the
    /// repository and writes must call this before letting go. A leader that fails steps down,
    /// since only the state topic can then say what was committed.
    pub fn commit<T>(&mut self, outcome: store::Result<T>) -> Result<T, CommitError> {
        let outcome = outcome.map_err(CommitError::from).and_then(|value| {
            if let Mode::Leader(mirror) = &mut self.mode {
                mirror.commit(&self.store)?;
            }
            Ok(value)
        });
        let has_writes = self.store.has_writes();
        let outcome = self.store.commit(outcome);
        for name in self.store.take_changed_feeds() {
            if let Some(workspace) = self.workspaces.get(&name) {
                workspace.wake_streams();
            }
            self.published.feed_changed.notify(usize::MAX);
        }
        match &outcome {
            Ok(_) if has_writes => self.instances.clear(Concern::Database),
            Ok(_) => {}
            Err(CommitError::Topic(error)) => self.step_down(&error.to_string()),
            Err(error) => {
                self.instances.report(Concern::Database, error.to_string());
                self.step_down("its database has failed");
            }
        }
        outcome
    }

    /// Steps down if another instance has fenced this one.
    pub fn check_leadership(&mut self) {
        if let Mode::Leader(mirror) = &mut self.mode {
            mirror.force_commit();
            // A failure is logged as the cause of stepping down.
            let _ = self.commit(Ok(()));
        }
    }

    /// A request's own commit.
    pub fn write<T>(&mut self, work: impl FnOnce(&Store) -> store::Result<T>) -> ApiResult<T> {
        self.check_takes_commits()?;
        let view = self.instances.view();
        if let Some(problem) = view.problem()
            && !view.decides()
        {
            return Err(ApiError::unavailable(problem));
        }
        let outcome = work(&self.store);
        Ok(self.commit(outcome)?)
    }

    /// Puts the database back if someone has removed or replaced its files.
    pub fn keep_files(&mut self, settings: &ServiceSettings) -> Result<(), Error> {
        if self.store.has_lost_its_files() {
            self.store.restore_files()?;
            tracing::warn!(
                "the files in {} were deleted or replaced, and have been written again",
                plain(&settings.data.display().to_string())
            );
        }
        Ok(())
    }

    pub fn takes_commits(&self) -> bool {
        !matches!(self.mode, Mode::Standby { .. })
    }

    /// Fails on a standby.
    pub(super) fn check_takes_commits(&self) -> ApiResult<()> {
        if self.takes_commits() {
            Ok(())
        } else {
            Err(self.not_leading())
        }
    }

    /// See [`Mirror::begin_new_term`].
    pub fn begin_new_term(&mut self, now: Now) {
        if let Mode::Leader(mirror) = &mut self.mode {
            mirror.begin_new_term(now.wall_ms);
        }
    }

    /// `None` unless this instance leads.
    pub fn own_term(&self) -> Option<Term> {
        match &self.mode {
            Mode::Leader(mirror) => Some(mirror.term()),
            Mode::Standby { .. } | Mode::Alone => None,
        }
    }

    /// For the records on a workspace's topic: `None` while the service runs alone, and an error on
    /// a standby.
    pub fn term(&self, name: &str) -> ApiResult<Option<Term>> {
        self.check_takes_commits()?;
        Ok(self.own_term().map(|term| match self.workspaces.get(name) {
            Some(workspace) => workspace.term(&term),
            None => term,
        }))
    }

    /// For a request that a change of role has overtaken.
    pub fn not_leading(&self) -> ApiError {
        self.published.latest().not_leading()
    }
}
