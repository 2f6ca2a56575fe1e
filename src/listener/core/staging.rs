//! What the directory will hold after the next write, and what to go back to if that write fails.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use super::merge::{MergeMode, merge};
use crate::{
    config::State,
    journal::{Progress, Tenancy, Writer},
    stamps::{
        Admission, Announcement, Cell, Provenance, SKIPPED_UPDATES, Stamp, Timers, UpdateRecord,
    },
    support::clock::{self, Now, SendTime},
    topic::position::{Bookmark, Offset},
    validation::{Address, Verdict},
    wire::{self, Kind, Message, Record, Reply},
};

/// How soon the end of a temporary override is written again after a failed write.
const EXPIRY_RETRY: Duration = Duration::from_secs(1);

/// What the directory holds.
#[derive(Clone)]
pub(crate) struct Stored {
    pub state: Arc<State>,
    pub progress: Progress,
    pub provenance: Provenance,
}

impl Stored {
    pub fn of(writer: &Writer) -> Self {
        Self {
            state: writer.state().clone(),
            progress: writer.progress().clone(),
            provenance: writer.provenance().clone(),
        }
    }
}

pub(super) struct Staging {
    next: Stored,
    timers: Timers,
    /// Only the parts that [`roll_back`](Self::roll_back) reads are kept up to date.
    written: Stored,
    written_timers: Timers,
    has_written: bool,
    no_expiry_before: Duration,
}

impl Staging {
    pub fn new(stored: Stored, is_written: bool, now: Now) -> Self {
        let timers = Timers::restore(&stored.state, &stored.provenance.ends, now);
        Self {
            written: stored.clone(),
            written_timers: timers.clone(),
            next: stored,
            timers,
            has_written: is_written,
            no_expiry_before: Duration::ZERO,
        }
    }

    pub fn state(&self) -> &Arc<State> {
        &self.next.state
    }

    pub fn progress(&self) -> &Progress {
        &self.next.progress
    }

    pub fn provenance(&self) -> &Provenance {
        &self.next.provenance
    }

    pub fn written_state(&self) -> &Arc<State> {
        &self.written.state
    }

    pub fn is_disabled(&self) -> bool {
        self.next
            .progress
            .tenancy
            .as_ref()
            .is_some_and(|tenancy| !tenancy.enabled)
    }

    /// See [`Progress::needs_reply`].
    pub fn needs_reply(&self) -> bool {
        self.next.progress.needs_reply
    }

    /// As [`needs_reply`](Self::needs_reply), but true until the reply's values are on disk too.
    pub fn needs_written_reply(&self) -> bool {
        self.needs_reply() || self.written.progress.needs_reply
    }
}

/// Following the topic.
impl Staging {
    /// Reading starts, or goes on, from here. Returns whether that is the first position ever.
    pub fn seek(&mut self, bookmark: &Bookmark) -> bool {
        let is_first = self.next.progress.bookmark.is_none();
        self.next.progress.bookmark = Some(bookmark.clone());
        self.next.provenance.log.restart_recall();
        if is_first {
            self.next.provenance.log.begin(&bookmark.position);
        }
        is_first
    }

    /// Reading goes on from here, in a log that has lost its end or is another.
    pub fn resume_after_cut(&mut self, bookmark: &Bookmark) {
        self.next.progress.bookmark = Some(bookmark.clone());
        self.next
            .provenance
            .log
            .resume_after_cut(&bookmark.position);
    }

    /// Reading goes on from here, after records that were never read.
    pub fn resume_after_hole(&mut self, bookmark: &Bookmark) {
        self.next.progress.bookmark = Some(bookmark.clone());
        self.next
            .provenance
            .log
            .resume_after_hole(&bookmark.position);
        self.next.provenance.has_lost_records = true;
    }

    /// Notes that updates before the present position may be lacking.
    pub fn note_missed(&mut self) {
        let Stored {
            progress,
            provenance,
            ..
        } = &mut self.next;
        progress.needs_reply = true;
        provenance.missed_before = Some(provenance.log.log_position(progress.position()));
    }

    pub fn recall(&mut self, update: &UpdateRecord) {
        self.next.provenance.log.recall(update);
    }

    /// Moves the bookmark past any record.
    pub fn advance_past(&mut self, record: &Record) {
        self.next.provenance.log.finish_recall();
        record.advance(self.next.progress.bookmark.get_or_insert_default());
    }

    pub fn on_caught_up(&mut self) {
        let provenance = &mut self.next.provenance;
        provenance.log.finish_recall();
        if provenance.log.take_skipped() {
            tracing::warn!("{SKIPPED_UPDATES}");
            provenance.has_lost_records = true;
        }
    }

    /// Notes that the record at hand was written after the last cut of the log.
    pub fn note_record_after_cut(&mut self) {
        self.next.provenance.log.pass_cut();
    }

    pub fn note_service(&mut self) {
        self.next.provenance.has_heard_service = true;
    }

    pub fn note_fleet_topic(&mut self, is_in_use: bool) {
        self.next.provenance.has_fleet_topic = is_in_use;
    }

    pub fn add_sighting(&mut self, announcement: &Announcement, record: Offset) {
        let Stored {
            progress,
            provenance,
            ..
        } = &mut self.next;
        let at = provenance.log.log_position(progress.position());
        provenance.sightings.add(announcement, record, at);
    }
}

/// Changing values.
impl Staging {
    /// The stamp of an update, or `None` if it has been applied before.
    pub fn admit(&mut self, record: &Record) -> Option<Stamp> {
        match self.next.provenance.log.admit(&wire::identify(record)?) {
            Admission::New(stamp) => Some(stamp),
            Admission::Repeat | Admission::PossibleRepeat => None,
        }
    }

