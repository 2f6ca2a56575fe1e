//! Whether a record that the service has read is known to be later than one that a replica has.
//!
//! Two facts decide it. A record that is in a log at a higher offset than an earlier record had was
//! written after that one, whatever was cut in between. And a record that a reader finds to be new
//! after a cut was written after all that came before the cut.

use std::collections::{BTreeMap, VecDeque};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Generation, LogPosition, Stamp};
use crate::topic::position::{Offset, Position};

const KEPT_SIGHTINGS: usize = 8;
pub(super) const KEPT_HASHES: usize = 256;

/// Where a service stands in its own count of generations. Its updates, replies and `notify` carry
/// this.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Announcement {
    /// Random, and as old as the service's database.
    pub service: String,
    pub generation: u32,
    /// See [`Generation::last_cut`].
    pub last_cut: u32,
    pub position: Position,
    /// See [`Bookmark::record_hashes`](crate::topic::position::Bookmark::record_hashes).
    #[serde(default, rename = "marks")]
    pub record_hashes: BTreeMap<i32, u32>,
}

/// The hashes of the last records that a reader has read, oldest first.
#[derive(Default)]
pub(crate) struct RecentHashes(VecDeque<(Offset, u32)>);

impl RecentHashes {
    pub fn add(&mut self, at: Offset, hash: u32) {
        if self.0.len() == KEPT_HASHES {
            self.0.pop_front();
        }
        self.0.push_back((at, hash));
    }

    /// Whether one of these is at the place of a reader's last record, and is another record.
    pub fn contradict(&self, position: &Position, record_hashes: &BTreeMap<i32, u32>) -> bool {
        self.compare(position, record_hashes)
            .any(|is_same| !is_same)
    }

    /// Whether the last record that a service had read is one of these. If not, it may have missed
    /// a cut.
    pub fn confirm(&self, announcement: &Announcement) -> bool {
        self.compare(&announcement.position, &announcement.record_hashes)
            .any(|is_same| is_same)
    }

    /// For each of these that is at the place of a reader's last record, whether it is that record.
    fn compare(
        &self,
        position: &Position,
        record_hashes: &BTreeMap<i32, u32>,
    ) -> impl Iterator<Item = bool> {
        self.0
            .iter()
            .rev()
            .filter(|(at, _)| position.next(at.partition) == at.offset.saturating_add(1))
            .filter_map(|(at, hash)| Some(record_hashes.get(&at.partition)? == hash))
    }
}

/// A generation of a service that was still going on at a point in the replica's past.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
struct Sighting {
    service: String,
    generation: u32,
    at: LogPosition,
}

/// What ties a replica's generations to those of the services that it has heard. Oldest first.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Sightings(VecDeque<Sighting>);

impl Sightings {
    /// Takes in the announcement of the record at `record`, which `at` is just past.
    pub fn add(&mut self, announcement: &Announcement, record: Offset, at: LogPosition) {
        // A service that claims to have read past its own record has not noticed a cut yet.
        if announcement.position.includes(record) {
            return;
        }
        let sighting = Sighting {
            service: announcement.service.clone(),
            generation: announcement.generation,
            at,
        };
        self.0.retain(|known| {
            (&known.service, known.generation, known.at.generation)
                != (
                    &sighting.service,
                    sighting.generation,
                    sighting.at.generation,
                )
        });
        if self.0.len() >= KEPT_SIGHTINGS {
            self.0.pop_front();
        }
        self.0.push_back(sighting);
    }

    /// Whether `theirs`, a stamp of `service`, is known to be later than `ours`. `log` is the
    /// replica's generation, and `surviving` the service's [`Generation::surviving`].
    pub fn is_later(
        &self,
        (theirs, ours): (Stamp, Stamp),
        log: &Generation,
        service: &Announcement,
        surviving: &BTreeMap<u32, Position>,
    ) -> bool {
        let has_higher_offset = theirs.follows(ours);
        let are_both_in_this_log =
            theirs.generation == service.generation && ours.generation == log.number;
        if are_both_in_this_log {
            return has_higher_offset;
        }
        let is_a_survivor_here = theirs.generation == service.generation
            && log.new_since.includes(theirs.at)
            && !log.reread_from.includes(theirs.at);
        if is_a_survivor_here {
            return false;
        }
        // Each of the service's generations that outlasted our record, with the one of ours that
        // shows it.
        let heard = self
            .0
            .iter()
            .filter(|sighting| sighting.service == service.service && sighting.at.includes(ours))
            .map(|sighting| (sighting.generation, sighting.at.generation));
        let implied = surviving
            .iter()
            .filter(|(_, end)| ours.generation >= log.last_cut && end.includes(ours.at))
            .map(|(generation, _)| (*generation, log.number));

        let mut witnesses = heard
            .chain(implied)
            .filter(|(generation, _)| *generation <= theirs.generation);
        witnesses.any(|(generation, heard_in)| {
            if generation < service.last_cut && service.last_cut <= theirs.generation {
                true
            } else if ours.generation >= log.last_cut || heard_in == ours.generation {
                has_higher_offset
            } else {
                // What looked like a cut may have been another topic, so its offsets say nothing of
                // ours. Only the service's present generation is sure to be in this log.
                heard_in >= log.last_cut
                    && theirs.generation == service.generation
                    && !log.new_since.includes(theirs.at)
            }
        })
    }
}
