//! One workspace's overrides, and the revision, history entry and events that each change of them
//! makes.

use std::{collections::BTreeMap, mem, sync::Arc};

use serde_json::{Value, json};

use crate::{
    catalog::{Catalog, Scope},
    config::State,
    journal::Tenancy,
    service::{
        effective::FleetBaselines,
        events,
        model::ValueChange,
        store::{self, NewEntry, Store, StoredWorkspace},
    },
    stamps::{Cell, Stamp, Timers},
    support::{
        clock::{Now, SendTime},
        limits,
        text::{clip, plain},
    },
    validation::{Outcome, Rejection, Source, Verdict, allowlisted, parsed, validate},
    wire::{self, Author, Header, Kind, Message, Record},
};

const MAX_REJECTION_EVENTS: usize = 100;

/// An update that has just been read, and is not a repeat.
pub(super) struct Arrival<'a> {
    pub record: &'a Record<'a>,
    pub update: &'a Message<'a>,
    pub stamp: Stamp,
    pub send_time: SendTime,
}

pub(super) struct Revisions {
    workspace: String,
    state: Arc<State>,
    revision: u64,
    timers: Timers,
    tenancy: Option<Tenancy>,
    /// When the last update that was accepted arrived.
    last_update_ms: Option<i64>,
    /// The sections that have changed since they were last [taken](Self::take_changed_sections).
    changed_sections: Vec<Scope>,
}

impl Revisions {
    pub fn load(
        store: &Store,
        stored: &StoredWorkspace,
        catalog: &Catalog,
        now: Now,
    ) -> store::Result<Self> {
        let state = load_state(store, stored, catalog)?;
        Ok(Self {
            workspace: stored.name.clone(),
            timers: Timers::restore(&state, &stored.metadata.ends, now),
            state,
            revision: stored.revision,
            tenancy: stored.metadata.tenancy.clone(),
            last_update_ms: stored.metadata.last_update_ms,
            changed_sections: Vec::new(),
        })
    }

