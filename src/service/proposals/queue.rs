//! One workspace's proposals, in the order in which they take effect. No I/O and no clock.
//!
//! A proposal goes ahead when all before it are settled, and only plain updates may be on their way
//! together. A record that Kafka has not confirmed stays in the queue, and holds up all after it,
//! until it is read back or a new term has fenced it.

use std::{collections::VecDeque, mem, time::Duration};

use super::{
    Applied, Job, JobResult, Proposal, Ticket, WriteOutcome,
    entry::{Basis, Entry, Next, Stage},
    flight::{Delivery, End, Flight, Purpose},
    life::Progress,
    upkeep::Upkeep,
    view::{Readiness, Standing, Target, View},
};
use crate::{
    kafka::SendError,
    service::{
        api_error::{ApiError, ApiResult},
        model::Code,
        workspace::Portion,
    },
    support::{clock::Now, timers},
    topic::{position::Offset, term::Term},
    wire::Outgoing,
};

/// For an operator who ends a trial while its keys are being changed past the service.
const STEP_ATTEMPTS: u32 = 3;

/// What a queue wants done.
pub(super) enum Action {
    Send {
        ticket: Ticket,
        target: Target,
        term: Option<Term>,
        record: Outgoing,
    },
    /// Find the updates in that topic's history whose references begin so.
    LookUp(Ticket, Target, String),
    Run(Ticket, Job),
    /// Ask the proposer for its update.
    Plan(Ticket),
    Answer(Ticket, WriteOutcome),
    /// End this trial, for which no record is on its way.
    Lapse(u64),
    BeginNewTerm,
}

#[derive(Default)]
pub(super) struct Queue {
    /// Those that have begun come first.
    entries: VecDeque<Entry>,
    upkeep: Upkeep,
    /// How many records it has sent.
    sends: u64,
    /// When a proposal last went ahead. Upkeep does not count, since it is tried again for ever.
    moved_at: Duration,
    actions: Vec<Action>,
}

/// What it is told.
impl Queue {
    pub fn propose(&mut self, proposal: Proposal, now: Now) {
        self.entries.push_back(Entry::new(proposal, now));
    }

    /// With no record, the proposer has found its own answer and withdraws.
    pub fn on_planned(&mut self, ticket: Ticket, record: Option<Outgoing>, now: Now) {
        let Some(index) = self.index_of(ticket) else {
            return;
        };
        self.note_move(index, now);
        let entry = &mut self.entries[index];
        match (&entry.stage, record) {
            (Stage::Planning(basis), Some(record)) => {
                entry.stage = Stage::Planned(basis.clone(), record);
            }
            (Stage::Planning(_), None) => drop(self.entries.remove(index)),
            _ => {}
        }
    }

    /// `found` is the last update that an earlier write with the same key has made, with the
    /// changes of them all.
    pub fn on_looked_up(
        &mut self,
        ticket: Ticket,
        target: Target,
        found: ApiResult<Option<Applied>>,
        view: &View,
    ) {
        let Some(index) = self.index_of(ticket) else {
            return;
        };
        let entry = &mut self.entries[index];
        match found {
            Ok(None) => entry.looked_up_in = Some(view.term(target)),
            Ok(Some(part)) if entry.reference.has_part(&part.reference) => {
                entry.looked_up_in = Some(view.term(target));
                entry.changes_so_far = Some(part.changes);
            }
            Ok(Some(first)) if first.reference != entry.reference.as_str() => {
                let cause = "this Idempotency-Key has been used for another request";
                self.fail(
                    index,
                    ApiError::new(Code::IdempotencyKeyReused, cause),
                    view,
                );
            }
            Ok(Some(_)) if target == Target::Registry => entry.progress = Progress::Registered,
            Ok(Some(first)) => self.finish(index, WriteOutcome::Applied(first.into())),
            Err(error) => self.fail(index, error, view),
        }
    }

    pub fn on_job_done(&mut self, ticket: Ticket, result: JobResult, view: &View, now: Now) {
        let Some(index) = self.index_of(ticket) else {
            return;
        };
        let entry = &mut self.entries[index];
        let progress = match result {
            JobResult::End(Ok(end)) => return entry.end = End::At(end),
            JobResult::End(Err(_)) if entry.flight().is_some() => return entry.end = End::NotAsked,
            JobResult::End(Err(error))
            | JobResult::RegistryOpened(Err(error))
            | JobResult::TopicPrepared(Err(error)) => return self.fail(index, error, view),
            JobResult::RegistryOpened(Ok(())) => Progress::Begun,
            JobResult::TopicPrepared(Ok(start)) => Progress::TopicPrepared(start),
            JobResult::TopicDisposedOf(topic_kept) => Progress::TopicDisposedOf(topic_kept),
        };
        entry.progress = progress;
        entry.stage = Stage::Waiting;
        self.note_move(index, now);
    }

