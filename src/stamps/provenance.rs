//! All that a replica knows of where its values came from, and the form in which its files hold
//! that.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Cell, Generation, Log, LogPosition, Remembered, Sightings, Stamp, Stamps};
use crate::{config::State, topic::position::Position};

#[derive(Clone, Default)]
pub(crate) struct Provenance {
    pub log: Log,
    pub stamps: Stamps,
    pub sightings: Sightings,
    /// Every update after this point was read and applied. Before it, some may not have been.
    pub missed_before: Option<LogPosition>,
    /// Some of those were missed by a replica that had a position, and no reply has come since.
    pub has_lost_records: bool,
    /// Our service has been heard on the topic, so upstream's API holds a stale copy.
    pub has_heard_service: bool,
    /// Its last `notify` told replicas to write to the fleet topic.
    pub has_fleet_topic: bool,
    /// See [`Timers::ends`](super::Timers::ends).
    pub ends: BTreeMap<i64, i64>,
}

/// Where the values came from. In any file but a checkpoint, `updates` and `stamps` have only what
/// is new.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(rename = "Provenance")]
pub(crate) struct StoredProvenance {
    generation: Generation,
    /// The latest updates that were read, which are not applied again, each as its hash,
    /// generation, offset and time. The last is number `updateCount`.
    updates: Vec<Remembered>,
    update_count: u64,
    /// Each stamp, with the hashes of the layers that have it.
    stamps: Vec<(Stamp, Vec<Cell>)>,
    /// A layer that has no stamp was last set or deleted before this, if ever.
    #[serde(skip_serializing_if = "Option::is_none")]
    floor: Option<LogPosition>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tenancy: Option<Stamp>,
    sightings: Sightings,
    missed: Option<LogPosition>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    has_lost_records: bool,
    has_heard_service: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    has_fleet_topic: bool,
    /// The ends of temporary overrides whose sender's clock differs from this host's, by this
    /// host's.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    ends: BTreeMap<i64, i64>,
}

impl From<StoredProvenance> for Provenance {
    fn from(stored: StoredProvenance) -> Self {
        let mut provenance = Self::default();
        provenance.apply(stored);
        provenance
    }
}

impl Provenance {
    /// For values that were stored without stamps: each dates from `position` at the latest.
    pub fn of_unstamped(position: Position, has_gap: bool, last_update_ms: i64) -> Self {
        let mut provenance = Self::default();
        let log_position = provenance.log.log_position(position);
        provenance.log.ask_for_recall(last_update_ms);
        provenance.missed_before = has_gap.then(|| log_position.clone());
        provenance.stamps.floor = Some(log_position);
        provenance
    }

    /// What a reader that has `earlier` needs in order to have `self`.
    pub fn changes_since(&self, earlier: &Self) -> StoredProvenance {
        StoredProvenance {
            generation: self.log.generation().clone(),
            updates: self.log.recent_after(earlier.log.count()).collect(),
            update_count: self.log.count(),
            stamps: self.stamps.changes_since(&earlier.stamps),
            floor: self.stamps.floor.clone(),
            tenancy: self.stamps.tenancy,
            sightings: self.sightings.clone(),
            missed: self.missed_before.clone(),
            has_lost_records: self.has_lost_records,
            has_heard_service: self.has_heard_service,
            has_fleet_topic: self.has_fleet_topic,
            ends: self.ends.clone(),
        }
    }

    pub fn apply(&mut self, stored: StoredProvenance) {
        self.log
            .restore(stored.generation, &stored.updates, stored.update_count);
        for (stamp, cells) in stored.stamps {
            for cell in cells {
                self.stamps.set(cell, stamp);
            }
        }
        self.stamps.floor = stored.floor;
        self.stamps.tenancy = stored.tenancy;
        self.sightings = stored.sightings;
        self.missed_before = stored.missed;
        self.has_lost_records = stored.has_lost_records;
        self.has_heard_service = stored.has_heard_service;
        self.has_fleet_topic = stored.has_fleet_topic;
        self.ends = stored.ends;
    }

    /// Files do not say which stamps a sweep removed, so this follows the last
    /// [`apply`](Self::apply).
    pub fn finish_loading(&mut self, state: &State) {
        self.stamps.sweep(state);
    }
}
