//! One workspace as the service follows it: the same records, ladder and layers as in a replica.

use std::{
    sync::{Arc, RwLock},
    time::{Duration, Instant},
};

use serde_json::json;

use super::{
    events,
    model::ValueChange,
    observer::Observer,
    outbox::Outbox,
    replier::Replier,
    store::{self, NewEntry, Place, Store, StoredLog, StoredSpace},
};
use crate::{
    catalog::{Catalog, Scope},
    clock::Now,
    config::State,
    fleet::{Fleet, Identity},
    journal::random_id,
    kafka::{Event, Gap, Trouble},
    limits,
    metrics::Meter,
    position::{Bookmark, Position},
    stamps::{Admission, Announcement, Log, SKIPPED_UPDATES, Timers},
    text::{clip, plain, to_json},
    validation::{Outcome, Source, Verdict, allowlisted, check_parts, climb, parsed},
    wire::{self, Author, HEARTBEAT, Kind, Message, Notify, Outgoing, Record, Standing},
    workspace,
};

const NOTIFY_SPACING: Duration = Duration::from_millis(200);
/// How often a position is stored that no change has taken along.
const SAVE_EVERY: Duration = Duration::from_secs(30);
/// A topic that lacks even the service's own heartbeat for this long takes no records from replicas either.
const LONGEST_SILENCE: Duration = Duration::from_secs(7);
const MAX_REJECTION_EVENTS: usize = 100;

pub(super) struct Space {
    /// Empty for the workspace with no name.
    pub name: String,
    pub generation: String,
    pub topic: String,
    pub state: Arc<State>,
    pub revision: u64,
    pub place: Place,
    pub log: Log,
    pub timers: Timers,
    pub fleet: Fleet,
    pub meter: Meter,
    pub caught_up: bool,
    pub trouble: Option<Trouble>,
    /// Shared by plain writes, and held alone by one that depends on the revision.
    pub gate: Arc<RwLock<()>>,
    /// The next `notify`, as far as it is known.
    pub news: Notify,
    observer: Observer,
    /// See [`Announcement::service`].
    service: String,
    settled: Position,
    /// As the bookmark's position, but also past transaction markers.
    passed: Position,
    /// When this process last had all of the topic.
    in_touch_at: Option<Duration>,
    /// See [`LONGEST_SILENCE`].
    is_silent: bool,
    replier: Replier,
    /// Updates that wait for the commit, and when each was read.
    uncounted: Vec<(Outcome, Instant)>,
    must_save: bool,
    saved_at: Duration,
    notified: (Duration, u64),
}

impl Space {
    pub fn load(
        store: &Store,
        stored: StoredSpace,
        base_topic: &str,
        catalog: &Catalog,
        now: Now,
    ) -> store::Result<Self> {
        let StoredSpace { name, generation, revision, place } = stored;
        let overrides = store.overrides(&name)?;
        let mut verdict = check_parts(
            &[],
            climb(&overrides.set.as_json(), catalog, Source::Overrides),
            &overrides.temporary,
            catalog,
        );
        let mut draft = State::empty(catalog).after(&mut verdict).draft();
        if let Some(refused) = verdict.error() {
            tracing::warn!(
                "this catalog refuses stored overrides, which are kept but not served: {}",
                plain(&clip(&refused, 2000))
            );
            let is_refused = |&(sensor, name, text): &(Option<&str>, &str, &str)| {
                allowlisted(catalog, Scope::of(sensor), name).and_then(|key| parsed(key, text)).is_err()
            };
            for (sensor, name, text) in overrides.set.items().filter(is_refused) {
                draft.set_dormant(sensor, name, Some(text));
            }
        }
        let state = draft.finish();
        let (service, log) = load_log(store, &name, &place)?;
        let mut fleet = Fleet::default();
        for (identity, heartbeat_ms) in &place.listeners {
            fleet.expect(identity.clone(), Duration::from_millis(*heartbeat_ms), now);
        }
        if place.listeners.is_empty() {
            for replica in &place.replicas {
                fleet.expect(Identity { replica: replica.clone(), instance: String::new() }, HEARTBEAT, now);
            }
        }
        let mut observer = Observer::default();
        for &(at, revision, time_ms) in &place.awaited {
            observer.await_convergence(at, revision, time_ms);
        }
        let position = place.bookmark.as_ref().map(|bookmark| bookmark.position.clone()).unwrap_or_default();
        Ok(Self {
            topic: workspace::topic(base_topic, Some(&*name).filter(|name| !name.is_empty())),
            timers: Timers::restore(&state, &place.ends, now),
            must_save: place.log.is_none(),
            settled: position.clone(),
            passed: position,
            name,
            generation,
            state,
            revision,
            place,
            service,
            log,
            in_touch_at: None,
            is_silent: false,
            fleet,
            meter: Meter::default(),
            caught_up: false,
            trouble: None,
            gate: Arc::default(),
            news: Notify { started: true, ..Notify::default() },
            observer,
            replier: Replier::default(),
            uncounted: Vec::new(),
            saved_at: now.steady,
            notified: (now.steady, revision),
        })
    }

