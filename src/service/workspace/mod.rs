//! One workspace as the service follows it: the same records, ladder and layers as in a replica.
//!
//! A batch is: any number of [`Workspace::on_event`], then [`Workspace::before_commit`], then the
//! database's commit, then [`Workspace::after_commit`].

mod api_replies;
mod baselines;
mod fleet_events;
mod fleet_topic;
mod incident_events;
mod log;
mod notifier;
mod replicas;
mod replier;
mod reply_extras;
mod reports;
mod revisions;
mod rival;
mod send_order;
mod shared_replies;
mod size_check;
mod snapshot;
mod topic_term;
mod trial_watch;
mod trials;
mod upstream_requests;
mod upstream_values;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use self::{
    api_replies::ApiReplies,
    baselines::Baselines,
    fleet_topic::FleetTopic,
    log::TopicLog,
    notifier::Notifier,
    replicas::Replicas,
    replier::Replier,
    revisions::{Arrival, Revisions},
    rival::Rival,
    size_check::SizeCheck,
    topic_term::TopicTerm,
    trials::AppliedUpdate,
};
pub(super) use self::{
    send_order::SendOrder,
    size_check::config_too_large,
    snapshot::WorkspaceSnapshot,
    trials::{Due, Phase, Portion, Run, Stages, StepEdit, Trials},
};
use super::{
    ServiceSettings,
    effective::FleetBaselines,
    outbox::Outbox,
    proposals::Applied,
    store::{self, Metadata, Store, StoredWorkspace},
};
use crate::{
    catalog::Catalog,
    config::State,
    fleet::Fleet,
    journal::Tenancy,
    kafka::{Event, Gap, ReadStatus, Start},
    metrics::Meter,
    stamps::{Announcement, SKIPPED_UPDATES, Timers},
    support::{clock::Now, text::to_json},
    topic::{position::Position, term::Term, workspace},
    validation::Outcome,
    wire::{self, Header, Kind, Message, Notify, Outgoing, ReaderState, Record},
};

/// How often the position is stored when nothing else changes.
const SAVE_EVERY: Duration = Duration::from_secs(30);

pub(super) struct Workspace {
    name: String,
    incarnation: String,
    topic: String,
    read_status: ReadStatus,
    log: TopicLog,
    fleet_topic: Option<FleetTopic>,
    revisions: Revisions,
    trials: Trials,
    replicas: Replicas,
    baselines: Baselines,
    replier: Replier,
    api_replies: ApiReplies,
    notifier: Notifier,
    size_check: Arc<SizeCheck>,
    term: TopicTerm,
    rival: Rival,
    /// The state whose terms this instance's records have carried, if any.
    own_state: Option<String>,
    meter: Arc<Meter>,
    feed_changed: Arc<event_listener::Event>,
    /// Updates that wait for the commit, and when each was read.
    uncounted: Vec<(Outcome, Instant)>,
    /// What they have done, for those who have proposed them.
    applied: Vec<Applied>,
    /// When the workspace's row is next stored.
    next_save: Duration,
}

impl Workspace {
    pub fn load(
        store: &Store,
        stored: StoredWorkspace,
        settings: &ServiceSettings,
        catalog: &Catalog,
        now: Now,
    ) -> store::Result<Self> {
        let label = Some(&*stored.name).filter(|name| !name.is_empty());
        let topic = workspace::topic(&settings.kafka.topic, label);
        let has_stored_log = stored.metadata.log.is_some();
        let mut replier = Replier::new(&stored.name, &topic);
        // The last leader's clock may be ahead of ours.
        replier.order.follow(stored.metadata.newest_record_ms, now);
        let fleet_topic = settings.fleet_topic.then(|| {
            let name = workspace::fleet_topic(&settings.kafka.topic, label);
            FleetTopic::new(name, stored.metadata.fleet_bookmark.as_ref())
        });
        let mut replicas = Replicas::load(&stored.metadata, now);
        replicas.set_awaits_fleet_topic(fleet_topic.is_some());
        let revisions = Revisions::load(store, &stored, catalog, now)?;
        let ends = &stored.metadata.ends;
        Ok(Self {
            read_status: ReadStatus::default(),
            trials: Trials::load(store, &stored.name, revisions.state(), ends, now)?,
            revisions,
            log: TopicLog::load(store, &stored.name, &stored.metadata)?,
            fleet_topic,
            replicas,
            baselines: Baselines::default(),
            replier,
            api_replies: ApiReplies::default(),
            notifier: Notifier::new(stored.revision, now.steady),
            size_check: Arc::new(SizeCheck::new(
                &settings.kafka,
                &topic,
                State::empty(catalog),
            )),
            term: TopicTerm::default(),
            rival: Rival::default(),
            own_state: None,
            meter: Arc::default(),
            feed_changed: Arc::default(),
            uncounted: Vec::new(),
            applied: Vec::new(),
            next_save: if has_stored_log {
                now.steady + SAVE_EVERY
            } else {
                Duration::ZERO
            },
            name: stored.name,
            incarnation: stored.incarnation,
            topic,
        })
    }

