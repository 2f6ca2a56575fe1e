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
    replier::Replier,
    store::{self, NewEntry, Place, Store, StoredSpace},
};
use crate::{
    catalog::{Catalog, Scope},
    clock::Now,
    config::State,
    fleet::Fleet,
    kafka::{Event, Sender, Trouble},
    limits,
    metrics::Meter,
    position::Position,
    text::{clip, plain, to_json},
    validation::{Outcome, Source, Verdict, check_parts, climb},
    wire::{self, Author, HEARTBEAT, Kind, Message, Notify, Outgoing, Record, Standing},
    workspace,
};

const NOTIFY_SPACING: Duration = Duration::from_millis(200);
/// How often a position is stored that no change has taken along.
const SAVE_EVERY: Duration = Duration::from_secs(30);
const MAX_REJECTION_EVENTS: usize = 100;

pub(super) struct Space {
    /// Empty for the workspace with no name.
    pub name: String,
    pub generation: String,
    pub topic: String,
    pub state: Arc<State>,
    pub revision: u64,
    pub place: Place,
    pub fleet: Fleet,
    pub meter: Meter,
    pub caught_up: bool,
    pub trouble: Option<Trouble>,
    /// Shared by plain writes, and held alone by one that depends on the revision.
    pub gate: Arc<RwLock<()>>,
    /// The next `notify`, as far as it is known.
    pub news: Notify,
    observer: Observer,
    settled: Position,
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
        let state = State::empty(catalog).after(&mut verdict);
        if let Some(refused) = verdict.error() {
            tracing::warn!(
                "this catalog refuses stored overrides, which are kept but not served: {}",
                plain(&clip(&refused, 2000))
            );
        }
        let mut fleet = Fleet::default();
        for replica in &place.replicas {
            fleet.expect(replica.clone(), HEARTBEAT.as_millis() as u64, now.wall_ms);
        }
        let mut observer = Observer::default();
        place
            .awaited
            .iter()
            .for_each(|&(at, revision, time_ms)| observer.await_convergence(at, revision, time_ms));
        Ok(Self {
            topic: workspace::topic(base_topic, Some(&*name).filter(|it| !it.is_empty())),
            settled: place.bookmark.as_ref().map(|it| it.position.clone()).unwrap_or_default(),
            name,
            generation,
            state,
            revision,
            place,
            fleet,
            meter: Meter::default(),
            caught_up: false,
            trouble: None,
            gate: Arc::default(),
            news: Notify { started: true, ..Notify::default() },
            observer,
            replier: Replier::default(),
            uncounted: Vec::new(),
            must_save: false,
            saved_at: now.steady,
            notified: (now.steady, revision),
        })
    }

    pub fn label(&self) -> Option<&str> {
        Some(&*self.name).filter(|name| !name.is_empty())
    }

    pub fn standing(&self) -> Standing {
        let position = self.place.bookmark.as_ref().map(|it| it.position.clone()).unwrap_or_default();
        Standing::new(position, self.settled.clone(), self.state.digest)
    }

    pub fn on_event(&mut self, store: &Store, event: Event, now: Now) -> store::Result<()> {
        match event {
            Event::Placed(bookmark, gap) => {
                if gap.as_ref().is_some_and(|gap| gap.replaced) {
                    self.fleet.start_over();
                    self.observer = Observer::default();
                }
                if gap.is_some() || self.place.bookmark.is_none() {
                    (self.place.since, self.settled) = (bookmark.position.clone(), bookmark.position.clone());
                    self.must_save = true;
                }
                (self.place.bookmark, self.caught_up) = (Some(bookmark.clone()), false);
            }
            Event::CaughtUp => {
                self.fleet.regain_sight(now.wall_ms);
                (self.trouble, self.caught_up) = (None, true);
            }
            Event::Trouble(trouble) => {
                self.fleet.lose_sight(now.wall_ms);
                (self.trouble, self.caught_up) = (Some(trouble.clone()), false);
            }
            Event::Record(record) => return self.on_record(store, &record, now),
        }
        Ok(())
    }

    fn on_record(&mut self, store: &Store, record: &Record, now: Now) -> store::Result<()> {
        self.place.bookmark.get_or_insert_default().pass(record.at, record.mark);
        self.fleet.observe(record, now.wall_ms);
        let Some(message) = &record.message else { return Ok(()) };
        match message.kind {
            Kind::Upsert | Kind::Edit => return self.on_update(store, record, message, now),
            Kind::Ack if self.name.is_empty() => {
                store.settle_submission(message, record.seen_ms(now.wall_ms))?
            }
            Kind::RequestConfig if record.deserves_an_answer(now) => self.replier.take(message.reference),
            _ => {}
        }
        Ok(())
    }

    fn on_update(&mut self, store: &Store, record: &Record, update: &Message, now: Now) -> store::Result<()> {
        let (read_at, time_ms) = (Instant::now(), record.seen_ms(now.wall_ms));
        let reference = wire::ack_reference(update, record.time_ms, now.wall_ms);
        if self.name.is_empty() && update.kind == Kind::Upsert {
            store.add_submission(&reference, wire::submitted(update).as_deref(), time_ms)?;
        }
        let tenancy = (!self.name.is_empty()).then_some(&mut self.place.tenancy);
        let (verdict, state) = wire::apply(update, &self.state, tenancy);
        self.settled.pass(record.at);
        self.must_save = true;
        self.fleet.describe(record.at, &verdict);
        self.uncounted.push((verdict.outcome(), read_at));
        if !verdict.ops.is_empty() {
            self.place.last_update_ms = Some(time_ms);
        }
        let (author, record) = (Author::of(update), Some((reference, record.at)));
        self.advance(
            store,
            state,
            &verdict,
            NewEntry {
                revision: None,
                time_ms,
                author,
                record,
                status: verdict.outcome(),
                error: verdict.error(),
            },
        )
    }

    /// Stores the step to `state` with its history and its events.
    fn advance(
        &mut self,
        store: &Store,
        state: Arc<State>,
        verdict: &Verdict,
        mut entry: NewEntry,
    ) -> store::Result<()> {
        let before = std::mem::replace(&mut self.state, state);
        let differences = before.differences(&self.state);
        if !verdict.ops.is_empty() || !differences.is_empty() {
            self.revision += 1;
            (entry.revision, self.must_save) = (Some(self.revision), true);
            entry
                .record
                .as_ref()
                .inspect(|(_, at)| self.observer.await_convergence(*at, self.revision, entry.time_ms));
        } else if verdict.outcome() == Outcome::Success {
            return Ok(());
        }
        store.save_overrides(&self.name, self.revision, &verdict.ops, &differences)?;
        let changes: Vec<ValueChange> = differences.iter().map(ValueChange::of).collect();
        store.add_entry(&self.name, &entry, &changes)?;
        for scope in changes.iter().map(|change| Scope::of(change.sensor.as_ref())) {
            if !self.news.sections.contains(&scope) {
                self.news.sections.push(scope);
            }
        }

        let (Author { name: author, message }, revision) = (&entry.author, entry.revision);
        let reference = entry.record.as_ref().map(|(reference, _)| clip(reference, 200));
        let kind = if entry.record.is_some() { "changed" } else { "expired" };
        let changed = changes.iter().map(|ValueChange { sensor, name, old, new }| {
            let data = json!({"revision": revision, "sensor": sensor, "key": name, "old": old, "new": new, "author": author, "message": message, "reference": reference});
            (events::about_key(kind, sensor.as_deref(), name), data)
        });
        let rejected = verdict.rejections().iter().take(MAX_REJECTION_EVENTS).map(|it| {
            let key = it.name().map(|name| clip(name, 200));
            let name = key.as_ref().map_or("rejected.patch".into(), |key| events::about_key("rejected", it.sensor(), key));
            let error = clip(&it.to_string(), limits::QUOTED_CHARS).into_owned();
            (name, json!({"sensor": it.sensor(), "key": key, "error": error, "author": author, "reference": reference}))
        });
        store.emit(&self.name, entry.time_ms, changed.chain(rejected))
    }

    /// What is due with time, and storing the position with all that was read.
    pub fn before_commit(&mut self, store: &Store, now: Now) -> store::Result<()> {
        if self.state.next_expiry.is_some_and(|at| at <= now.wall_ms) {
            let mut draft = self.state.draft();
            draft.expire(now.wall_ms);
            let author = Author { name: None, message: Some("a temporary override ended".into()) };
            let entry = NewEntry {
                revision: None,
                time_ms: now.wall_ms,
                author,
                record: None,
                status: Outcome::Success,
                error: None,
            };
            self.advance(store, draft.finish(), &Verdict::default(), entry)?;
        }
        if self.caught_up && self.observer.is_due(now) {
            let standing = self.standing();
            let events = self.observer.look(&self.fleet, &standing, now);
            if !events.is_empty() {
                store.emit(&self.name, now.wall_ms, events)?;
                self.must_save = true;
            }
            let live: Vec<String> =
                self.fleet.live(now.wall_ms).map(|status| status.replica.clone()).collect();
            self.must_save |= live != self.place.replicas;
            self.place.replicas = live;
        }
        if self.must_save || now.steady >= self.saved_at + SAVE_EVERY {
            self.place.awaited = self.observer.latest_awaited();
            store.save_space(&self.name, &self.generation, self.revision, &self.place)?;
            (self.must_save, self.saved_at) = (false, now.steady);
        }
        Ok(())
    }

    /// Says on the topic only what is stored.
    pub fn after_commit(&mut self, store: &Store, sender: &Sender, now: Now) -> store::Result<()> {
        self.uncounted.drain(..).for_each(|(outcome, read_at)| self.meter.count(outcome, read_at.elapsed()));
        if self.caught_up && !self.replier.is_idle() {
            let mut replier = std::mem::take(&mut self.replier);
            let answered = replier.answer(self, store, sender);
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
            sender.send(&self.topic, &Outgoing::new(Kind::Notify, "service", to_json(&notify)), drop);
            self.notified = (now.steady, self.revision);
        }
        Ok(())
    }
}