    /// The broker's word on a record, which may have been read back already.
    pub fn on_delivery(
        &mut self,
        ticket: Ticket,
        delivery: Result<Offset, SendError>,
        view: &View,
        now: Now,
    ) {
        let Some((index, flight)) = self.flight_that(|flight| flight.ticket == ticket) else {
            return;
        };
        match (delivery, flight.purpose) {
            (Ok(_), Purpose::Founding) => {
                let entry = &mut self.entries[index];
                if let Progress::TopicPrepared(start) = mem::take(&mut entry.progress) {
                    entry.progress = Progress::Founded(start);
                }
                entry.changes_so_far.get_or_insert_default();
                self.go_on(index, now);
            }
            (Ok(at), _) => {
                flight.delivery = Delivery::Confirmed {
                    at,
                    since: now.steady,
                };
            }
            (Err(cause), _) if cause.may_have_arrived() => {
                let cause = format!("Kafka did not confirm the update: {cause}");
                self.doubt(index, Code::Unconfirmed, &cause);
            }
            (
                Err(SendError::TooLarge),
                Purpose::TrialStep {
                    smaller: Some(portion),
                    ..
                },
            ) => {
                let entry = &mut self.entries[index];
                entry.portion = portion;
                entry.stage = Stage::Waiting;
            }
            (Err(cause), purpose) => {
                let error = if cause == SendError::TooLarge {
                    ApiError::new(Code::TooLarge, cause)
                } else {
                    let cause =
                        format!("nothing was done, because Kafka refused the update: {cause}");
                    ApiError::new(Code::KafkaRefused, cause)
                };
                self.pause_upkeep(purpose, &error.message, now);
                self.note_move(index, now);
                self.fail(index, error, view);
            }
        }
    }

    pub fn awaits(&self, target: Target, reference: &str) -> bool {
        let mut flights = self.entries.iter().filter_map(Entry::flight);
        flights.any(|flight| flight.target == target && flight.reference == reference)
    }

    /// A record has been read back and committed.
    pub fn on_applied(&mut self, target: Target, mut applied: Applied, now: Now) {
        let Some((index, flight)) = self
            .flight_that(|flight| flight.target == target && flight.reference == applied.reference)
        else {
            return;
        };
        let purpose = flight.purpose;
        self.note_move(index, now);
        if let (Purpose::TrialStep { .. }, Some(cause)) = (purpose, &applied.error) {
            return self.on_step_refused(index, purpose, cause, now);
        }
        let entry = &mut self.entries[index];
        let mut changes = entry.changes_so_far.take().unwrap_or_default();
        changes.append(&mut applied.changes);
        let is_last = match purpose {
            Purpose::Update => true,
            Purpose::TrialStep { is_whole, .. } => is_whole,
            Purpose::Founding | Purpose::Announcement => false,
            Purpose::Registration => {
                entry.progress = Progress::Registered;
                false
            }
        };
        if is_last {
            let applied = Applied { changes, ..applied };
            self.finish(index, WriteOutcome::Applied(applied.into()));
        } else {
            entry.changes_so_far = Some(changes);
            entry.portion = Portion::default();
            self.go_on(index, now);
        }
    }
}

/// What it wants.
impl Queue {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether a record for that topic is not settled.
    pub fn is_sending_to(&self, target: Target) -> bool {
        let mut flights = self.entries.iter().filter_map(Entry::flight);
        flights.any(|flight| flight.target == target)
    }

    pub fn poll(&mut self, view: &View, now: Now) -> Vec<Action> {
        if let Standing::Standby(error) = view.standing {
            self.abandon(error, view);
        } else {
            for index in (0..self.entries.len()).rev() {
                self.watch_flight(index, view, now);
            }
            self.make_room_for_upkeep(view, now);
            self.go_ahead(view, now);
            for index in (0..self.entries.len()).rev() {
                self.watch_waiting(index, view, now);
            }
        }
        mem::take(&mut self.actions)
    }

    /// The next leader's term settles what was sent.
    fn abandon(&mut self, error: &ApiError, view: &View) {
        while let Some(entry) = self.entries.front() {
            if entry.flight().is_some() {
                let cause = format!(
                    "it is not known whether the update counts: {}",
                    error.message
                );
                self.doubt(0, Code::NoLeader, &cause);
            }
            self.fail(0, error.clone(), view);
        }
    }

