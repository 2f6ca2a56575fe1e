//! A replica's stamp for each override and each deletion.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::{HashMap, HashSet};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{LogPosition, Stamp};
use crate::{
    config::State,
    support::shared_array::SharedArray,
    validation::{Action, Verdict},
};

/// The stamps of this many layers that hold no value are kept. Older ones merge into the floor.
pub(super) const KEPT_TOMBSTONES: usize = 20_000;
/// A change copies one shard, so that earlier versions of the table stay whole. That is about 120
/// stamps at 100,000 sensors.
const SHARDS: usize = 4096;

/// One layer of one key. Files hold these hashes, so they must not change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Cell(u64);

impl Cell {
    pub fn of_override(sensor: Option<&str>, name: &str) -> Self {
        Self(xxh3_64_with_seed(
            name.as_bytes(),
            xxh3_64_with_seed(sensor.unwrap_or("").as_bytes(), 0),
        ))
    }

    pub fn of_temporary(sensor: Option<&str>, name: &str) -> Self {
        Self(!Self::of_override(sensor, name).0)
    }

    fn shard(self) -> usize {
        self.0 as usize % SHARDS
    }
}

/// Clones are cheap, and share all that they have not changed.
#[derive(Clone, Default)]
pub(crate) struct Stamps {
    shards: SharedArray<Arc<HashMap<Cell, Stamp>>>,
    /// A layer that has no stamp was last set or deleted before this, if ever.
    pub floor: Option<LogPosition>,
    /// The record that last began, enabled or disabled the workspace.
    pub tenancy: Option<Stamp>,
    /// How many stamps have been added since the last sweep that may be, or become, those of empty
    /// layers.
    unswept: usize,
}

impl Stamps {
    pub fn get(&self, cell: Cell) -> Option<Stamp> {
        self.shards.get(cell.shard())?.get(&cell).copied()
    }

    /// Stamps a layer that holds a lasting value.
    pub fn set(&mut self, cell: Cell, stamp: Stamp) {
        if self.get(cell) != Some(stamp) {
            Arc::make_mut(self.shards.place(cell.shard()).get_or_insert_default())
                .insert(cell, stamp);
        }
    }

    /// Stamps a layer that is empty, or will be.
    pub fn set_sweepable(&mut self, cell: Cell, stamp: Stamp) {
        self.set(cell, stamp);
        self.unswept += 1;
    }

    /// Stamps what an update has changed.
    pub fn record(&mut self, verdict: &Verdict, stamp: Stamp, backlog: bool) {
        let temporary_stamp = Stamp {
            is_guess: backlog,
            ..stamp
        };
        if 2 * verdict.deletions().count() > KEPT_TOMBSTONES {
            // The next sweep would merge these into the floor, so they need not take up room until
            // then.
            self.floor.get_or_insert_default().pass(stamp);
            self.unswept += KEPT_TOMBSTONES;
        } else {
            for (sensor, name) in verdict.deletions() {
                self.set_sweepable(Cell::of_override(sensor, name), stamp);
                self.set_sweepable(Cell::of_temporary(sensor, name), stamp);
            }
        }
        for op in &verdict.ops {
            let sensor = op.sensor.as_deref();
            let name = op.key.name();
            match op.action {
                Action::Set(_) => self.set(Cell::of_override(sensor, name), stamp),
                Action::SetUntil(..) => {
                    self.set_sweepable(Cell::of_temporary(sensor, name), temporary_stamp);
                }
                Action::Delete => {}
            }
        }
    }

    /// Bounds the table by the size of the config.
    pub fn sweep_if_due(&mut self, state: &State) {
        if self.unswept >= KEPT_TOMBSTONES {
            self.sweep(state);
        }
    }

    pub(super) fn sweep(&mut self, state: &State) {
        self.unswept = 0;
        let live = live_cells(state);
        let mut tombstones: Vec<Stamp> = self
            .entries()
            .filter(|(cell, _)| !live.contains(cell))
            .map(|(_, stamp)| stamp)
            .collect();
        tombstones.sort_unstable_by_key(|stamp| (stamp.generation, stamp.at.offset));
        for stamp in &tombstones[..tombstones.len().saturating_sub(KEPT_TOMBSTONES)] {
            self.floor.get_or_insert_default().pass(*stamp);
        }
        let Some(floor) = &self.floor else { return };
        for index in 0..SHARDS {
            let Some(shard) = self.shards.take(index) else {
                continue;
            };
            let kept = shard
                .iter()
                .filter(|(cell, stamp)| live.contains(cell) || !floor.includes(**stamp));
            let kept = kept.map(|(cell, stamp)| (*cell, *stamp)).collect();
            *self.shards.place(index) = Some(Arc::new(kept));
        }
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (Cell, Stamp)> {
        self.shards
            .values()
            .flat_map(|shard| shard.iter())
            .map(|(cell, stamp)| (*cell, *stamp))
    }

    /// Whether `self` may have a stamp that `earlier` lacks.
    pub fn differs_from(&self, earlier: &Self) -> bool {
        self.shards.unshared(&earlier.shards).next().is_some()
            || (&self.floor, self.tenancy) != (&earlier.floor, earlier.tenancy)
    }

    /// The layers whose stamp is not that in `earlier`, by stamp.
    pub(super) fn changes_since(&self, earlier: &Self) -> Vec<(Stamp, Vec<Cell>)> {
        let mut changes = BTreeMap::<Stamp, Vec<Cell>>::new();
        for (shard, before) in self.shards.unshared(&earlier.shards) {
            let Some(shard) = shard else { continue };
            if before.is_some_and(|before| Arc::ptr_eq(shard, before)) {
                continue;
            }
            for (cell, stamp) in shard.iter() {
                if before.and_then(|before| before.get(cell)) != Some(stamp) {
                    changes.entry(*stamp).or_default().push(*cell);
                }
            }
        }
        changes.into_iter().collect()
    }
}

fn live_cells(state: &State) -> HashSet<Cell> {
    let mut live = HashSet::default();
    for (sensor, layers) in state.cells() {
        let sensor = sensor.map(|id| &**id);
        let name = layers.key.name();
        if layers.set.is_some() {
            live.insert(Cell::of_override(sensor, name));
        }
        if layers.temporary.is_some() {
            live.insert(Cell::of_temporary(sensor, name));
        }
    }
    live.extend(
        state
            .dormant
            .keys()
            .map(|key| Cell::of_override(key.sensor.as_deref(), &key.name)),
    );
    live
}