    pub fn label(&self) -> Option<&str> {
        Some(&*self.name).filter(|name| !name.is_empty())
    }

    pub fn standing(&self) -> Standing {
        let position =
            self.place.bookmark.as_ref().map(|bookmark| bookmark.position.clone()).unwrap_or_default();
        Standing::new(position, self.settled.clone(), self.state.digest)
    }

    /// `None` until the stored position has been checked against the topic.
    pub fn announcement(&self) -> Option<Announcement> {
        let generation = self.log.generation();
        self.caught_up.then(|| Announcement {
            service: self.service.clone(),
            generation: generation.number,
            last_cut: generation.last_cut,
            position: self.standing().position,
            marks: self.place.bookmark.as_ref().map(|bookmark| bookmark.marks.clone()).unwrap_or_default(),
        })
    }

    /// Whether no record before `position` is left to read.
    pub fn has_read(&self, position: &Position) -> bool {
        self.passed.covers(position)
    }

    pub fn on_event(&mut self, store: &Store, event: Event, now: Now) -> store::Result<()> {
        match event {
            Event::Gap(gap, bookmark) => {
                if gap == Gap::Cut {
                    self.log.resume_after_cut(&bookmark.position);
                    self.fleet.on_cut();
                    self.observer = Observer::default();
                    // Replicas answer this with a status, which is needed for positions in the new log.
                    self.news.started = true;
                } else {
                    self.log.resume_after_hole(&bookmark.position);
                }
                self.begin_at(bookmark);
            }
            Event::Placed(bookmark) => {
                self.log.restart_recall();
                if self.place.bookmark.is_none() {
                    self.log.begin(&bookmark.position);
                    self.begin_at(bookmark);
                }
                self.fleet.on_placed(&bookmark.position);
                self.place.bookmark = Some(bookmark.clone());
                self.caught_up = false;
            }
            Event::Passed(position) => self.passed.clone_from(position),
            Event::Earlier(update) => self.log.recall(&update),
            Event::CaughtUp => {
                self.finish_recall(store)?;
                if self.log.take_skipped() {
                    tracing::warn!("topic {}: {SKIPPED_UPDATES}", self.topic);
                    self.must_save = true;
                }
                self.fleet.on_caught_up(now);
                self.is_silent = false;
                self.trouble = None;
                self.caught_up = true;
                self.in_touch_at = Some(now.steady);
            }
            Event::Trouble(trouble) => {
                self.fleet.on_trouble();
                self.trouble = Some(trouble.clone());
                self.caught_up = false;
            }
            Event::Record(record) => return self.on_record(store, &record, now),
        }
        Ok(())
    }

    fn finish_recall(&mut self, store: &Store) -> store::Result<()> {
        if !self.log.must_recall() {
            return Ok(());
        }
        let known = self.log.count();
        self.log.finish_recall();
        self.must_save = true;
        store.remember_updates(&self.name, &self.log, known)
    }

    fn begin_at(&mut self, bookmark: &Bookmark) {
        self.place.bookmark = Some(bookmark.clone());
        self.place.since.clone_from(&bookmark.position);
        self.settled.clone_from(&bookmark.position);
        self.passed.clone_from(&bookmark.position);
        self.must_save = true;
    }

