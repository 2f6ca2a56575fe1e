//! What one reader knows of the log that it reads, so that it applies each record once.

use std::collections::{BTreeMap, VecDeque};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{LogPosition, Stamp};
use crate::topic::position::{Offset, Position};

pub(crate) const REMEMBERED_UPDATES: usize = 1024;
/// For when [`Log::take_skipped`] is true.
pub(crate) const SKIPPED_UPDATES: &str = "updates in what is left of the topic were skipped, \
    since they may have been applied before; if they were sent after the topic was cut or \
    created again, send them again";

/// A stretch of the log that was read without a break.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Generation {
    /// How many breaks there have been: records that were dropped unread, or a log that was cut.
    pub number: u32,
    /// Where this generation began.
    #[serde(rename = "since")]
    pub read_since: Position,
    /// The generation that began when the log was last found cut or replaced; 0 if it never was.
    pub last_cut: u32,
    /// Where the log began after that cut.
    pub reread_from: Position,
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
    /// The reader has yet to [recall](Log::recall) the updates before its position. If the log is
    /// cut first, it takes them to be no later than this, which its own clock gave.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unrecalled_ms: Option<i64>,
    /// Updates were skipped as possible repeats, and no later one has shown that they were repeats.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_skipped: bool,
}

/// What tells the record of an update from others.
#[derive(Debug, Clone, Copy)]
pub(crate) struct UpdateRecord {
    /// A hash of its reference id, its body and its `timestamp` header.
    pub id: u64,
    /// Whether it has that header. A sender that does not date its updates may send the same twice
    /// on purpose.
    pub is_dated: bool,
    pub at: Offset,
    pub time_ms: Option<i64>,
    pub backlog: bool,
}

/// An update that was read.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(from = "(u64, u32, i64, i64)", into = "(u64, u32, i64, i64)")]
pub(crate) struct Remembered {
    pub id: u64,
    /// The one that it was first read in.
    pub generation: u32,
    pub offset: i64,
    /// `i64::MIN` if its record has none.
    pub time_ms: i64,
}

impl From<(u64, u32, i64, i64)> for Remembered {
    fn from((id, generation, offset, time_ms): (u64, u32, i64, i64)) -> Self {
        Self {
            id,
            generation,
            offset,
            time_ms,
        }
    }
}

impl From<Remembered> for (u64, u32, i64, i64) {
    fn from(update: Remembered) -> Self {
        (update.id, update.generation, update.offset, update.time_ms)
    }
}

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
    /// What has been recalled so far. It counts only once the log has proved to be the same.
    recalled: Option<Box<Log>>,
}

