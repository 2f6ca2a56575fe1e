//! Following the directories of all workspaces.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::{Directories, Follower};
use crate::{
    config::{AppConfig, State, Workspaces, registry},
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
        let list = AppConfig::new(registry::catalog());
        let registry = Follower::new(&list, workspace_dir(root, REGISTRY)?);
        Ok(Self {
            workspaces: workspaces.clone(),
            root: root.into(),
            registry,
            matched: list.state(),
            members: BTreeMap::new(),
        })
    }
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
                    Follower::new(&self.workspaces.new_config(), dir),
                )
            });
        }
        true
    }

    fn announce(&mut self) {
        if self.registry.image().is_some() {
            self.workspaces.open(REGISTRY, self.registry.config());
        }
        for (name, (incarnation, follower)) in &self.members {
            // Until the listener gets to it, the directory may hold an earlier incarnation.
            let tenancy = follower
                .image()
                .and_then(|image| image.progress.tenancy.as_ref());
            if tenancy.is_some_and(|tenancy| tenancy.incarnation == *incarnation) {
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
