//! Every decision of a replica, with no I/O and no clock: records in, commits and records out.
//!
//! A turn is: any number of [`Core::on_event`], then [`Core::stage`] for what to write, then
//! [`Core::settle`] with the result, then [`Core::next_record`] until it gives `None`.

mod asking;
mod merge;

use std::{
    collections::{BTreeSet, VecDeque},
    mem,
    sync::Arc,
    time::Duration,
};

pub use asking::Bootstrap;
use asking::{Asking, Link};
use merge::{Stored, Touched};

use crate::{
    clock::Now,
    config::State,
    journal::Progress,
    kafka::Event,
    limits,
    position::{Offset, Position},
    text::{clip, plain},
    validation::{Address, Outcome},
    wire::{self, AckConfig, Kind, Message, Notify, Outgoing, PendingAck, Record, Reply, Standing, Status},
};

/// How long the first whole acks wait for a bootstrap reply. See [`Core::on_update`].
const ACK_HOLD: Duration = Duration::from_millis(500);
const EXPIRY_RETRY: Duration = Duration::from_secs(1);
const REMEMBERED_FAILURES: usize = 16;

pub(super) struct Options {
    pub replica: String,
    /// This process's id in `request-config`.
    pub reference: String,
    pub bootstrap_timeout: Duration,
    pub upstream_ids_only: bool,
    pub is_workspace: bool,
    pub seed: u64,
}

pub(super) struct Core {
    options: Options,
    /// What is on disk, and what will be if the next write succeeds.
    committed: (Arc<State>, Progress),
    state: Arc<State>,
    progress: Progress,
    staged: Vec<Staged>,
    staged_reply: Option<Adopted>,
    touched: Touched,
    /// The time of the last update from before this process, while no gap has followed it.
    inherited_ms: Option<i64>,
    /// See [`Status::since`].
    since: Position,
    /// See [`Standing::settled`].
    settled: Position,
    /// The position of the newest reply from the service.
    adopted: Position,
    asking: Asking,
    outbox: VecDeque<PendingAck>,
    /// We have never had a config, or have missed records, and have held no ack for that yet.
    is_uninformed: bool,
    held_until: Option<Duration>,
    no_expiry_before: Duration,
    failed: VecDeque<Offset>,
    drift: BTreeSet<Address>,
    /// By how much our digest was off after the last reply. Asking again would not change that.
    known_difference: Option<u64>,
    status_wanted: bool,
    heartbeat: Duration,
}

/// An update that waits for the write.
struct Staged {
    ack: PendingAck,
    has_items: bool,
    deserves_an_ack: bool,
}

struct Adopted {
    position: Option<Position>,
    drift: BTreeSet<Address>,
    difference: Option<u64>,
}

/// The bootstrap reply could not be written, so the replica must not start.
#[derive(Debug, PartialEq)]
pub(super) struct CannotStart;

impl Core {
    pub fn new(options: Options, state: Arc<State>, progress: Progress, now: Now) -> Self {
        Self {
            asking: Asking::new(now.steady, options.bootstrap_timeout, options.seed),
            options,
            committed: (state.clone(), progress.clone()),
            inherited_ms: progress.last_update_ms.filter(|_| !progress.gap),
            is_uninformed: progress.gap || state.digest == 0 && progress.last_update_ms.is_none(),
            state,
            progress,
            staged: Vec::new(),
            staged_reply: None,
            touched: Touched::default(),
            since: Position::default(),
            settled: Position::default(),
            adopted: Position::default(),
            outbox: VecDeque::new(),
            held_until: None,
            no_expiry_before: Duration::ZERO,
            failed: VecDeque::new(),
            drift: BTreeSet::new(),
            known_difference: None,
            status_wanted: false,
            heartbeat: wire::HEARTBEAT,
        }
    }

