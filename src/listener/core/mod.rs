//! Every decision of a replica, with no I/O and no clock: records in, commits and records out.
//!
//! A turn is: any number of [`Core::on_event`], then [`Core::stage`] for what to write, then
//! [`Core::settle`] with the result, then [`Core::next_record`] until it gives `None`.

mod acks;
mod asking;
mod claims;
mod merge;
mod recovery;
mod replies;

use std::{mem, sync::Arc, time::Duration};

use acks::{Acks, Staged};
pub use asking::Bootstrap;
use asking::{Asking, Link};
use claims::Claims;
use recovery::{Recovery, Situation};
use replies::Replies;

use crate::{
    clock::Now,
    config::State,
    journal::{Progress, Writer},
    kafka::{Event, Gap},
    position::{Bookmark, Position},
    stamps::{Admission, Provenance, RecentMarks, SKIPPED_UPDATES, Stamp, Timers},
    validation::{Outcome, Verdict},
    wire::{self, AckConfig, Kind, Message, Outgoing, PendingAck, Record, Standing, Status},
};

const EXPIRY_RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Options {
    pub replica: String,
    /// See [`Status::instance`].
    pub instance: String,
    /// This process's first id in `request-config`.
    pub reference: String,
    pub bootstrap_timeout: Duration,
    pub upstream_ids_only: bool,
    pub is_workspace: bool,
    /// It starts at the end of the topic, on its baseline.
    pub fresh: bool,
    pub seed: u64,
}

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

pub(crate) struct Core {
    options: Options,
    /// What will be on disk if the next write succeeds.
    next: Stored,
    timers: Timers,
    /// What to go back to if it fails.
    committed: (Stored, Timers),
    has_written: bool,
    recovery: Recovery,
    asking: Asking,
    replies: Replies,
    acks: Acks,
    claims: Claims,
    recent_marks: RecentMarks,
    /// The backlog is from before this replica existed, so nobody waits for its acks.
    is_newcomer: bool,
    /// When this process last had all of the topic.
    in_touch_at: Option<Duration>,
    no_expiry_before: Duration,
    status_wanted: bool,
    heartbeat: Duration,
}

/// What could not be written, without which the replica must not start.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum CannotStart {
    #[error("cannot write the bootstrap reply")]
    Reply,
    #[error("cannot write the config")]
    Config,
}

/// What a turn has to write.
pub(crate) enum Write<'a> {
    /// Nothing yet, and the turn is not to be settled.
    Deferred,
    Nothing,
    This(&'a Stored),
}

impl Core {
    /// `is_written` says whether the directory holds `stored` already.
    pub fn new(options: Options, mut stored: Stored, is_written: bool, now: Now) -> Self {
        let has_position = stored.progress.bookmark.is_some();
        let recovery = match (options.fresh, is_written, has_position) {
            (true, ..) => Recovery::Complete,
            (false, false, _) => Recovery::Rebuilding,
            (false, true, false) => Recovery::Rereading,
            (false, true, true) => Recovery::PROVISIONAL,
        };
        stored.progress.gap |= !has_position;
        if options.fresh {
            stored.provenance.log.ask_for_recall(now.wall_ms);
        } else if options.is_workspace && !has_position {
            // It may start after an earlier life of the workspace.
            stored.provenance.log.ask_for_recall(i64::MIN);
        }
        let mut acks = Acks::default();
        if stored.progress.gap {
            acks.allow_hold();
        }
        let timers = Timers::restore(&stored.state, &stored.provenance.ends, now);
        Self {
            asking: Asking::new(now.steady, options.bootstrap_timeout, options.seed),
            replies: Replies::new(&options.reference),
            claims: Claims::starting_at(&stored.progress.position()),
            committed: (stored.clone(), timers.clone()),
            next: stored,
            timers,
            recent_marks: RecentMarks::default(),
            has_written: is_written,
            recovery,
            acks,
            is_newcomer: !is_written,
            in_touch_at: None,
            no_expiry_before: Duration::ZERO,
            status_wanted: false,
            heartbeat: wire::HEARTBEAT,
            options,
        }
    }

    pub fn on_event(&mut self, event: Event, now: Now) {
        match event {
            Event::Gap(gap, bookmark) => self.on_gap(gap, bookmark, now),
            Event::Placed(bookmark) => self.on_placed(bookmark, now),
            Event::Earlier(update) => self.next.provenance.log.recall(&update),
            Event::Record(record) => self.on_record(&record, now),
            Event::Passed(_) => {}
            Event::CaughtUp => self.on_caught_up(now),
            Event::Trouble(_) => {
                // What is sent from now on cannot be told from what was there before.
                self.is_newcomer = false;
                self.asking.link = Link::Troubled;
            }
        }
    }