    fn watch_flight(&mut self, index: usize, view: &View, now: Now) {
        let entry = &self.entries[index];
        let Some(flight) = entry.flight() else { return };
        let topic = view.topic(flight.target);
        // A service that runs alone has no term to fence with. Its producer has given the record
        // up, so it takes one that is not in the topic by now for lost.
        let is_lost = match flight.term {
            Some(_) => flight.is_fenced(view) && (topic.is_some() || flight.is_doubtful()),
            None => {
                flight.is_doubtful() && (topic.is_none() || entry.end.is_read(view, flight.target))
            }
        };
        if is_lost {
            let cause = "the update was not read back before the service's term ended";
            self.doubt(index, Code::NoLeader, cause);
            self.note_move(index, now);
            self.entries.remove(index);
            return;
        }
        match (&flight.delivery, topic) {
            (Delivery::Confirmed { at, since }, Some(topic))
                if topic.reader_state().position.includes(*at)
                    || now.steady >= *since + timers::QUEUE_WAIT.get() =>
            {
                let why = view.problem().map(|problem| format!(": {problem}"));
                let cause = format!(
                    "the update is on the topic, but the service has not read it back yet{}",
                    why.unwrap_or_default()
                );
                self.doubt(index, Code::NotReadBack, &cause);
            }
            (Delivery::Doubtful, _) if flight.term.is_none() => {
                self.ask_for_end(index, flight.target, view);
            }
            (Delivery::Doubtful, _) if flight.term == view.term(flight.target) => {
                self.actions.push(Action::BeginNewTerm);
            }
            _ => {}
        }
    }

    /// Upkeep goes before all that has not begun, so a take-back waits for no planning.
    fn make_room_for_upkeep(&mut self, view: &View, now: Now) {
        self.upkeep.forget_what_has_ended(view);
        let is_due = self.upkeep.due(view, now.steady).is_some();
        let place = self.entries.iter().position(|entry| entry.work.is_none());
        match place {
            None if is_due => {
                let begun = self.entries.iter().take_while(|entry| entry.has_begun());
                self.entries.insert(begun.count(), Entry::for_upkeep(now));
            }
            Some(index) if !is_due && !self.entries[index].has_begun() => {
                self.entries.remove(index);
            }
            _ => {}
        }
    }

    /// Lets each proposal whose turn has come take its next step.
    fn go_ahead(&mut self, view: &View, now: Now) {
        let mut index = 0;
        while let Some(entry) = self.entries.get(index) {
            let mut earlier = self.entries.range(..index);
            if !earlier.all(|earlier| entry.may_follow(earlier)) {
                return;
            }
            match entry.stage {
                Stage::Sent(_) => index += 1,
                Stage::Planning(_) | Stage::Working => return,
                Stage::Waiting | Stage::Planned(..) => {
                    let is_ready = matches!(view.readiness(entry.targets(view)), Readiness::Ready);
                    if !is_ready || !self.take_step(index, view, now) {
                        return;
                    }
                }
            }
        }
    }

    /// Returns false if the proposal must wait for something.
    fn take_step(&mut self, index: usize, view: &View, now: Now) -> bool {
        let basis = Basis {
            sends: self.sends,
            term: view.term(Target::Own),
        };
        let entry = &mut self.entries[index];
        let ticket = entry.ticket;
        let next = entry.next(view, &self.upkeep, &basis, now);
        if !matches!(next, Next::Wait) {
            self.note_move(index, now);
        }
        let entry = &mut self.entries[index];
        match next {
            Next::Wait => return false,
            Next::LookUp(target) => {
                let key = entry.reference.key().unwrap_or_default().into();
                self.actions.push(Action::LookUp(ticket, target, key));
                return false;
            }
            Next::Plan => {
                entry.stage = Stage::Planning(basis);
                self.actions.push(Action::Plan(ticket));
            }
            Next::Run(job) => {
                entry.stage = Stage::Working;
                self.actions.push(Action::Run(ticket, job));
            }
            Next::Send(target, purpose, record) => {
                let (ticket, term) = (Ticket::new(), view.term(target));
                entry.stage = Stage::Sent(Flight {
                    ticket,
                    target,
                    reference: record.reference().into(),
                    term: term.clone(),
                    purpose,
                    delivery: Delivery::Pending,
                });
                self.sends += 1;
                self.actions.push(Action::Send {
                    ticket,
                    target,
                    term,
                    record,
                });
            }
            Next::Lapse(trial) => {
                self.entries.remove(index);
                self.actions.push(Action::Lapse(trial));
                return false;
            }
            Next::Finish(outcome) => {
                self.finish(index, outcome);
                // It may have left a repair to be made.
                self.make_room_for_upkeep(view, now);
            }
            Next::Leave => drop(self.entries.remove(index)),
        }
        true
    }