    pub fn on_event(&mut self, event: Event, now: Now) {
        match event {
            Event::Placed(bookmark, gap) => {
                if gap.is_some() || self.progress.bookmark.is_none() {
                    self.since = bookmark.position.clone();
                }
                if gap.is_some() || self.settled == Position::default() {
                    self.settled = bookmark.position.clone();
                }
                if gap.is_some() {
                    // What was missed may be newer than anything we hold, so a reply wins over it all.
                    (self.touched, self.inherited_ms, self.known_difference) = Default::default();
                    (self.adopted, self.failed, self.progress.gap) =
                        (Position::default(), VecDeque::new(), true);
                    self.is_uninformed = true;
                }
                // A request or its reply may have been lost while the topic was out of reach.
                if gap.is_some() || self.asking.link == Link::Troubled && self.asking.wants_a_reply() {
                    self.asking.ask_now(now.steady);
                }
                self.progress.bookmark = Some(bookmark.clone());
                self.asking.link = Link::Placed;
            }
            Event::CaughtUp => self.asking.link = Link::CaughtUp,
            Event::Trouble(_) => self.asking.link = Link::Troubled,
            Event::Record(record) => self.on_record(&record, now),
        }
    }

    fn on_record(&mut self, record: &Record, now: Now) {
        self.progress.bookmark.get_or_insert_default().pass(record.at, record.mark);
        let Some(message) = &record.message else { return };
        match message.kind {
            Kind::Upsert | Kind::Edit => self.on_update(record, message, now),
            Kind::UpsertAll if message.reference == self.options.reference => self.on_reply(message, now),
            Kind::Notify if !record.backlog => {
                message.json().iter().for_each(|notify| self.on_notify(notify, now))
            }
            _ => {}
        }
    }

    fn on_update(&mut self, record: &Record, update: &Message, now: Now) {
        self.settled.pass(record.at);
        let is_upstreams =
            update.reference.starts_with(wire::API_PREFIX) || update.reference == wire::DIRECT_REFERENCE;
        if self.options.upstream_ids_only && !is_upstreams {
            return self.note_failure(record.at);
        }
        let is_whole = update.kind == Kind::Upsert && !update.wants_brief_ack();
        let deserves_an_ack = record.deserves_an_answer(now);
        // Upstream's API stores a whole ack over its config, so one from a replica that lacks that
        // config would wipe it. If the API is there to store it, it is there to be asked.
        if is_whole
            && is_upstreams
            && deserves_an_ack
            && mem::take(&mut self.is_uninformed)
            && self.asking.wants_a_reply()
        {
            self.held_until = Some(now.steady + ACK_HOLD);
            if self.asking.ended().is_some() {
                self.asking.ask_now(now.steady);
            }
        }
        let was_disabled = self.is_disabled();
        let tenancy = self.options.is_workspace.then_some(&mut self.progress.tenancy);
        let (verdict, state) = wire::apply(update, &self.state, tenancy);
        self.state = state;
        if was_disabled && !self.is_disabled() {
            self.asking.ask_now(now.steady);
        }
        self.expire(now);
        self.touched.record(&verdict.ops, record.at);
        if !verdict.ops.is_empty() {
            self.progress.last_update_ms =
                self.progress.last_update_ms.max(Some(record.seen_ms(now.wall_ms)));
        }
        let ack = PendingAck {
            kind: if update.kind == Kind::Edit { Kind::EditAck } else { Kind::Ack },
            reference: wire::ack_reference(update, record.time_ms, now.wall_ms),
            answers: record.at,
            outcome: verdict.outcome(),
            error: verdict.error(),
            // An ack that will not be sent must not keep its state alive.
            config: if is_whole && deserves_an_ack {
                AckConfig::Whole(self.state.clone())
            } else {
                AckConfig::Brief(verdict.accepted())
            },
        };
        self.staged.push(Staged { ack, has_items: !verdict.ops.is_empty(), deserves_an_ack });
    }