    /// Runs the ladder on an update, and applies and stamps what it accepts.
    pub fn apply(
        &mut self,
        record: &Record,
        update: &Message,
        stamp: Stamp,
        is_age_a_guess: bool,
        is_workspace: bool,
        now: Now,
    ) -> Verdict {
        let Stored {
            state,
            progress,
            provenance,
        } = &mut self.next;
        let tenancy = is_workspace.then_some(&mut progress.tenancy);
        let (verdict, after) = wire::apply(update, state, tenancy);
        let stamps_of = |sensor: Option<&str>, name: &str| {
            [Cell::of_override, Cell::of_temporary]
                .map(|cell| provenance.stamps.get(cell(sensor, name)))
        };
        if let Some(refusal) = wire::refusal_if_overtaken(update, &verdict, stamp, stamps_of) {
            return refusal;
        }
        *state = after;
        if update.kind == Kind::Edit && update.tenancy().is_some() {
            provenance.stamps.tenancy = Some(stamp);
        }
        provenance.stamps.record(&verdict, stamp, is_age_a_guess);
        provenance.stamps.sweep_if_due(state);
        if verdict.has_items() {
            progress.last_update_ms = progress
                .last_update_ms
                .max(Some(record.seen_ms(now.wall_ms)));
        }
        verdict
    }

    pub fn set_tenancy(&mut self, tenancy: Tenancy) {
        self.next.progress.tenancy = Some(tenancy);
    }

    /// Takes what is later in the reply at `at`, which closes any gap. Gives the keys that still
    /// differ.
    pub fn merge_reply(
        &mut self,
        reply: &Reply,
        at: Offset,
        mode: MergeMode,
        SendTime { sent_ms, age, .. }: SendTime,
        now: Now,
    ) -> BTreeSet<Address> {
        let Stored {
            state,
            progress,
            provenance,
        } = &mut self.next;
        let merged = merge(state, provenance, reply, at, mode);
        *state = merged.state;
        provenance.stamps.sweep_if_due(state);
        if mode == MergeMode::Resync {
            self.timers.lift_limits();
        }
        for until in merged.temporary_ends {
            let told_ms = reply
                .stamps
                .as_ref()
                .and_then(|(_, stamps)| stamps.left.get(&until).copied());
            let left = told_ms.map_or_else(|| clock::span(sent_ms, until), Duration::from_millis);
            self.timers.start(until, left.saturating_sub(age), now);
        }
        if reply.failure.is_none() {
            progress.needs_reply = false;
            provenance.has_lost_records = false;
        }
        merged.drift
    }

    /// See [`Timers::start_all`].
    pub fn start_timers(
        &mut self,
        verdict: &Verdict,
        send_time: SendTime,
        now: Now,
    ) -> Option<i64> {
        self.timers.start_all(verdict, send_time, now)
    }

    pub fn has_timers(&self, now: Now) -> bool {
        self.timers.time_left(now).next().is_some()
    }

    pub fn is_timer_running(&self, until: i64, now: Now) -> bool {
        self.timers.is_running(until, now)
    }

    pub fn expire(&mut self, now: Now) {
        if now.steady < self.no_expiry_before {
            return;
        }
        if let Some(state) = self.timers.expire(&self.next.state, now) {
            self.next.state = state;
        }
    }
}

/// Writing.
impl Staging {
    /// Whether the directory has ever held this replica's config.
    pub fn has_written(&self) -> bool {
        self.has_written
    }

    /// Whether a value may differ from the one on disk.
    pub fn has_changed(&self) -> bool {
        !Arc::ptr_eq(&self.next.state, &self.written.state)
    }

    pub fn storable(&mut self, now: Now) -> &Stored {
        self.next.provenance.ends = self.timers.ends(now);
        &self.next
    }

    /// Takes the state as the directory now has it, with its version.
    pub fn on_written(&mut self, state: Arc<State>) {
        self.next.state = state;
        self.has_written = true;
        self.remember_as_written();
    }

    /// Goes back to the values on disk. The position moves on, and so does what is known of the
    /// log: a change whose sender was told of failure must not come back. Returns whether any was
    /// lost.
    pub fn roll_back(&mut self, now: Now) -> bool {
        let written = &self.written;
        let Stored {
            state,
            progress,
            provenance,
        } = &mut self.next;
        let has_lost_changes = provenance.stamps.differs_from(&written.provenance.stamps);
        state.clone_from(&written.state);
        progress.tenancy.clone_from(&written.progress.tenancy);
        progress.last_update_ms = written.progress.last_update_ms;
        progress.needs_reply |= written.progress.needs_reply;
        provenance.stamps.clone_from(&written.provenance.stamps);
        provenance.has_lost_records |= has_lost_changes || written.provenance.has_lost_records;
        self.timers.clone_from(&self.written_timers);
        self.no_expiry_before = now.steady + EXPIRY_RETRY;
        if has_lost_changes {
            self.note_missed();
        }
        self.remember_as_written();
        has_lost_changes
    }

    fn remember_as_written(&mut self) {
        self.written.state.clone_from(&self.next.state);
        self.written.progress.clone_from(&self.next.progress);
        self.written
            .provenance
            .stamps
            .clone_from(&self.next.provenance.stamps);
        self.written.provenance.has_lost_records = self.next.provenance.has_lost_records;
        self.written_timers.clone_from(&self.timers);
    }
}
