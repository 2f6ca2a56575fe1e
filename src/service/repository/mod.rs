//! The database and the workspaces that are loaded from it. Only writes take the lock on them.

mod roles;
mod snapshot;

use std::{collections::BTreeMap, sync::Arc};

use serde_json::json;
pub(super) use snapshot::{Published, RepositorySnapshot};

use super::{
    ServiceSettings,
    api_error::ApiResult,
    instances::{Concern, Instances},
    outbox::Outbox,
    proposals::Applied,
    state_topic::{CommitError, Mirror, Version},
    store::{self, Metadata, Store, StoredWorkspace},
    workspace::Workspace,
};
use crate::{
    catalog::Catalog,
    config::registry,
    fleet::Source,
    kafka::Event,
    support::clock::Now,
    topic::workspace::{self, REGISTRY},
};

/// Where commits go.
enum Mode {
    /// Nowhere: the file is filled from the state topic, through another connection. `after` is why
    /// it has stepped down, if it has.
    Standby {
        after: Option<String>,
    },
    Leader(Box<Mirror>),
    Alone,
}

/// Outside the lock on it, memory and the database agree.
pub(super) struct Repository {
    store: Store,
    mode: Mode,
    /// Empty on a standby, unless it [shows its file](Self::show_file).
    workspaces: BTreeMap<String, Workspace>,
    /// The commit at which a standby shows its file.
    shown: Option<Version>,
    /// Counts the times that the workspaces were loaded or dropped.
    loads: u64,
    /// The registry's revision when the workspaces were last made those that it lists.
    followed_registry: Option<u64>,
    instances: Arc<Instances>,
    published: Arc<Published>,
}

impl Repository {
    /// It starts as a standby.
    pub fn new(store: Store, instances: Arc<Instances>) -> Self {
        let published = Arc::new(Published::new(RepositorySnapshot {
            workspaces: BTreeMap::new(),
            database: store.database(),
            instances: instances.clone(),
            stepped_down: None,
        }));
        Self {
            store,
            mode: Mode::Standby { after: None },
            workspaces: BTreeMap::new(),
            shown: None,
            loads: 0,
            followed_registry: None,
            instances,
            published,
        }
    }

    pub fn published(&self) -> &Arc<Published> {
        &self.published
    }