    pub fn state(&self) -> &Arc<State> {
        &self.state
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn tenancy(&self) -> Option<&Tenancy> {
        self.tenancy.as_ref()
    }

    pub fn last_update_ms(&self) -> Option<i64> {
        self.last_update_ms
    }

    pub fn timers(&self) -> &Timers {
        &self.timers
    }

    /// For each end that a temporary override names, the milliseconds that are left.
    pub fn time_left_ms(&self, now: Now) -> BTreeMap<i64, u64> {
        self.timers
            .time_left(now)
            .map(|(until, left)| (until, left.as_millis() as u64))
            .collect()
    }

    pub fn take_changed_sections(&mut self) -> Vec<Scope> {
        mem::take(&mut self.changed_sections)
    }

    /// Applies an update as a replica does, and stores all that follows from it. Gives the verdict,
    /// and the changes as the history has them.
    pub fn apply(
        &mut self,
        store: &Store,
        arrival: Arrival,
        baselines: &FleetBaselines,
        now: Now,
    ) -> store::Result<(Verdict, Vec<ValueChange>)> {
        let Arrival {
            record,
            update,
            stamp,
            send_time,
        } = arrival;
        let is_named = !self.workspace.is_empty();
        let time_ms = record.seen_ms(now.wall_ms);
        let reference = wire::ack_reference(update, record.time_ms, now.wall_ms);
        if !is_named && update.kind == Kind::Upsert {
            store.add_submission(&reference, wire::submitted(update).as_deref(), time_ms)?;
        }
        let incarnation_before = self.incarnation();
        let (mut verdict, mut state) =
            wire::apply(update, &self.state, is_named.then_some(&mut self.tenancy));
        if let Some(refusal) = self.refusal_if_overtaken(store, update, &verdict, stamp)? {
            verdict = refusal;
            state = self.state.clone();
        }
        if self.incarnation() != incarnation_before {
            store.clear_overrides(&self.workspace)?;
        }
        store.save_update(
            &self.workspace,
            self.revision + 1,
            &verdict,
            stamp,
            record.backlog,
        )?;
        self.timers.start_all(&verdict, send_time, now);
        if verdict.has_items() {
            self.last_update_ms = Some(time_ms);
        }
        let entry = NewEntry {
            revision: None,
            time_ms,
            author: Author::of(update),
            record: Some((reference, record.at)),
            status: verdict.outcome(),
            error: verdict.error(),
        };
        let changes = self.advance(store, state, &verdict, entry, baselines)?;
        Ok((verdict, changes))
    }

    /// See [`wire::refusal_if_overtaken`].
    fn refusal_if_overtaken(
        &self,
        store: &Store,
        update: &Message,
        verdict: &Verdict,
        stamp: Stamp,
    ) -> store::Result<Option<Verdict>> {
        if update.header(Header::UnlessChangedSince).is_none() {
            return Ok(None);
        }
        let stamps = store.stamps(&self.workspace)?;
        let stamps_of = |sensor: Option<&str>, name: &str| {
            let found = stamps.get(&Cell::of_override(sensor, name));
            found.copied().unwrap_or_default().into()
        };
        Ok(wire::refusal_if_overtaken(
            update, verdict, stamp, stamps_of,
        ))
    }

    fn incarnation(&self) -> Option<String> {
        self.tenancy
            .as_ref()
            .map(|tenancy| tenancy.incarnation.clone())
    }

    /// Ends the temporary overrides whose time has come. `message` is for the history.
    pub fn expire(
        &mut self,
        store: &Store,
        baselines: impl FnOnce() -> FleetBaselines,
        message: String,
        now: Now,
    ) -> store::Result<()> {
        let Some(state) = self.timers.expire(&self.state, now) else {
            return Ok(());
        };
        store.save_expiry(&self.workspace, &self.state.differences(&state))?;
        let entry = NewEntry {
            revision: None,
            time_ms: now.wall_ms,
            author: Author {
                name: None,
                message: Some(message),
            },
            record: None,
            status: Outcome::Success,
            error: None,
        };
        self.advance(store, state, &Verdict::default(), entry, &baselines())
            .map(drop)
    }

    /// Takes the step to `state`, and stores its history and its events.
    fn advance(
        &mut self,
        store: &Store,
        state: Arc<State>,
        verdict: &Verdict,
        mut entry: NewEntry,
        baselines: &FleetBaselines,
    ) -> store::Result<Vec<ValueChange>> {
        let before = mem::replace(&mut self.state, state);
        let differences = before.differences(&self.state);
        if verdict.has_items() || !differences.is_empty() {
            self.revision += 1;
            entry.revision = Some(self.revision);
        } else if verdict.outcome() == Outcome::Success {
            return Ok(Vec::new());
        }
        let mut changes: Vec<ValueChange> = differences.iter().map(ValueChange::of).collect();
        // Stored, because the baselines may be others by the time someone looks.
        baselines.add_values_beneath(&mut changes, &before, &self.state);
        store.add_entry(&self.workspace, &entry, &changes)?;
        for change in &changes {
            let section = Scope::of(change.sensor.as_ref());
            if !self.changed_sections.contains(&section) {
                self.changed_sections.push(section);
            }
        }
        let changed = changes.iter().map(|change| change_event(&entry, change));
        let rejections = verdict.rejections().iter().take(MAX_REJECTION_EVENTS);
        let rejected = rejections.map(|rejection| rejection_event(&entry, rejection));
        store.emit(&self.workspace, entry.time_ms, changed.chain(rejected))?;
        Ok(changes)
    }
}

/// The stored overrides. Those that the catalog refuses are dormant.
fn load_state(
    store: &Store,
    stored: &StoredWorkspace,
    catalog: &Catalog,
) -> store::Result<Arc<State>> {
    let overrides = store.overrides(&stored.name, &stored.metadata.audiences)?;
    let lasting = validate(&overrides.set.as_json(), catalog, Source::Overrides);
    let mut verdict = overrides.check_parts(lasting, catalog);
    let mut draft = State::empty(catalog).after(&mut verdict).draft();
    if let Some(refused) = verdict.error() {
        tracing::warn!(
            "this catalog refuses stored overrides, which are kept but not served: {}",
            plain(&clip(&refused, 2000))
        );
        for (sensor, name, text) in overrides.set.items() {
            let value =
                allowlisted(catalog, Scope::of(sensor), name).and_then(|key| parsed(key, text));
            if value.is_err() {
                draft.set_dormant(sensor, name, Some(text));
            }
        }
    }
    Ok(draft.finish())
}

fn change_event(entry: &NewEntry, change: &ValueChange) -> (String, Value) {
    let kind = if entry.record.is_some() {
        "changed"
    } else {
        "expired"
    };
    let data = json!({
        "revision": entry.revision,
        "sensor": change.sensor,
        "key": change.name,
        "old": change.old,
        "new": change.new,
        "author": entry.author.name,
        "message": entry.author.message,
        "reference": short_reference(entry),
    });
    (
        events::about_key(kind, change.sensor.as_deref(), &change.name),
        data,
    )
}

fn rejection_event(entry: &NewEntry, rejection: &Rejection) -> (String, Value) {
    let key = rejection.name().map(|name| clip(name, 200));
    let name = match &key {
        Some(key) => events::about_key("rejected", rejection.sensor(), key),
        None => "rejected.patch".into(),
    };
    let data = json!({
        "sensor": rejection.sensor(),
        "key": key,
        "error": clip(&rejection.to_string(), limits::QUOTED_CHARS),
        "author": entry.author.name,
        "reference": short_reference(entry),
    });
    (name, data)
}

fn short_reference(entry: &NewEntry) -> Option<String> {
    entry
        .record
        .as_ref()
        .map(|(reference, _)| clip(reference, 200).into_owned())
}