    fn on_record(&mut self, store: &Store, record: &Record, now: Now) -> store::Result<()> {
        self.finish_recall(store)?;
        self.place.bookmark.get_or_insert_default().pass(record.at, record.mark);
        self.passed.pass(record.at);
        if !record.backlog {
            self.in_touch_at = Some(now.steady);
            if std::mem::take(&mut self.is_silent) {
                self.fleet.on_caught_up(now);
            }
        }
        self.fleet.observe(record, now);
        let Some(message) = &record.message else { return Ok(()) };
        match message.kind {
            Kind::Upsert | Kind::Edit => return self.on_update(store, record, message, now),
            Kind::Ack if self.name.is_empty() => {
                store.settle_submission(message, record.seen_ms(now.wall_ms))?;
            }
            Kind::RequestConfig if record.deserves_an_answer(self.in_touch_at, now) => {
                self.replier.take(message.reference);
            }
            _ => {}
        }
        Ok(())
    }

    fn on_update(&mut self, store: &Store, record: &Record, update: &Message, now: Now) -> store::Result<()> {
        self.settled.pass(record.at);
        self.must_save = true;
        let known = self.log.count();
        let Some(Admission::New(stamp)) = wire::identify(record).map(|update| self.log.admit(&update)) else {
            return Ok(());
        };
        store.remember_updates(&self.name, &self.log, known)?;
        let read_at = Instant::now();
        let time_ms = record.seen_ms(now.wall_ms);
        let reference = wire::ack_reference(update, record.time_ms, now.wall_ms);
        if self.name.is_empty() && update.kind == Kind::Upsert {
            store.add_submission(&reference, wire::submitted(update).as_deref(), time_ms)?;
        }
        let life = |place: &Place| place.tenancy.as_ref().map(|tenancy| tenancy.generation.clone());
        let life_before = life(&self.place);
        let tenancy = (!self.name.is_empty()).then_some(&mut self.place.tenancy);
        let (verdict, state) = wire::apply(update, &self.state, tenancy);
        if life(&self.place) != life_before {
            store.clear_overrides(&self.name)?;
        }
        store.save_update(&self.name, self.revision + 1, &verdict, stamp, record.backlog)?;
        self.timers.start_all(&verdict, record.clocks(self.in_touch_at, now), now);
        self.fleet.describe(record.at, &verdict);
        self.uncounted.push((verdict.outcome(), read_at));
        if verdict.has_items() {
            self.place.last_update_ms = Some(time_ms);
        }
        let entry = NewEntry {
            revision: None,
            time_ms,
            author: Author::of(update),
            record: Some((reference, record.at)),
            status: verdict.outcome(),
            error: verdict.error(),
        };
        self.advance(store, state, &verdict, entry)
    }

    /// Takes the step to `state`, and stores its history and its events.
    fn advance(
        &mut self,
        store: &Store,
        state: Arc<State>,
        verdict: &Verdict,
        mut entry: NewEntry,
    ) -> store::Result<()> {
        let before = std::mem::replace(&mut self.state, state);
        let differences = before.differences(&self.state);
        if verdict.has_items() || !differences.is_empty() {
            self.revision += 1;
            entry.revision = Some(self.revision);
            self.must_save = true;
            if let Some((_, at)) = entry.record {
                self.observer.await_convergence(at, self.revision, entry.time_ms);
            }
        } else if verdict.outcome() == Outcome::Success {
            return Ok(());
        }
        let changes: Vec<ValueChange> = differences.iter().map(ValueChange::of).collect();
        store.add_entry(&self.name, &entry, &changes)?;
        for scope in changes.iter().map(|change| Scope::of(change.sensor.as_ref())) {
            if !self.news.sections.contains(&scope) {
                self.news.sections.push(scope);
            }
        }

        let Author { name: author, message } = &entry.author;
        let revision = entry.revision;
        let reference = entry.record.as_ref().map(|(reference, _)| clip(reference, 200));
        let kind = if entry.record.is_some() { "changed" } else { "expired" };
        let changed = changes.iter().map(|ValueChange { sensor, name, old, new }| {
            let data = json!({"revision": revision, "sensor": sensor, "key": name, "old": old, "new": new, "author": author, "message": message, "reference": reference});
            (events::about_key(kind, sensor.as_deref(), name), data)
        });
        let rejected = verdict.rejections().iter().take(MAX_REJECTION_EVENTS).map(|rejection| {
            let key = rejection.name().map(|name| clip(name, 200));
            let name = key.as_ref().map_or("rejected.patch".into(), |key| events::about_key("rejected", rejection.sensor(), key));
            let error = clip(&rejection.to_string(), limits::QUOTED_CHARS).into_owned();
            (name, json!({"sensor": rejection.sensor(), "key": key, "error": error, "author": author, "reference": reference}))
        });
        store.emit(&self.name, entry.time_ms, changed.chain(rejected))
    }