    /// Empty for the workspace with no name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// `None` for the workspace with no name.
    pub fn label(&self) -> Option<&str> {
        Some(self.name()).filter(|name| !name.is_empty())
    }

    /// New each time a workspace of this name is created.
    pub fn incarnation(&self) -> &str {
        &self.incarnation
    }

    pub fn topic(&self) -> &str {
        &self.topic
    }

    pub fn state(&self) -> &Arc<State> {
        self.revisions.state()
    }

    pub fn revision(&self) -> u64 {
        self.revisions.revision()
    }

    /// As its topic has it, which the registry may not.
    pub fn tenancy(&self) -> Option<&Tenancy> {
        self.revisions.tenancy()
    }

    pub fn trials(&self) -> &Trials {
        &self.trials
    }

    pub fn fleet(&self) -> &Fleet {
        self.replicas.fleet()
    }

    pub fn baselines(&self) -> FleetBaselines {
        self.baselines.of(self.fleet())
    }

    /// After a commit that has logged events here, or has ended a subscription.
    pub fn wake_streams(&self) {
        self.feed_changed.notify(usize::MAX);
    }

    pub fn read_status(&self) -> &ReadStatus {
        &self.read_status
    }

    /// Every update of ours goes to the topic through this.
    pub fn send_order(&mut self) -> &mut SendOrder {
        &mut self.replier.order
    }

    /// The time that an update has at the least if it is sent now.
    pub fn next_update_ms(&self, now: Now) -> i64 {
        now.wall_ms.max(self.replier.order.next_update_ms())
    }

    /// See [`SendOrder::yields_to_reply`].
    pub fn yields_to_reply(&self, now: Now) -> bool {
        self.replier.order.yields_to_reply(now)
    }

    /// After a commit: what the updates in it have done.
    pub fn take_applied(&mut self) -> Vec<Applied> {
        std::mem::take(&mut self.applied)
    }

    pub fn reader_state(&self) -> ReaderState {
        let state = self.state();
        let unaimed = state.digest.wrapping_sub(state.aimed_digest);
        ReaderState {
            unaimed_digest: (state.aimed_count > 0).then(|| format!("{unaimed:016x}")),
            ..self.log.reader_state(state.digest)
        }
    }

    /// `None` until the stored position has been checked against the topic.
    pub fn announcement(&self) -> Option<Announcement> {
        self.read_status
            .is_caught_up()
            .then(|| self.log.announcement())
    }

    /// Where a reader is to start.
    pub fn start(&self) -> Start {
        self.log
            .bookmark()
            .cloned()
            .map_or(Start::Beginning, Start::At)
    }

    /// Whether it wants [`Event::EarlierUpdate`].
    pub fn must_recall(&self) -> bool {
        self.log.must_recall()
    }

    /// Whether no record before `position` is left to read.
    pub fn has_read(&self, position: &Position) -> bool {
        self.log.has_read(position)
    }

    /// The term for this topic's records, given the leader's own.
    pub fn term(&self, leaders: &Term) -> Term {
        self.term.of(leaders)
    }

    /// Before a leader's commit: see [`TopicTerm::propose`].
    pub fn propose_term(&mut self, leaders: &Term) {
        if self
            .log
            .bookmark()
            .is_some_and(|bookmark| self.term.propose(leaders, bookmark))
        {
            self.save_with_this_batch();
        }
    }

    /// After that commit.
    pub fn accept_term(&mut self) {
        self.term.on_commit();
    }

    /// Whether the topic is known to take no more records from before this term.
    pub fn is_marked(&self, term: &Term) -> bool {
        self.log
            .bookmark()
            .is_some_and(|bookmark| topic_term::unmarked(term, bookmark).next().is_none())
    }

    /// For the registry, whose next `notify` names them.
    pub fn announce_workspaces(&mut self, created: Vec<String>, deleted: Vec<String>) {
        self.notifier.add_workspace_changes(created, deleted);
    }

