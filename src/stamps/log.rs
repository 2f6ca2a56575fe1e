//! What one reader knows of the log that it reads, so that it applies each record once.

use std::collections::{BTreeMap, VecDeque};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Horizon, Stamp};
use crate::position::{Offset, Position};

pub(crate) const REMEMBERED_UPDATES: usize = 1024;

/// A stretch of the log that was read without a break.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Generation {
    /// How many breaks there have been: records that were dropped unread, or a log that was cut.
    pub number: u32,
    /// Where this generation began.
    pub since: Position,
    /// The generation that began when the log was last found cut or replaced; 0 if it never was.
    pub last_cut: u32,
    /// The updates from here on were written after that cut.
    pub new_since: Position,
    /// For each generation before that cut: how far the log still has its updates.
    pub surviving: BTreeMap<u32, Position>,
    /// The log is being read again after that cut, and no update has shown yet which side it is on.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub rereading: bool,
    /// No record has been read yet that is known to have been written after that cut.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub before_cut: bool,
    /// No update that the reader's values reflect, and that it does not remember, has a later time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forgotten_ms: Option<i64>,
}

/// An update that was read: its id, the generation that it was first read in, and its record's time.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Remembered(pub u64, pub u32, pub i64);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Admission {
    New(Stamp),
    Repeat,
    /// It is in what is left of a cut log, and too old to be remembered.
    PossibleRepeat,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Log {
    generation: Generation,
    /// The latest updates, oldest first.
    recent: VecDeque<Remembered>,
    /// How many updates have ever been added to `recent`.
    count: u64,
}

impl Log {
    pub fn generation(&self) -> &Generation {
        &self.generation
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn horizon(&self, position: Position) -> Horizon {
        Horizon { generation: self.generation.number, position }
    }

    pub fn stamp(&self, at: Offset) -> Stamp {
        Stamp { generation: self.generation.number, at }
    }

    /// Reading begins here for the first time.
    pub fn begin(&mut self, position: &Position) {
        self.generation.since.clone_from(position);
    }

    /// Reading goes on here, after records that were never read.
    pub fn resume_after_hole(&mut self, position: &Position) {
        self.generation.number = self.generation.number.saturating_add(1);
        self.begin(position);
    }

    /// Reading goes on here, in a log that may have some of the old one's records and not others.
    pub fn resume_after_cut(&mut self, position: &Position) {
        self.resume_after_hole(position);
        let generation = &mut self.generation;
        generation.last_cut = generation.number;
        generation.new_since.clone_from(position);
        generation.surviving.clear();
        generation.rereading = true;
        generation.before_cut = true;
    }

    /// The record at hand was written after the last cut, and so were all that follow it.
    pub fn pass_cut(&mut self) {
        self.generation.rereading = false;
        self.generation.before_cut = false;
    }

    /// Notes that the reader's values may reflect updates up to this time which it does not remember.
    pub fn forget_until(&mut self, time_ms: i64) {
        self.generation.forgotten_ms = self.generation.forgotten_ms.max(Some(time_ms));
    }

    /// Says whether an update is to be applied, and remembers it if so.
    ///
    /// A record's time orders nothing here. It only shows that a record is not among the forgotten ones.
    pub fn admit(&mut self, id: u64, at: Offset, time_ms: Option<i64>, backlog: bool) -> Admission {
        let generation = &mut self.generation;
        if let Some(&Remembered(_, first_read_in, _)) = self.recent.iter().rfind(|known| known.0 == id) {
            // Every update that came after a remembered one is remembered too.
            generation.rereading = false;
            if first_read_in < generation.last_cut {
                generation.pass_survivor(first_read_in, at);
            }
            return Admission::Repeat;
        }
        let time_ms = time_ms.unwrap_or(i64::MIN);
        let may_be_forgotten = generation.forgotten_ms.is_some_and(|forgotten_ms| time_ms <= forgotten_ms);
        if generation.rereading && backlog && may_be_forgotten {
            generation.pass_survivor(generation.last_cut.saturating_sub(1), at);
            return Admission::PossibleRepeat;
        }
        self.pass_cut();
        self.remember(Remembered(id, self.generation.number, time_ms));
        Admission::New(self.stamp(at))
    }

    fn remember(&mut self, update: Remembered) {
        if self.recent.len() == REMEMBERED_UPDATES
            && let Some(Remembered(.., time_ms)) = self.recent.pop_front()
        {
            self.forget_until(time_ms);
        }
        self.recent.push_back(update);
        self.count = self.count.saturating_add(1);
    }

    /// What is still remembered of the updates after the first `count`.
    pub fn recent_after(&self, count: u64) -> impl Iterator<Item = Remembered> {
        let wanted = usize::try_from(self.count.saturating_sub(count)).unwrap_or(usize::MAX);
        self.recent.iter().skip(self.recent.len().saturating_sub(wanted)).copied()
    }

    /// Takes in what was stored. `recent` ends with update number `count`, and may repeat known ones.
    pub fn restore(&mut self, generation: Generation, recent: &[Remembered], count: u64) {
        let unknown = usize::try_from(count.saturating_sub(self.count)).unwrap_or(usize::MAX);
        self.generation = generation;
        for update in &recent[recent.len().saturating_sub(unknown)..] {
            self.remember(*update);
        }
        self.count = count;
    }
}

impl Generation {
    fn pass_survivor(&mut self, first_read_in: u32, at: Offset) {
        self.new_since.pass(at);
        // A late retry of what was lost says nothing of the records before it.
        if self.before_cut {
            self.surviving.entry(first_read_in).or_default().pass(at);
        }
    }
}