    fn on_reply(&mut self, message: &Message, now: Now) {
        let reply = match Reply::decode(message, &self.state.catalog) {
            Ok(reply) => reply,
            Err(cause) => return tracing::warn!("ignoring a bootstrap reply: {}", plain(&cause)),
        };
        let position = reply.coverage.as_ref().map(|it| it.position.clone());
        if position.as_ref().is_some_and(|position| !position.covers(&self.adopted)) {
            return;
        }
        if let Some(cause) = &reply.failure {
            tracing::warn!("the config was asked for, and refused: {}", plain(&clip(cause, 1000)));
        }
        if let Some(skipped) = reply.verdict.as_ref().and_then(|verdict| verdict.error()) {
            tracing::info!("bootstrap reply: {}", plain(&clip(&skipped, 1000)));
        }
        let is_older = reply.stored_ms.zip(self.inherited_ms).is_some_and(|(theirs, ours)| theirs < ours);
        let mut stored = if is_older { Stored::Stand } else { Stored::Yield };
        if let Some(tenancy) = reply.tenancy.as_ref().filter(|_| self.options.is_workspace) {
            let is_same_life =
                self.progress.tenancy.as_ref().is_some_and(|ours| ours.generation == tenancy.generation);
            stored = if is_same_life { stored } else { Stored::Go };
            // An edit that we have read since may have enabled or disabled the workspace.
            if !is_same_life || position.as_ref().is_some_and(|position| position.covers(&self.settled)) {
                self.progress.tenancy = Some(tenancy.clone());
            }
        }
        self.state = merge::merge(&self.state, &reply, &self.touched, stored, self.progress.gap);
        self.expire(now);
        self.progress.gap &= reply.failure.is_some();
        let coverage = reply.coverage.as_ref().filter(|_| reply.failure.is_none());
        self.staged_reply = Some(Adopted {
            drift: coverage.map(|_| merge::drift(&self.state, &reply, &self.touched)).unwrap_or_default(),
            difference: coverage
                .filter(|it| it.position.covers(&self.settled))
                .and_then(|it| self.difference(&it.digest)),
            position,
        });
    }

    fn on_notify(&mut self, notify: &Notify, now: Now) {
        self.status_wanted |= notify.started;
        self.heartbeat =
            Duration::from_millis(notify.heartbeat_ms).clamp(wire::HEARTBEAT, wire::SLOWEST_HEARTBEAT);
        self.expire(now);
        if !self.standing().is_comparable_to(&notify.standing)
            || !notify.standing.position.covers(&self.adopted)
        {
            return;
        }
        match self.difference(&notify.standing.digest) {
            Some(0) => (self.drift, self.known_difference) = Default::default(),
            difference if difference != self.known_difference && !self.is_disabled() => {
                self.asking.ask_for_repair(now.steady)
            }
            _ => {}
        }
    }

    /// The digest is a sum, so updates that both sides apply leave this as it is.
    fn difference(&self, digest: &str) -> Option<u64> {
        u64::from_str_radix(digest, 16).ok().map(|theirs| theirs.wrapping_sub(self.state.digest))
    }

    fn is_disabled(&self) -> bool {
        self.progress.tenancy.as_ref().is_some_and(|tenancy| !tenancy.enabled)
    }

    fn expire(&mut self, now: Now) {
        if self.state.next_expiry.is_some_and(|at| at <= now.wall_ms) && now.steady >= self.no_expiry_before {
            let mut draft = self.state.draft();
            draft.expire(now.wall_ms);
            self.state = draft.finish();
        }
    }

    /// What must be durable before [`settle`](Self::settle) is called, if anything.
    pub fn stage(&mut self, now: Now) -> Option<(Arc<State>, &Progress)> {
        self.expire(now);
        (!Arc::ptr_eq(&self.state, &self.committed.0)).then(|| (self.state.clone(), &self.progress))
    }

    /// Takes the state as it was written, or why it was not. Gives the verdicts of the turn.
    pub fn settle(
        &mut self,
        written: Result<Arc<State>, String>,
        now: Now,
    ) -> Result<Vec<Outcome>, CannotStart> {
        self.touched.settle(written.is_ok());
        let reply = self.staged_reply.take();
        match &written {
            Ok(state) => self.state = state.clone(),
            Err(_) if reply.is_some() && self.asking.ended().is_none() => return Err(CannotStart),
            Err(_) => {
                let (state, progress) = self.committed.clone();
                // The position moves on: a change whose sender was told of failure must not come back.
                let gap = progress.gap || self.progress.gap;
                (self.state, self.progress) =
                    (state, Progress { bookmark: self.progress.bookmark.take(), gap, ..progress });
                (self.no_expiry_before, self.known_difference) = (now.steady + EXPIRY_RETRY, None);
                if reply.is_some() || self.staged.iter().any(|it| it.has_items && !it.deserves_an_ack) {
                    self.asking.ask_for_repair(now.steady);
                }
            }
        }
        self.committed.0 = self.state.clone();
        if self.committed.1 != self.progress {
            self.committed.1 = self.progress.clone();
        }
        let outcomes = mem::take(&mut self.staged)
            .into_iter()
            .map(|it| self.release(it, written.as_ref().err()))
            .collect();
        if let Some(reply) = reply.filter(|_| written.is_ok()) {
            self.adopt(reply);
        }
        self.asking.review(now.steady);
        Ok(outcomes)
    }

