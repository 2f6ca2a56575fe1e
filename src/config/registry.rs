//! The list of workspaces, which is the config of `__workspaces__`: one sensor for each.

use std::collections::BTreeMap;

use super::{Snapshot, State};
#[cfg(feature = "listener")]
use crate::topic::position::Bookmark;
use crate::{
    catalog::{Catalog, Key, Rule, SensorKey},
    topic::workspace::{self, REGISTRY},
};

crate::declare_keys! {
    pub(crate) fn keys {
        /// New each time a workspace of this name is created.
        INCARNATION: SensorKey<Option<String>> =
            Key::new("generation", Rule::non_empty().optional());
        /// Whether the workspace takes updates.
        ENABLED: SensorKey<bool> = Key::new("enabled", Rule::boolean()).default("true");
        /// The position in its topic at which this incarnation began, in JSON.
        START: SensorKey<String> = Key::new("start", Rule::text()).default("{}");
    }
}

pub(crate) fn catalog() -> Catalog {
    Catalog::empty().extended(keys())
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Listing {
    pub incarnation: String,
    pub enabled: bool,
    start: String,
}

#[cfg(feature = "listener")]
impl Listing {
    /// Where this incarnation begins. The topic may still hold an earlier one before that.
    pub fn start_in(&self, topic: String) -> Bookmark {
        Bookmark {
            topic,
            position: serde_json::from_str(&self.start).unwrap_or_default(),
            ..Bookmark::default()
        }
    }
}

pub(crate) fn listing(registry: &Snapshot, name: &str) -> Option<Listing> {
    // The list comes from the topic, and its names become paths.
    if name == REGISTRY || workspace::check_name(name).is_err() {
        return None;
    }
    let entry = registry.sensor(name);
    let incarnation = entry.get(&INCARNATION).clone()?;
    Some(Listing {
        incarnation,
        enabled: *entry.get(&ENABLED),
        start: entry.get(&START).clone(),
    })
}

pub(crate) fn listed(registry: &std::sync::Arc<State>) -> BTreeMap<String, Listing> {
    let registry = Snapshot::of(registry.clone());
    registry
        .sensor_ids()
        .filter_map(|name| Some((name.to_owned(), listing(&registry, name)?)))
        .collect()
}