    pub fn on_event(&mut self, store: &Store, event: Event, now: Now) -> store::Result<()> {
        self.read_status.observe(&event, now);
        self.replicas.on_event(&event, now);
        if let Some(fleet_topic) = &mut self.fleet_topic {
            fleet_topic.feed.on_event_of_config_topic(&event);
        }
        if matches!(event, Event::Gap(..)) {
            self.trials.on_gap(store)?;
        }
        match event {
            Event::Gap(Gap::Cut, bookmark) => {
                self.log.resume_after_cut(bookmark);
                // Their positions in the new log are not known yet.
                self.notifier.ask_for_statuses();
                self.save_with_this_batch();
            }
            Event::Gap(_, bookmark) => {
                self.log.resume_after_hole(bookmark);
                self.save_with_this_batch();
            }
            Event::Assigned(bookmark) => {
                let is_first_position = self.log.seek(bookmark);
                if is_first_position {
                    self.save_with_this_batch();
                }
            }
            Event::Passed(position) => self.log.pass_markers(position),
            Event::EarlierUpdate(update) => self.log.recall(&update),
            Event::CaughtUp => {
                self.finish_recall(store)?;
                if self.log.take_skipped() {
                    tracing::warn!("topic {}: {SKIPPED_UPDATES}", self.topic);
                    self.save_with_this_batch();
                }
            }
            Event::TopicError(_) => {}
            Event::Record(record) => self.on_record(store, &record, now)?,
        }
        Ok(())
    }

    /// The service is cut off, so nothing is known of its replicas.
    pub fn note_as_unread(&mut self) {
        self.replicas.note_as_unread();
    }

    fn save_with_this_batch(&mut self) {
        self.next_save = Duration::ZERO;
    }

    fn finish_recall(&mut self, store: &Store) -> store::Result<()> {
        if self.log.must_recall() {
            self.log.finish_recall(store)?;
            self.save_with_this_batch();
        }
        Ok(())
    }

    fn on_record(&mut self, store: &Store, record: &Record, now: Now) -> store::Result<()> {
        self.finish_recall(store)?;
        self.log.pass(record);
        let Some(message) = &record.message else {
            return Ok(());
        };
        let is_awaited = record.is_awaited(self.read_status.last_caught_up_at(), now);
        match message.kind {
            Kind::Upsert | Kind::Edit => self.on_update(store, record, message, now)?,
            Kind::RequestConfig => self.replier.on_request(message, is_awaited, now),
            Kind::UpsertAll if is_awaited => {
                self.api_replies.on_reply(message);
                self.replier.on_reply(record, message, &self.log, now);
            }
            Kind::Notify if self.name.is_empty() && !record.backlog && !self.is_ours(message) => {
                self.rival.hear(&self.topic, now.steady);
            }
            Kind::Ack | Kind::FleetAck | Kind::Status | Kind::Baseline => {
                self.on_report(store, record, message, now)?;
            }
            Kind::UpsertAll
            | Kind::RequestBaseline
            | Kind::Notify
            | Kind::Resync
            | Kind::Leader => {}
        }
        Ok(())
    }

    /// Whether a `notify` is from this instance, or from one that shares its state.
    fn is_ours(&self, notify: &Message) -> bool {
        notify.header(Header::Instance) == Some(self.notifier.id())
            || notify
                .term()
                .is_some_and(|term| Some(&term.state) == self.own_state.as_ref())
    }

    fn on_update(
        &mut self,
        store: &Store,
        record: &Record,
        update: &Message,
        now: Now,
    ) -> store::Result<()> {
        self.save_with_this_batch();
        self.replier.order.follow(record.time_ms, now);
        let Some(stamp) = self.log.admit(store, record)? else {
            return Ok(());
        };
        let read_at = Instant::now();
        let revision_before = self.revision();
        let send_time = record.send_time(self.read_status.last_caught_up_at(), now);
        let arrival = Arrival {
            record,
            update,
            stamp,
            send_time,
        };
        let state_before = self.state().clone();
        let (verdict, changes) = self
            .revisions
            .apply(store, arrival, &self.baselines(), now)?;
        if update.kind == Kind::Edit {
            self.replicas.on_edit(&state_before, self.revisions.state());
        }
        let new_revision = (self.revision() != revision_before).then_some(self.revision());
        let time_ms = record.seen_ms(now.wall_ms);
        self.replicas
            .on_update(record.at, &verdict, new_revision, time_ms);
        if let Some(revision) = new_revision {
            let applied = AppliedUpdate {
                at: record.at,
                update,
                verdict: &verdict,
                revision,
                timers: self.revisions.timers(),
                fleet: self.replicas.fleet(),
                now,
                time_ms,
            };
            self.trials.on_update(store, &applied)?;
        }
        self.applied.push(Applied {
            reference: update.reference.into(),
            status: verdict.outcome(),
            error: verdict.error(),
            revision: new_revision,
            changes,
            trial: self.trials.of_update(update.reference).cloned(),
            topic_kept: None,
            is_repeat: false,
        });
        self.uncounted.push((verdict.outcome(), read_at));
        Ok(())
    }