impl Log {
    pub fn generation(&self) -> &Generation {
        &self.generation
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn log_position(&self, position: Position) -> LogPosition {
        LogPosition {
            generation: self.generation.number,
            position,
        }
    }

    pub fn stamp(&self, at: Offset) -> Stamp {
        Stamp::new(self.generation.number, at)
    }

    /// Reading begins here for the first time.
    pub fn begin(&mut self, position: &Position) {
        self.generation.read_since.clone_from(position);
    }

    /// Reading goes on here, after records that were never read.
    pub fn resume_after_hole(&mut self, position: &Position) {
        self.generation.number = self.generation.number.saturating_add(1);
        self.begin(position);
        // A hole can hide another cut.
        self.generation.surviving.clear();
        if self.generation.before_cut {
            self.generation.new_since.clone_from(position);
        }
    }

    /// Reading goes on here, in a log that may have some of the old one's records and not others.
    pub fn resume_after_cut(&mut self, position: &Position) {
        self.recalled = None;
        if let Some(time_ms) = self.generation.unrecalled_ms.take() {
            self.forget_until(time_ms);
        }
        self.resume_after_hole(position);
        let generation = &mut self.generation;
        generation.last_cut = generation.number;
        generation.reread_from.clone_from(position);
        generation.new_since.clone_from(position);
        generation.rereading = true;
        generation.before_cut = true;
    }

    /// The record at hand was written after the last cut, and so were all that follow it.
    pub fn pass_cut(&mut self) {
        self.generation.rereading = false;
        self.generation.before_cut = false;
    }

    /// For a reader that has a position and no memory of the updates before it, the last of which
    /// it believes came at `time_ms`.
    pub fn ask_for_recall(&mut self, time_ms: i64) {
        self.generation.unrecalled_ms = Some(time_ms);
    }

    pub fn must_recall(&self) -> bool {
        self.generation.unrecalled_ms.is_some()
    }

    /// Takes in an update from before the position, which is remembered and not applied.
    pub fn recall(&mut self, update: &UpdateRecord) {
        let remembered = self.to_remembered(update);
        self.recalled.get_or_insert_default().remember(remembered);
    }

    /// The reader is about to go through the log from its beginning again.
    pub fn restart_recall(&mut self) {
        self.recalled = None;
    }

    /// The reader has come to its position, and found there what it expected.
    pub fn finish_recall(&mut self) {
        let was_asked_for = self.generation.unrecalled_ms.take().is_some();
        if let Some(recalled) = self.recalled.take()
            && was_asked_for
        {
            self.generation.forgotten_ms = self
                .generation
                .forgotten_ms
                .max(recalled.generation.forgotten_ms);
            for update in recalled.recent {
                self.remember(update);
            }
        }
    }

    /// At the end of the backlog: says once whether updates were skipped that may have been new.
    pub fn take_skipped(&mut self) -> bool {
        std::mem::take(&mut self.generation.has_skipped)
    }

    /// Notes that the reader's values may reflect updates up to this time which it does not
    /// remember.
    fn forget_until(&mut self, time_ms: i64) {
        self.generation.forgotten_ms = self.generation.forgotten_ms.max(Some(time_ms));
    }

    /// Says whether an update is to be applied, and remembers it if so.
    ///
    /// A record's time orders nothing here. It only shows that a record is not among the forgotten
    /// ones.
    pub fn admit(&mut self, update: &UpdateRecord) -> Admission {
        let original = self.original_of(update);
        let remembered = self.to_remembered(update);
        let generation = &mut self.generation;
        if let Some(original) = original {
            // Every update that came after a remembered one is remembered too.
            generation.rereading = false;
            generation.has_skipped = false;
            if original.generation < generation.last_cut {
                generation.pass_survivor(original.generation, update.at);
            }
            return Admission::Repeat;
        }
        let may_be_forgotten = generation
            .forgotten_ms
            .is_some_and(|latest_ms| remembered.time_ms <= latest_ms);
        if generation.rereading && update.backlog && may_be_forgotten {
            generation.has_skipped = true;
            generation.pass_survivor(generation.last_cut.saturating_sub(1), update.at);
            return Admission::PossibleRepeat;
        }
        self.pass_cut();
        self.remember(remembered);
        Admission::New(self.stamp(update.at))
    }

    /// The remembered update of which this one is a copy.
    fn original_of(&self, update: &UpdateRecord) -> Option<Remembered> {
        // A script can set a value, change it and set it again within one millisecond.
        let is_of_this_burst = |known: &&Remembered| {
            update.time_ms == Some(known.time_ms) && known.generation == self.generation.number
        };
        let burst = if update.is_dated {
            0
        } else {
            self.recent
                .iter()
                .rev()
                .take_while(is_of_this_burst)
                .count()
        };
        let is_original = |known: &&Remembered| {
            let is_read_again =
                known.offset == update.at.offset && known.generation < self.generation.last_cut;
            known.id == update.id
                && (update.is_dated || update.time_ms == Some(known.time_ms) || is_read_again)
        };
        self.recent
            .iter()
            .rev()
            .skip(burst)
            .find(is_original)
            .copied()
    }

    fn to_remembered(&self, update: &UpdateRecord) -> Remembered {
        Remembered {
            id: update.id,
            generation: self.generation.number,
            offset: update.at.offset,
            time_ms: update.time_ms.unwrap_or(i64::MIN),
        }
    }

    fn remember(&mut self, update: Remembered) {
        if self.recent.len() == REMEMBERED_UPDATES {
            self.forget_until(self.recent[0].time_ms);
            self.recent.pop_front();
        }
        self.recent.push_back(update);
        self.count = self.count.saturating_add(1);
    }

    /// What is still remembered of the updates after the first `count`.
    pub fn recent_after(&self, count: u64) -> impl Iterator<Item = Remembered> {
        let wanted = usize::try_from(self.count.saturating_sub(count)).unwrap_or(usize::MAX);
        self.recent
            .iter()
            .skip(self.recent.len().saturating_sub(wanted))
            .copied()
    }

    /// Takes in what was stored. `recent` ends with update number `count`, and may repeat known
    /// ones.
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