    fn release(
        &mut self,
        Staged { mut ack, has_items, deserves_an_ack }: Staged,
        failure: Option<&String>,
    ) -> Outcome {
        match (failure, &mut ack.config) {
            (Some(cause), _) if has_items => {
                (ack.outcome, ack.error) = (Outcome::Failure, Some(format!("failed to persist: {cause}")))
            }
            (Some(_), AckConfig::Whole(state)) => *state = self.state.clone(),
            _ => {}
        }
        let outcome = ack.outcome;
        if let Some(error) = &ack.error {
            tracing::warn!(
                "update {}: {outcome}: {}",
                plain(&clip(&ack.reference, 200)),
                plain(&clip(error, 1000))
            );
            self.note_failure(ack.answers);
        }
        self.outbox.extend(deserves_an_ack.then_some(ack));
        outcome
    }

    fn note_failure(&mut self, at: Offset) {
        if self.failed.len() == REMEMBERED_FAILURES {
            self.failed.pop_front();
        }
        self.failed.push_back(at);
    }

    fn adopt(&mut self, reply: Adopted) {
        self.asking.on_reply();
        if let Some(position) = reply.position {
            (self.adopted, self.drift, self.known_difference) = (position, reply.drift, reply.difference);
        }
        if self.held_until.take().is_some() {
            for ack in &mut self.outbox {
                if let AckConfig::Whole(state) = &mut ack.config {
                    *state = self.state.clone();
                }
            }
        }
    }

    /// The next record to send. `last_chance` lets go of acks that are being held.
    pub fn next_record(&mut self, now: Now, last_chance: bool) -> Option<Outgoing> {
        if !last_chance && self.asking.take_turn(now.steady) {
            return Some(Outgoing::request_config(&self.options.reference));
        }
        self.held_until.take_if(|until| last_chance || now.steady >= *until);
        self.outbox
            .pop_front_if(|_| self.held_until.is_none())
            .map(|ack| ack.to_record(&self.options.replica))
    }

    pub fn waiting_acks(&self) -> usize {
        self.outbox.len()
    }

    pub fn bootstrap(&self) -> Option<Bootstrap> {
        self.asking.ended()
    }

    pub fn is_reading_the_backlog(&self) -> bool {
        self.asking.link == Link::Placed
    }

    pub fn has_caught_up(&self) -> bool {
        self.asking.link == Link::CaughtUp
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    pub fn replica(&self) -> &str {
        &self.options.replica
    }

    /// Changes whenever an update has been read.
    pub fn settled(&self) -> &Position {
        &self.settled
    }

    /// Whether the service has asked for a status since the last call.
    pub fn take_status_request(&mut self) -> bool {
        mem::take(&mut self.status_wanted)
    }

    fn standing(&self) -> Standing {
        let position = self.progress.bookmark.as_ref().map(|it| it.position.clone()).unwrap_or_default();
        Standing::new(position, self.settled.clone(), self.state.digest)
    }

    /// The replica's own part of its status.
    pub fn status(&self) -> Status {
        Status {
            replica: self.options.replica.clone(),
            standing: self.standing(),
            since: self.since.clone(),
            version: self.state.version,
            heartbeat_ms: self.heartbeat.as_millis() as u64,
            ready: self.asking.ended().is_some(),
            failed: self.failed.iter().copied().collect(),
            drift: self.drift.iter().take(limits::LISTED_KEYS).cloned().collect(),
            drift_count: self.drift.len(),
            ..Status::default()
        }
    }
}

#[cfg(test)]
mod rig;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
