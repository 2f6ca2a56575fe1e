//! Following the directories of all workspaces.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::{Directories, Follower, MonitorStatus};
use crate::{
    config::{State, Workspaces, registry},
    journal,
    support::error::Result,
    topic::workspace::{REGISTRY, workspace_dir},
};

pub(super) struct AllWorkspaces {
    workspaces: Workspaces,
    root: PathBuf,
    registry: Follower,
    /// The registry as it was when `members` was last made to match it.
    matched: Arc<State>,
    /// By name: the incarnation, and its follower.
    members: BTreeMap<String, (String, Follower)>,
}

impl AllWorkspaces {
    pub fn new(workspaces: &Workspaces, root: &Path) -> Result<Self> {
        let list = workspaces.new_registry_config();
        let registry = Follower::new(&list, workspace_dir(root, REGISTRY)?)
            .explaining_absence(explain_missing_list);
        Ok(Self {
            workspaces: workspaces.clone(),
            root: root.into(),
            registry,
            matched: list.state(),
            members: BTreeMap::new(),
        })
    }
}

fn explain_missing_list(registry_dir: &Path) -> Option<String> {
    let root = registry_dir.parent()?.parent()?;
    let hint = match journal::workspaces_in(root) {
        _ if !root.exists() => return Some(journal::explain_absence(root)),
        Some(names) => format!("; follow each of these by its name: {names}"),
        None if journal::has_checkpoint(root) => {
            "; it has a config that belongs to no workspace".into()
        }
        None => String::new(),
    };
    Some(format!(
        "{} has no list of workspaces, which only a listener for all of them writes{hint}",
        root.display()
    ))
}

impl Directories for AllWorkspaces {
    fn followers(&mut self) -> impl Iterator<Item = &mut Follower> {
        std::iter::once(&mut self.registry)
            .chain(self.members.values_mut().map(|(_, follower)| follower))
    }

    fn plain_follower(&mut self, dir: &Path) -> Option<&mut Follower> {
        self.members
            .get_mut(dir.file_name()?.to_str()?)
            .map(|(_, follower)| follower)
    }

    fn status(&self) -> MonitorStatus {
        let mut status = self.registry.status();
        for (_, follower) in self.members.values() {
            if let Some(problem) = follower.status().problem {
                status.add_problem(&problem);
            }
        }
        status
    }

    /// The list is read first, so that a config is closed before its directory's next incarnation
    /// can reach it.
    fn rearrange(&mut self) -> bool {
        let _ = self.registry.catch_up();
        let state = self.registry.config().state();
        if Arc::ptr_eq(&self.matched, &state) {
            return false;
        }
        self.matched = state.clone();
        let listed = registry::listed(&state);
        self.members.retain(|name, (incarnation, _)| {
            let stays = listed
                .get(name)
                .is_some_and(|listing| listing.incarnation == *incarnation);
            if !stays {
                self.workspaces.close(name);
            }
            stays
        });
        for (name, listing) in listed
            .into_iter()
            .filter(|(name, _)| self.workspaces.wants(name))
        {
            let Ok(dir) = workspace_dir(&self.root, &name) else {
                continue;
            };
            self.members.entry(name).or_insert_with(|| {
                (
                    listing.incarnation,
                    // The list comes first, and the directory a moment later.
                    Follower::new(&self.workspaces.new_config(), dir).explaining_absence(|_| None),
                )
            });
        }
        true
    }

    fn announce(&mut self) {
        if self.registry.image().is_some() {
            self.workspaces.open(REGISTRY, self.registry.config());
        }
        for (name, (incarnation, follower)) in &mut self.members {
            // Until the listener gets to it, the directory may hold an earlier incarnation.
            if follower.incarnation() == Some(incarnation) {
                self.workspaces.open(name, follower.config());
            }
        }
    }
}

impl Drop for AllWorkspaces {
    fn drop(&mut self) {
        self.workspaces.close_all();
    }
}