    fn on_caught_up(&mut self, now: Now) {
        let provenance = &mut self.next.provenance;
        provenance.log.finish_recall();
        if provenance.log.take_skipped() {
            tracing::warn!("{SKIPPED_UPDATES}");
            provenance.has_lost_records = true;
        }
        self.asking.link = Link::CaughtUp;
        self.is_newcomer = false;
        self.in_touch_at = Some(now.steady);
    }

    fn on_placed(&mut self, bookmark: &Bookmark, now: Now) {
        self.next.provenance.log.restart_recall();
        if self.next.progress.bookmark.replace(bookmark.clone()).is_none() {
            self.next.provenance.log.begin(&bookmark.position);
            self.claims = Claims::starting_at(&bookmark.position);
            self.note_missed();
        }
        // A request or its reply may have been lost while the topic was out of reach.
        if self.asking.link == Link::Troubled && self.asking.wants_a_reply() {
            self.asking.ask_now(now.steady);
        }
        self.asking.link = Link::Placed;
    }

    fn on_gap(&mut self, gap: Gap, bookmark: &Bookmark, now: Now) {
        // With no position of its own, a replica has nothing for a gap to break.
        if self.next.progress.bookmark.is_none() {
            return;
        }
        self.next.progress.bookmark = Some(bookmark.clone());
        if gap == Gap::Cut {
            self.next.provenance.log.resume_after_cut(&bookmark.position);
            self.recovery = self.recovery.after_cut();
        } else {
            self.next.provenance.log.resume_after_hole(&bookmark.position);
            self.next.provenance.has_lost_records = true;
        }
        self.claims = Claims::starting_at(&bookmark.position);
        self.recent_marks = RecentMarks::default();
        self.note_missed();
        self.acks.allow_hold();
        self.asking.ask_now(now.steady);
    }

    /// Notes that updates before the present position may be lacking.
    fn note_missed(&mut self) {
        let Stored { progress, provenance, .. } = &mut self.next;
        progress.gap = true;
        provenance.missed = Some(provenance.log.horizon(progress.position()));
        self.replies.renew_reference();
        self.replies.forget_agreement();
    }

    fn on_record(&mut self, record: &Record, now: Now) {
        self.next.provenance.log.finish_recall();
        self.next.progress.bookmark.get_or_insert_default().pass(record.at, record.mark);
        self.recent_marks.add(record.at, record.mark);
        if !record.backlog {
            self.in_touch_at = Some(now.steady);
        }
        let Some(message) = &record.message else { return };
        match message.kind {
            Kind::Upsert | Kind::Edit => {
                self.claims.on_update(record.at);
                match wire::identify(record).map(|update| self.next.provenance.log.admit(&update)) {
                    Some(Admission::New(stamp)) => self.on_update(record, message, stamp, now),
                    // What a repeat says of the service is as old as its original.
                    _ => return self.claims.on_doubt(record.at),
                }
            }
            Kind::UpsertAll => self.on_reply(record, message, now),
            Kind::Notify => self.on_notify(record, message, now),
            Kind::Resync => self.on_resync(record, message, now),
            Kind::Ack | Kind::EditAck | Kind::RequestConfig | Kind::Status => {}
        }
        self.listen_for_service(record, message);
    }

    fn on_update(&mut self, record: &Record, update: &Message, stamp: Stamp, now: Now) {
        let is_upstreams =
            update.reference.starts_with(wire::API_PREFIX) || update.reference == wire::DIRECT_REFERENCE;
        if self.options.upstream_ids_only && !is_upstreams {
            return self.claims.on_failure(record.at);
        }
        let verdict = self.apply(record, update, stamp, now);
        let first_end = self.timers.start_all(&verdict, record.clocks(self.in_touch_at, now), now);
        let mut has_missed_its_time = false;
        if let Some(until) = first_end
            && record.backlog
        {
            has_missed_its_time = !self.timers.is_running(until, now);
            self.claims.on_guessed_end(record.at, until);
            if self.next.provenance.has_heard_service {
                self.asking.ask_for_repair(now.steady);
            }
        }
        self.expire(now);
        if self.is_newcomer && record.backlog {
            if verdict.outcome() != Outcome::Success {
                self.claims.on_failure(record.at);
            }
            return;
        }
        let deserves_an_ack = record.deserves_an_answer(self.in_touch_at, now) && !has_missed_its_time;
        // An ack that will not be sent must not keep its state alive.
        let is_whole = update.kind == Kind::Upsert && !update.wants_brief_ack() && deserves_an_ack;
        // If the API is there to store a whole ack, it is there to be asked.
        let is_held = is_whole && is_upstreams && self.asking.wants_a_reply() && self.acks.hold(now.steady);
        if is_held && self.asking.ended().is_some() {
            self.asking.ask_now(now.steady);
        }
        let ack = PendingAck {
            kind: if update.kind == Kind::Edit { Kind::EditAck } else { Kind::Ack },
            reference: wire::ack_reference(update, record.time_ms, now.wall_ms),
            answers: record.at,
            outcome: verdict.outcome(),
            error: verdict.error(),
            config: if is_whole {
                AckConfig::Whole(self.next.state.clone())
            } else {
                AckConfig::Brief(verdict.accepted())
            },
        };
        self.acks.stage(Staged { ack, has_items: verdict.has_items(), deserves_an_ack });
    }