    /// Sees to what is due with time, and stores the position with all that was read.
    pub fn before_commit(&mut self, store: &Store, now: Now) -> store::Result<()> {
        self.take_reports(store, now)?;
        let revision_before = self.revision();
        self.expire(store, now)?;
        if self.revision() != revision_before {
            self.save_with_this_batch();
        }

        self.replicas.compare_upstream(
            self.revisions.state(),
            self.revisions.revision(),
            &self.baselines,
        );
        let is_look_due = self.replicas.tick(&self.read_status, now);
        self.judge_trials(store, now)?;
        if is_look_due {
            let events = self.replicas.look(&self.reader_state(), now);
            let has_fleet_changed = self.replicas.note_listeners();
            if has_fleet_changed || !events.is_empty() {
                self.save_with_this_batch();
            }
            if !events.is_empty() {
                store.emit(&self.name, now.wall_ms, events)?;
            }
        }
        if now.steady >= self.next_save {
            self.save(store, now)?;
        }
        Ok(())
    }

    fn save(&mut self, store: &Store, now: Now) -> store::Result<()> {
        self.replicas.note_listeners();
        // A trial whose values the catalog refuses has no timer but its own.
        let time_left = self.revisions.timers().time_left(now);
        let ends = Timers::ends_of(time_left.chain(self.trials.time_left(now)), now);
        let metadata = Metadata {
            bookmark: self.log.bookmark().cloned(),
            read_since: self.log.generation().read_since.clone(),
            tenancy: self.revisions.tenancy().cloned(),
            last_update_ms: self.revisions.last_update_ms(),
            newest_record_ms: Some(self.replier.order.newest_ms()),
            replicas: Vec::new(),
            listeners: self.replicas.listeners().to_vec(),
            log: Some(self.log.to_stored()),
            ends,
            audiences: self.state().audiences(),
            awaited: self.replicas.latest_awaited(),
            deleted_values: self.replicas.deleted_values().clone(),
            fleet_bookmark: self
                .fleet_topic
                .as_ref()
                .and_then(FleetTopic::bookmark)
                .cloned(),
        };
        store.save_workspace(&self.name, self.revision(), &metadata)?;
        self.next_save = now.steady + SAVE_EVERY;
        Ok(())
    }

    /// Sends replies and `notify`. It comes after the commit, so that they tell only what is
    /// stored.
    pub fn after_commit(
        &mut self,
        store: &Store,
        sender: &impl Outbox,
        now: Now,
    ) -> store::Result<()> {
        for (outcome, read_at) in self.uncounted.drain(..) {
            self.meter.count(outcome, read_at.elapsed());
        }
        let is_caught_up = self.read_status.is_caught_up();
        if is_caught_up {
            self.mark_term(sender, now);
            self.replier
                .reply_to_requests(&self.revisions, &self.log, store, sender, now)?;
            for request in self.baselines.look(self.replicas.fleet(), now.steady) {
                sender.post(&self.topic, &request.to_record());
            }
        }
        self.review_fleet_topic(sender, now);
        let can_send = self.read_status.error().is_none() && sender.has_room();
        let has_read_all = is_caught_up && !self.awaits_fleet_topic();
        if can_send
            && self
                .notifier
                .is_due(self.revision(), has_read_all, now.steady)
        {
            self.notify(sender, now);
        }
        Ok(())
    }

    fn mark_term(&mut self, sender: &impl Outbox, now: Now) {
        let (Some(term), Some(bookmark)) = (sender.term(), self.log.bookmark()) else {
            return;
        };
        self.own_state.get_or_insert_with(|| term.state.clone());
        for mark in self.term.due_marks(term, bookmark, now.steady) {
            sender.post(&self.topic, &mark);
        }
    }

    fn notify(&mut self, sender: &impl Outbox, now: Now) {
        let notify = Notify {
            reader: self.reader_state(),
            heartbeat_ms: wire::heartbeat_for(self.replicas.listeners().len()).as_millis() as u64,
            trials: self
                .trials
                .running()
                .flat_map(|run| run.reach.updates())
                .collect(),
            sections: self.revisions.take_changed_sections(),
            ..self.notifier.take(self.revision(), now.steady)
        };
        let record = Outgoing::new(Kind::Notify, "service", to_json(&notify))
            .with(Header::Instance, Some(self.notifier.id()))
            .with_announcement(self.announcement().as_ref());
        sender.post(&self.topic, &record);
        // There it shows a later reader how much time has passed, and us that the topic works.
        if let Some(fleet_topic) = &self.fleet_topic
            && fleet_topic.feed.read_status().is_caught_up()
        {
            sender.post(
                fleet_topic.name(),
                &record.for_fleet_topic(self.log.bookmark()),
            );
        }
    }
}
