//! Which record made each value, and what follows from that about the order of two values.
//! No I/O and no clock. `docs/protocol.md` gives the rules.

mod log;
mod order;
mod provenance;
mod table;
mod timers;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[cfg(feature = "service")]
pub(crate) use log::REMEMBERED_UPDATES;
pub(crate) use log::{Admission, Generation, Log, Remembered, SKIPPED_UPDATES, UpdateRecord};
pub(crate) use order::{Announcement, RecentHashes, Sightings};
pub(crate) use provenance::{Provenance, StoredProvenance};
pub(crate) use table::{Cell, Stamps};
pub(crate) use timers::Timers;

use crate::topic::position::{Offset, Position};

/// The record that made a value. Offsets repeat after a log is cut or replaced, so a stamp also
/// names a generation of the log. Each reader counts those for itself.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(from = "StoredStamp", into = "StoredStamp")]
pub(crate) struct Stamp {
    pub generation: u32,
    pub at: Offset,
    /// For a temporary override that was read from the backlog, so that its end had to be guessed.
    pub is_guess: bool,
}

impl Stamp {
    pub fn new(generation: u32, at: Offset) -> Self {
        Self {
            generation,
            at,
            is_guess: false,
        }
    }

    /// Of two stamps in one log. For one record, an end that is known replaces one that was
    /// guessed.
    fn follows(self, other: Self) -> bool {
        self.at.partition == other.at.partition
            && (self.at.offset, !self.is_guess) > (other.at.offset, !other.is_guess)
    }
}

/// A record's generation, partition and offset, and `true` if the end of its temporary override was
/// guessed.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(extend("minItems" = 3))]
struct StoredStamp(
    u32,
    i32,
    i64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")] bool,
);

impl From<StoredStamp> for Stamp {
    fn from(StoredStamp(generation, partition, offset, is_guess): StoredStamp) -> Self {
        Self {
            generation,
            at: Offset { partition, offset },
            is_guess,
        }
    }
}

impl From<Stamp> for StoredStamp {
    fn from(stamp: Stamp) -> Self {
        Self(
            stamp.generation,
            stamp.at.partition,
            stamp.at.offset,
            stamp.is_guess,
        )
    }
}

/// A point in a reader's past: a position, in one generation of the log.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Horizon")]
pub(crate) struct LogPosition {
    pub generation: u32,
    pub position: Position,
}

impl LogPosition {
    /// Whether the record came before this point.
    pub fn includes(&self, stamp: Stamp) -> bool {
        stamp.generation < self.generation
            || stamp.generation == self.generation && self.position.includes(stamp.at)
    }

    /// The latest stamp in a partition that this includes.
    pub fn last_in(&self, partition: i32) -> Stamp {
        Stamp::new(
            self.generation,
            Offset {
                partition,
                offset: self.position.next(partition).saturating_sub(1),
            },
        )
    }

    /// Moves on as far as it takes to include the stamp.
    pub fn pass(&mut self, stamp: Stamp) {
        if stamp.generation > self.generation {
            *self = Self {
                generation: stamp.generation,
                position: Position::default(),
            };
        }
        if !self.includes(stamp) {
            self.position.pass(stamp.at);
        }
    }
}

#[cfg(all(test, feature = "cli"))]
mod tests;