    fn apply(&mut self, record: &Record, update: &Message, stamp: Stamp, now: Now) -> Verdict {
        let was_disabled = self.is_disabled();
        let Stored { state, progress, provenance } = &mut self.next;
        let tenancy = self.options.is_workspace.then_some(&mut progress.tenancy);
        let (verdict, after) = wire::apply(update, state, tenancy);
        *state = after;
        if update.kind == Kind::Edit && update.tenancy().is_some() {
            provenance.stamps.tenancy = Some(stamp);
        }
        provenance.stamps.record(&verdict, stamp, record.backlog);
        provenance.stamps.sweep_if_due(state);
        if verdict.has_items() {
            progress.last_update_ms = progress.last_update_ms.max(Some(record.seen_ms(now.wall_ms)));
        }
        if was_disabled && !self.is_disabled() {
            self.asking.ask_now(now.steady);
        }
        verdict
    }

    fn is_disabled(&self) -> bool {
        self.next.progress.tenancy.as_ref().is_some_and(|tenancy| !tenancy.enabled)
    }

    fn expire(&mut self, now: Now) {
        self.claims.review_guesses(|until| self.timers.is_running(until, now));
        if now.steady >= self.no_expiry_before
            && let Some(state) = self.timers.expire(&self.next.state, now)
        {
            self.next.state = state;
        }
    }