    /// Prepares a proposal that waits for its turn, or gives it up.
    fn watch_waiting(&mut self, index: usize, view: &View, now: Now) {
        let entry = &self.entries[index];
        if entry.work.is_none() || !matches!(entry.stage, Stage::Waiting | Stage::Planned(..)) {
            return;
        }
        // Those end by themselves, however long they take.
        let is_behind_work = self
            .entries
            .range(..index)
            .any(|earlier| matches!(earlier.stage, Stage::Planning(_) | Stage::Working));
        let has_waited =
            now.steady >= entry.arrived_at.max(self.moved_at) + timers::QUEUE_WAIT.get();
        match view.readiness(entry.targets(view)) {
            Readiness::Failing(error) => self.fail(index, error, view),
            _ if has_waited && !is_behind_work => {
                let behind = "the service is behind its topic; try again";
                let cause = view.problem().unwrap_or(behind.into());
                self.fail(index, ApiError::unavailable(cause), view);
            }
            Readiness::Ready if entry.depends_on_state() => {
                self.ask_for_end(index, Target::Own, view);
            }
            Readiness::Ready | Readiness::Soon => {}
        }
    }

    fn ask_for_end(&mut self, index: usize, target: Target, view: &View) {
        let entry = &mut self.entries[index];
        if let Some(topic) = view.topic(target)
            && topic.read_status().is_caught_up()
            && entry.end == End::NotAsked
        {
            entry.end = End::Asked;
            let topic = topic.topic().into();
            self.actions
                .push(Action::Run(entry.ticket, Job::AskForEnd { topic }));
        }
    }
}

/// How proposals end.
impl Queue {
    fn index_of(&self, ticket: Ticket) -> Option<usize> {
        self.entries.iter().position(|entry| entry.ticket == ticket)
    }

    fn note_move(&mut self, index: usize, now: Now) {
        if self.entries[index].work.is_some() {
            self.moved_at = now.steady;
        }
    }

    fn flight_that(&mut self, is_it: impl Fn(&Flight) -> bool) -> Option<(usize, &mut Flight)> {
        let mut entries = self.entries.iter_mut().enumerate();
        entries.find_map(|(index, entry)| match &mut entry.stage {
            Stage::Sent(flight) if is_it(flight) => Some((index, flight)),
            _ => None,
        })
    }

    /// After a record that was not its last. One that nobody waits for goes on only to clear up
    /// after a change that has been made, and leaves all else to upkeep.
    fn go_on(&mut self, index: usize, now: Now) {
        self.note_move(index, now);
        let entry = &mut self.entries[index];
        entry.stage = Stage::Waiting;
        if !entry.is_awaited && !entry.progress.is_registered() {
            self.entries.remove(index);
        }
    }

    /// Every reader refuses a step that a change to its keys has overtaken. The next one is worked
    /// out with that change.
    fn on_step_refused(&mut self, index: usize, purpose: Purpose, cause: &str, now: Now) {
        let entry = &mut self.entries[index];
        entry.refused_steps += 1;
        if entry.is_awaited && entry.refused_steps < STEP_ATTEMPTS {
            return self.go_on(index, now);
        }
        let outcome = entry.outcome_if_unmade(ApiError::conflict(cause));
        self.pause_upkeep(purpose, cause, now);
        self.finish(index, outcome);
    }

    fn pause_upkeep(&mut self, purpose: Purpose, cause: &str, now: Now) {
        match purpose {
            Purpose::TrialStep { trial, .. } => {
                self.upkeep.on_failure(Some(trial), cause, now.steady);
            }
            Purpose::Announcement => self.upkeep.on_failure(None, cause, now.steady),
            Purpose::Update | Purpose::Founding | Purpose::Registration => {}
        }
    }

    /// Tells the proposer that its record may or may not count. The record stays in the queue.
    fn doubt(&mut self, index: usize, code: Code, cause: &str) {
        let entry = &mut self.entries[index];
        if let Stage::Sent(flight) = &mut entry.stage {
            flight.delivery = Delivery::Doubtful;
            entry.end = End::NotAsked;
        }
        if mem::take(&mut entry.is_awaited) {
            let outcome = entry.outcome_of_doubt(code, cause);
            self.actions.push(Action::Answer(entry.ticket, outcome));
        }
    }

    fn fail(&mut self, index: usize, error: ApiError, view: &View) {
        let outcome = self.entries[index].outcome_of_failure(error, view);
        self.finish(index, outcome);
    }

    fn finish(&mut self, index: usize, outcome: WriteOutcome) {
        if let Some(entry) = self.entries.remove(index)
            && entry.is_awaited
        {
            self.actions.push(Action::Answer(entry.ticket, outcome));
        }
    }
}
