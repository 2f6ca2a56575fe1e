//! Which record made each value, and what follows from that about the order of two values.
//! No I/O and no clock. `docs/protocol.md` gives the rules.

mod log;
mod order;
mod provenance;
mod table;
mod timers;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) use log::{
    Admission, Generation, Log, REMEMBERED_UPDATES, Remembered, SKIPPED_UPDATES, UpdateRecord,
};
pub(crate) use order::{Announcement, Sightings};
pub(crate) use provenance::{Provenance, StoredProvenance};
pub(crate) use table::{Cell, Stamps};
pub(crate) use timers::Timers;

use crate::position::{Offset, Position};

/// The record that made a value. Offsets repeat after a log is cut or replaced, so a stamp also names
/// a generation of the log. Each reader counts those for itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(from = "(u32, i32, i64)", into = "(u32, i32, i64)")]
pub(crate) struct Stamp {
    pub generation: u32,
    pub at: Offset,
}

impl Stamp {
    /// The stamp of a temporary override in this record. How long one from the backlog has left is a guess.
    /// A stamp just before its record lets a reader that had the record as it came replace that guess,
    /// and lets the guess replace no other reader's.
    pub fn for_temporary(self, backlog: bool) -> Self {
        if backlog { self.just_before() } else { self }
    }

    /// A stamp than which this one is later, and no earlier one is.
    fn just_before(self) -> Self {
        Self { at: Offset { offset: self.at.offset.saturating_sub(1), ..self.at }, ..self }
    }
}

impl From<(u32, i32, i64)> for Stamp {
    fn from((generation, partition, offset): (u32, i32, i64)) -> Self {
        Self { generation, at: Offset { partition, offset } }
    }
}

impl From<Stamp> for (u32, i32, i64) {
    fn from(stamp: Stamp) -> Self {
        (stamp.generation, stamp.at.partition, stamp.at.offset)
    }
}

/// A point in a reader's past: a position, in one generation of the log.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Horizon {
    pub generation: u32,
    pub position: Position,
}

impl Horizon {
    /// Whether the record came before this point.
    pub fn includes(&self, stamp: Stamp) -> bool {
        stamp.generation < self.generation
            || stamp.generation == self.generation && self.position.includes(stamp.at)
    }

    /// The latest stamp in a partition that this includes.
    pub fn last_in(&self, partition: i32) -> Stamp {
        Stamp::from((self.generation, partition, self.position.next(partition))).just_before()
    }

    /// Moves on as far as it takes to include the stamp.
    pub fn pass(&mut self, stamp: Stamp) {
        if stamp.generation > self.generation {
            *self = Self { generation: stamp.generation, position: Position::default() };
        }
        if !self.includes(stamp) {
            self.position.pass(stamp.at);
        }
    }
}

#[cfg(test)]
mod tests;