    /// What must be durable before [`settle`](Self::settle) is called.
    pub fn stage(&mut self, now: Now) -> Write<'_> {
        self.expire(now);
        self.review_recovery(now);
        let is_first = !self.has_written && self.recovery != Recovery::Rebuilding;
        let ends_start_up = self.asking.ended().is_none() && self.asking.is_over(now.steady, false);
        if self.recovery.defers_writes(self.asking.link) && !is_first && !ends_start_up {
            return Write::Deferred;
        }
        if !is_first && Arc::ptr_eq(&self.next.state, &self.committed.0.state) {
            return Write::Nothing;
        }
        Write::This(self.storable(now))
    }

    fn review_recovery(&mut self, now: Now) {
        let has_read_backlog = self.asking.link != Link::Placed;
        let situation = Situation {
            link: self.asking.link,
            is_write_due: self.asking.is_over(now.steady, self.replies.has_staged())
                || has_read_backlog && self.acks.has_staged(),
            is_ready: self.asking.ended().is_some(),
            has_gap: self.next.progress.gap || self.committed.0.progress.gap,
            needs_the_service: self.may_lack_what_the_service_has(),
        };
        self.recovery = self.recovery.next(&situation, now.steady);
    }

    /// A replica that has read the topic from its very first record can lack nothing.
    fn may_lack_what_the_service_has(&self) -> bool {
        let generation = self.next.provenance.log.generation();
        let has_missed_records = generation.number > 0 || !Position::default().covers(&generation.since);
        has_missed_records && self.next.provenance.has_heard_service && !self.replies.agrees_with_service()
    }

    /// Takes the state as it was written, or why it was not. Gives the verdicts of the turn.
    pub fn settle(
        &mut self,
        written: Result<Arc<State>, String>,
        now: Now,
    ) -> Result<Vec<Outcome>, CannotStart> {
        match &written {
            Ok(state) => self.next.state = state.clone(),
            Err(_) if self.replies.has_staged() && self.asking.ended().is_none() => {
                return Err(CannotStart::Reply);
            }
            Err(_) if !self.has_written => return Err(CannotStart::Config),
            Err(_) => self.roll_back(now),
        }
        self.has_written = true;
        self.remember_as_committed();
        let verdicts = self.acks.release(written.as_ref().err().map(String::as_str), &self.next.state);
        for (at, _) in verdicts.iter().filter(|(_, outcome)| *outcome != Outcome::Success) {
            self.claims.on_failure(*at);
        }
        self.adopt_staged_replies();
        self.asking.review(now.steady);
        self.review_recovery(now);
        Ok(verdicts.into_iter().map(|(_, outcome)| outcome).collect())
    }

    /// The position moves on, and so does what is known of the log: a change whose sender was told of
    /// failure must not come back.
    fn roll_back(&mut self, now: Now) {
        let has_lost_a_reply = self.replies.discard_staged();
        let (committed, timers) = &self.committed;
        let Stored { state, progress, provenance } = &mut self.next;
        let has_lost_changes = provenance.stamps.differs_from(&committed.provenance.stamps);
        state.clone_from(&committed.state);
        progress.tenancy.clone_from(&committed.progress.tenancy);
        progress.last_update_ms = committed.progress.last_update_ms;
        progress.gap |= committed.progress.gap;
        provenance.stamps.clone_from(&committed.provenance.stamps);
        provenance.has_lost_records |= has_lost_changes || committed.provenance.has_lost_records;
        self.timers.clone_from(timers);
        self.no_expiry_before = now.steady + EXPIRY_RETRY;
        if has_lost_changes {
            self.note_missed();
            self.claims.on_failed_write();
        }
        if has_lost_a_reply || has_lost_changes {
            self.asking.ask_for_repair(now.steady);
        }
    }

    /// Keeps only what [`roll_back`](Self::roll_back) needs, since this runs on every turn.
    fn remember_as_committed(&mut self) {
        let (committed, timers) = &mut self.committed;
        committed.state.clone_from(&self.next.state);
        committed.progress.clone_from(&self.next.progress);
        committed.provenance.stamps.clone_from(&self.next.provenance.stamps);
        committed.provenance.has_lost_records = self.next.provenance.has_lost_records;
        timers.clone_from(&self.timers);
    }

    /// The next record to send. `last_chance` lets go of acks that are being held.
    pub fn next_record(&mut self, now: Now, last_chance: bool) -> Option<Outgoing> {
        if !last_chance && self.asking.take_turn(now.steady) {
            return Some(self.replies.request());
        }
        let ack = self.acks.next(now.steady, last_chance)?;
        Some(ack.to_record(&self.options.replica, &self.options.instance))
    }

    pub fn waiting_acks(&self) -> usize {
        self.acks.waiting()
    }

    pub fn bootstrap(&self) -> Option<Bootstrap> {
        self.asking.ended()
    }

    pub fn has_caught_up(&self) -> bool {
        self.asking.link == Link::CaughtUp
    }

    /// Whether all that has been read is on disk, so that the position may be stored too.
    pub fn is_written(&self) -> bool {
        self.has_written && Arc::ptr_eq(&self.next.state, &self.committed.0.state)
    }

    /// Whether workers that ran on an earlier directory may take this one's values.
    pub fn is_complete(&self) -> bool {
        self.recovery == Recovery::Complete
    }

    /// Whether only the service's reply can make it complete.
    pub fn waits_for_service(&self) -> bool {
        !self.is_complete() && self.next.progress.gap && self.may_lack_what_the_service_has()
    }

    pub fn storable(&mut self, now: Now) -> &Stored {
        self.next.provenance.ends = self.timers.ends(now);
        &self.next
    }

    /// Whether it wants [`Event::Earlier`].
    pub fn must_recall(&self) -> bool {
        self.next.provenance.log.must_recall()
    }

    pub fn has_position(&self) -> bool {
        self.next.progress.bookmark.is_some()
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    /// Changes whenever an update has been read.
    pub fn settled(&self) -> &Position {
        self.claims.settled()
    }

    /// Whether the service has asked for a status since the last call.
    pub fn take_status_request(&mut self) -> bool {
        mem::take(&mut self.status_wanted)
    }

    fn standing(&self) -> Standing {
        Standing::new(self.next.progress.position(), self.claims.settled().clone(), self.next.state.digest)
    }

    /// The replica's own part of its status.
    pub fn status(&self) -> Status {
        Status {
            replica: self.options.replica.clone(),
            instance: self.options.instance.clone(),
            standing: self.standing(),
            since: self.next.provenance.log.generation().since.clone(),
            has_lost_records: self.next.provenance.has_lost_records,
            version: self.next.state.version,
            heartbeat_ms: self.heartbeat.as_millis() as u64,
            ready: self.asking.ended().is_some(),
            ..self.claims.status()
        }
    }
}

#[cfg(test)]
pub(crate) mod rig;
#[cfg(test)]
mod tests;
