//! The database and the workspaces that are loaded from it, which share one lock.

use std::collections::BTreeMap;

use serde_json::json;

use super::{
    ServiceSettings,
    api_error::{Answer, Fault},
    store::{self, Metadata, Store, StoredSpace},
    workspace::Space,
};
use crate::{
    catalog::Catalog,
    config::{Snapshot, registry},
    support::{clock::Now, text::quote},
    topic::workspace::{self, REGISTRY},
};

/// Outside the lock on it, memory and the database agree.
pub(super) struct Books {
    pub store: Store,
    pub spaces: BTreeMap<String, Space>,
    /// Why the database cannot be written.
    pub problem: Option<String>,
}

impl Books {
    /// Takes every workspace from the database, in place of what memory holds.
    pub fn load(&mut self, settings: &ServiceSettings) -> store::Result<()> {
        let mut spaces = BTreeMap::new();
        for stored in self.store.spaces()? {
            spaces.insert(stored.name.clone(), load(&self.store, stored, settings)?);
        }
        self.spaces = spaces;
        self.add("", "", Metadata::default(), settings)
    }

    /// Starts a workspace with nothing in it, unless it is there.
    pub fn add(
        &mut self,
        name: &str,
        generation: &str,
        metadata: Metadata,
        settings: &ServiceSettings,
    ) -> store::Result<()> {
        if !self.spaces.contains_key(name) {
            self.store.save_space(name, generation, 0, &metadata)?;
            let stored =
                StoredSpace { name: name.into(), generation: generation.into(), revision: 0, metadata };
            self.spaces.insert(name.into(), load(&self.store, stored, settings)?);
        }
        Ok(())
    }

    /// Makes the workspaces those that the registry lists.
    pub fn follow_registry(&mut self, settings: &ServiceSettings, now: Now) -> store::Result<()> {
        let Some(listed) = self.spaces.get(REGISTRY).map(|space| registry::listed(space.state())) else {
            return Ok(());
        };
        let is_over = |space: &&Space| {
            space.label().is_some_and(|name| {
                name != REGISTRY
                    && listed.get(name).is_none_or(|listing| listing.generation != space.generation())
            })
        };
        let deleted: Vec<String> =
            self.spaces.values().filter(is_over).map(|space| space.name().to_owned()).collect();
        for name in &deleted {
            self.store.remove_space(name)?;
            self.spaces.remove(name);
        }
        let created: Vec<String> =
            listed.keys().filter(|name| !self.spaces.contains_key(*name)).cloned().collect();
        for name in &created {
            let start = listed[name].start_in(workspace::topic(&settings.kafka.topic, Some(name)));
            let metadata =
                Metadata { read_since: start.position.clone(), bookmark: Some(start), ..Metadata::default() };
            self.add(name, &listed[name].generation, metadata, settings)?;
        }
        let events = [("deleted", &deleted), ("created", &created)].map(|(what, names)| {
            let names = names.iter().filter(|name| !workspace::is_reserved(name));
            names.map(move |name| (format!("workspace.{what}.{name}"), json!({"workspace": name})))
        });
        self.store.emit("", now.wall_ms, events.into_iter().flatten())?;
        if let Some(registry) = self.spaces.get_mut(REGISTRY) {
            registry.announce_workspaces(created, deleted);
        }
        Ok(())
    }

    pub fn listing(&self, name: &str) -> Option<registry::Listing> {
        registry::listing(&Snapshot::of(self.spaces.get(REGISTRY)?.state().clone()), name)
    }

    /// A workspace that takes requests.
    pub fn space(&self, name: &str) -> Answer<&Space> {
        if self.listing(name).is_some_and(|listing| !listing.enabled) {
            return Err(Fault::conflict(format_args!("workspace {} is disabled", quote(name))));
        }
        self.any_space(name)
    }

    pub fn any_space(&self, name: &str) -> Answer<&Space> {
        self.spaces
            .get(name)
            .ok_or_else(|| Fault::not_found(format_args!("there is no workspace {}", quote(name))))
    }

    /// Why the service cannot do its work for this workspace.
    pub fn problem_of(&self, space: &Space) -> Option<String> {
        self.problem.clone().or_else(|| space.read_status().error().map(|trouble| trouble.message.clone()))
    }
}

fn load(store: &Store, stored: StoredSpace, settings: &ServiceSettings) -> store::Result<Space> {
    let catalog: Catalog =
        if stored.name == REGISTRY { registry::catalog() } else { settings.catalog.clone() };
    Space::load(store, stored, &settings.kafka.topic, &catalog, Now::read())
}