    /// Shows the workspaces to reads. Whoever changes them calls it once the change is committed.
    pub fn publish(&self) {
        let workspaces = self
            .workspaces
            .iter()
            .map(|(name, workspace)| (name.clone(), Arc::new(workspace.snapshot())));
        let stepped_down = match &self.mode {
            Mode::Standby { after } => after.clone(),
            Mode::Leader(_) | Mode::Alone => None,
        };
        self.published.replace(RepositorySnapshot {
            workspaces: workspaces.collect(),
            database: self.store.database(),
            instances: self.instances.clone(),
            stepped_down,
        });
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn instances(&self) -> &Arc<Instances> {
        &self.instances
    }

    pub fn workspaces(&self) -> &BTreeMap<String, Workspace> {
        &self.workspaces
    }

    pub fn workspace_mut(&mut self, name: &str) -> Option<&mut Workspace> {
        self.workspaces.get_mut(name)
    }

    /// After a commit: what the updates in it have done, each with its workspace.
    pub fn take_applied(&mut self) -> Vec<(String, Applied)> {
        let mut all = Vec::new();
        for (name, workspace) in &mut self.workspaces {
            let applied = workspace.take_applied().into_iter();
            all.extend(applied.map(|applied| (name.clone(), applied)));
        }
        all
    }

    /// Of the updates that made a revision and whose references begin with `key`: the last, with
    /// the changes of them all.
    pub fn first_outcome(&self, name: &str, key: &str) -> ApiResult<Option<Applied>> {
        let mut updates = self.store.find_by_key(name, key)?;
        let mut changes = Vec::new();
        for update in &updates {
            changes.extend(self.store.changes(name, update.entry)?);
        }
        let Some(found) = updates.pop() else {
            return Ok(None);
        };
        let reference = found.reference.unwrap_or_default();
        let trials = self.workspaces.get(name).map(Workspace::trials);
        Ok(Some(Applied {
            status: found.status,
            error: found.error,
            revision: found.revision,
            changes,
            trial: trials.and_then(|trials| trials.of_update(&reference).cloned()),
            topic_kept: None,
            is_repeat: true,
            reference,
        }))
    }

    /// Changes whenever what a reader has read of the workspaces' topics no longer counts.
    pub fn loads(&self) -> u64 {
        self.loads
    }

    /// Why no change can be stored.
    pub fn problem(&self) -> Option<String> {
        self.instances.problem()
    }

    /// Hands an event of one of its topics to a workspace, unless that has been deleted.
    pub fn on_event(
        &mut self,
        name: &str,
        source: Source,
        event: Event,
        now: Now,
    ) -> store::Result<()> {
        match (self.workspaces.get_mut(name), source) {
            (Some(workspace), Source::ConfigTopic) => {
                workspace.on_event(&self.store, event, now)?;
            }
            (Some(workspace), Source::FleetTopic) => workspace.on_event_of_fleet_topic(&event, now),
            (None, _) => {}
        }
        Ok(())
    }

    /// Commits the events since the last call, unless `outcome` is that one of them has failed.
    /// Then it sends what follows from them, if this instance still `decides`.
    pub fn commit_batch(
        &mut self,
        outcome: store::Result<()>,
        (settings, outbox): (&ServiceSettings, &impl Outbox),
        decides: impl Fn() -> bool,
        now: impl Fn() -> Now,
    ) -> Result<(), CommitError> {
        // A leader that is cut off from the state topic keeps its term while it has nothing to
        // store.
        if !decides() && outcome.is_ok() && !self.store.has_writes() {
            if self.problem().is_some() {
                self.note_as_unread();
            }
            return Ok(());
        }
        let outcome = outcome.and_then(|()| self.before_commit(settings, now()));
        self.commit(outcome)?;
        if decides() {
            let sent = self.after_commit(outbox, now());
            self.commit(sent)?;
        }
        Ok(())
    }

    /// See [`Workspace::before_commit`].
    fn before_commit(&mut self, settings: &ServiceSettings, now: Now) -> store::Result<()> {
        let revision = self.workspaces.get(REGISTRY).map(Workspace::revision);
        if self.followed_registry != revision {
            self.followed_registry = revision;
            self.follow_registry(settings, now)?;
        }
        let term = self.own_term();
        for workspace in self.workspaces.values_mut() {
            if let Some(term) = &term {
                workspace.propose_term(term);
            }
            workspace.before_commit(&self.store, now)?;
        }
        if self.instances.view().has_problem(Concern::Database) {
            // The commit then shows whether the fault is over.
            self.store.touch()?;
        }
        Ok(())
    }

    /// See [`Workspace::after_commit`].
    fn after_commit(&mut self, sender: &impl Outbox, now: Now) -> store::Result<()> {
        let term = self.own_term();
        for workspace in self.workspaces.values_mut() {
            workspace.accept_term();
            let sender = sender.in_term(term.as_ref().map(|term| workspace.term(term)));
            workspace.after_commit(&self.store, &sender, now)?;
        }
        Ok(())
    }

    /// Starts the registry, and commits that.
    pub fn add_registry(&mut self, settings: &ServiceSettings, now: Now) -> ApiResult<()> {
        self.check_takes_commits()?;
        let added = self.add(REGISTRY, "", Metadata::default(), settings, now);
        let committed = self.commit(added);
        if committed.is_err() {
            self.workspaces.remove(REGISTRY);
        }
        self.publish();
        Ok(committed?)
    }

    /// Takes every workspace from the database, in place of what memory holds. It needs a commit.
    pub fn load(&mut self, settings: &ServiceSettings, now: Now) -> store::Result<()> {
        self.load_stored(settings, now)?;
        self.add("", "", Metadata::default(), settings, now)
    }

    fn load_stored(&mut self, settings: &ServiceSettings, now: Now) -> store::Result<()> {
        let mut workspaces = BTreeMap::new();
        for stored in self.store.workspaces()? {
            workspaces.insert(
                stored.name.clone(),
                load(&self.store, stored, settings, now)?,
            );
        }
        self.workspaces = workspaces;
        self.followed_registry = None;
        self.loads += 1;
        Ok(())
    }

    /// Starts a workspace with nothing in it, unless it is there.
    fn add(
        &mut self,
        name: &str,
        incarnation: &str,
        metadata: Metadata,
        settings: &ServiceSettings,
        now: Now,
    ) -> store::Result<()> {
        if !self.workspaces.contains_key(name) {
            let stored = self.store.add_workspace(name, incarnation, metadata)?;
            self.workspaces
                .insert(name.into(), load(&self.store, stored, settings, now)?);
        }
        Ok(())
    }

    /// Makes the workspaces those that the registry lists.
    fn follow_registry(&mut self, settings: &ServiceSettings, now: Now) -> store::Result<()> {
        let Some(listed) = self
            .workspaces
            .get(REGISTRY)
            .map(|workspace| registry::listed(workspace.state()))
        else {
            return Ok(());
        };
        let is_over = |workspace: &&Workspace| {
            workspace.label().is_some_and(|name| {
                name != REGISTRY
                    && listed
                        .get(name)
                        .is_none_or(|listing| listing.incarnation != workspace.incarnation())
            })
        };
        let deleted: Vec<String> = self
            .workspaces
            .values()
            .filter(is_over)
            .map(|workspace| workspace.name().to_owned())
            .collect();
        for name in &deleted {
            if let Some(workspace) = self.workspaces.remove(name) {
                self.store.remove_workspace(name, workspace.revision())?;
            }
        }
        let created: Vec<String> = listed
            .keys()
            .filter(|name| !self.workspaces.contains_key(*name))
            .cloned()
            .collect();
        for name in &created {
            let start = listed[name].start_in(workspace::topic(&settings.kafka.topic, Some(name)));
            let metadata = Metadata {
                read_since: start.position.clone(),
                bookmark: Some(start),
                ..Metadata::default()
            };
            self.add(name, &listed[name].incarnation, metadata, settings, now)?;
        }
        let events = [("deleted", &deleted), ("created", &created)].map(|(what, names)| {
            let names = names.iter().filter(|name| !workspace::is_reserved(name));
            names.map(move |name| {
                (
                    format!("workspace.{what}.{name}"),
                    json!({"workspace": name}),
                )
            })
        });
        self.store
            .emit("", now.wall_ms, events.into_iter().flatten())?;
        if let Some(registry) = self.workspaces.get_mut(REGISTRY) {
            registry.announce_workspaces(created, deleted);
        }
        Ok(())
    }

    /// A workspace that takes requests.
    pub fn workspace(&self, name: &str) -> ApiResult<&Workspace> {
        self.published.latest().workspace(name)?;
        self.workspaces.get(name).ok_or_else(|| self.not_leading())
    }
}

fn load(
    store: &Store,
    stored: StoredWorkspace,
    settings: &ServiceSettings,
    now: Now,
) -> store::Result<Workspace> {
    let catalog: Catalog = if stored.name == REGISTRY {
        registry::catalog()
    } else {
        settings.catalog.clone()
    };
    Workspace::load(store, stored, settings, &catalog, now)
}