    /// What is due with time, and storing the position with all that was read.
    pub fn before_commit(&mut self, store: &Store, now: Now) -> store::Result<()> {
        self.fleet.tick(now);
        if self.caught_up && self.in_touch_at.is_some_and(|at| now.steady >= at + LONGEST_SILENCE) {
            self.is_silent = true;
            self.fleet.on_trouble();
        }
        if let Some(state) = self.timers.expire(&self.state, now) {
            store.save_expiry(&self.name, &self.state.differences(&state))?;
            let author = Author { name: None, message: Some("a temporary override ended".into()) };
            let entry = NewEntry {
                revision: None,
                time_ms: now.wall_ms,
                author,
                record: None,
                status: Outcome::Success,
                error: None,
            };
            self.advance(store, state, &Verdict::default(), entry)?;
        }
        if self.caught_up && !self.is_silent && self.observer.is_due(now) {
            let standing = self.standing();
            let events = self.observer.look(&self.fleet, &standing, now);
            if !events.is_empty() {
                store.emit(&self.name, now.wall_ms, events)?;
                self.must_save = true;
            }
            self.must_save |= self.note_listeners();
        }
        if self.must_save || now.steady >= self.saved_at + SAVE_EVERY {
            self.note_listeners();
            self.place.awaited = self.observer.latest_awaited();
            self.place.ends = self.timers.ends(now);
            let service = self.service.clone();
            let generation = self.log.generation().clone();
            self.place.log = Some(StoredLog { service, generation, update_count: self.log.count() });
            store.save_space(&self.name, &self.generation, self.revision, &self.place)?;
            self.must_save = false;
            self.saved_at = now.steady;
        }
        Ok(())
    }

    /// Puts the replicas that are not gone into the place. Returns whether they are others than before.
    fn note_listeners(&mut self) -> bool {
        let present =
            self.fleet.present().map(|(identity, period)| (identity.clone(), period.as_millis() as u64));
        let listeners: Vec<(Identity, u64)> = present.collect();
        if listeners == self.place.listeners {
            return false;
        }
        self.place.replicas = listeners.iter().map(|(identity, _)| identity.replica.clone()).collect();
        self.place.listeners = listeners;
        true
    }

    /// Says on the topic only what is stored.
    pub fn after_commit(&mut self, store: &Store, sender: &impl Outbox, now: Now) -> store::Result<()> {
        for (outcome, read_at) in self.uncounted.drain(..) {
            self.meter.count(outcome, read_at.elapsed());
        }
        if self.caught_up && !self.replier.is_idle() {
            let mut replier = std::mem::take(&mut self.replier);
            let answered = replier.answer(self, store, sender, now);
            self.replier = replier;
            answered?;
        }
        let (notified_at, notified_revision) = self.notified;
        let has_news = self.caught_up
            && (self.news.started
                || self.revision != notified_revision && now.steady >= notified_at + NOTIFY_SPACING);
        if (has_news || now.steady >= notified_at + HEARTBEAT) && self.trouble.is_none() && sender.has_room()
        {
            let notify = Notify {
                revision: self.revision,
                standing: self.standing(),
                heartbeat_ms: wire::heartbeat_for(self.place.replicas.len()).as_millis() as u64,
                ..std::mem::take(&mut self.news)
            };
            let record = Outgoing::new(Kind::Notify, "service", to_json(&notify));
            sender.post(&self.topic, &record.with_announcement(self.announcement().as_ref()));
            self.notified = (now.steady, self.revision);
        }
        Ok(())
    }
}

/// The service's id for this workspace, and what it knows of the log.
fn load_log(store: &Store, workspace: &str, place: &Place) -> store::Result<(String, Log)> {
    let mut log = Log::default();
    if let Some(stored) = &place.log {
        log.restore(stored.generation.clone(), &store.recent_updates(workspace)?, stored.update_count);
        return Ok((stored.service.clone(), log));
    }
    store.forget_stamps(workspace)?;
    log.begin(&place.since);
    // Before its position lies what the last release has read, or an earlier life of the workspace.
    if place.bookmark.is_some() {
        log.ask_for_recall(place.last_update_ms.unwrap_or(i64::MIN));
    }
    Ok((random_id()[..16].into(), log))
}
