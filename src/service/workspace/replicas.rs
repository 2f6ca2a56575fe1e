//! The service's watch over one workspace's replicas.

use std::{collections::VecDeque, time::Duration};

use serde_json::Value;

use super::{baselines::Baselines, fleet_events::FleetEvents, upstream_values::UpstreamValues};
use crate::{
    config::State,
    fleet::{Fleet, Identity, Source},
    kafka::{Event, Gap, ReadStatus},
    service::store::Metadata,
    support::{clock::Now, timers},
    topic::position::Offset,
    validation::{Address, Verdict},
    wire::{Kind, Message, ReaderState, Record},
};

pub(super) struct Replicas {
    fleet: Fleet,
    events: FleetEvents,
    upstream: UpstreamValues,
    /// See [`timers::LONGEST_SILENCE`].
    is_silent: bool,
    /// Those that were not gone when they were last [noted](Self::note_listeners), each with the
    /// period of its heartbeat in milliseconds. A service that restarts waits for them.
    listeners: Vec<(Identity, u64)>,
}

impl Replicas {
    pub fn load(stored: &Metadata, now: Now) -> Self {
        let mut listeners = stored.listeners.clone();
        if listeners.is_empty() {
            for replica in &stored.replicas {
                let identity = Identity {
                    replica: replica.clone(),
                    instance: String::new(),
                };
                listeners.push((identity, timers::HEARTBEAT.get().as_millis() as u64));
            }
        }
        let mut fleet = Fleet::default();
        let source = if stored.fleet_bookmark.is_some() {
            Source::FleetTopic
        } else {
            Source::ConfigTopic
        };
        for (identity, heartbeat_ms) in &listeners {
            fleet.expect(
                identity.clone(),
                Duration::from_millis(*heartbeat_ms),
                source,
                now,
            );
        }
        let mut events = FleetEvents::default();
        for &(at, revision, time_ms) in &stored.awaited {
            events.await_convergence(at, revision, time_ms);
        }
        Self {
            fleet,
            events,
            upstream: UpstreamValues::load(&stored.deleted_values),
            is_silent: false,
            listeners,
        }
    }

    pub fn fleet(&self) -> &Fleet {
        &self.fleet
    }

    pub fn listeners(&self) -> &[(Identity, u64)] {
        &self.listeners
    }

    /// See [`FleetEvents::latest_awaited`].
    pub fn latest_awaited(&self) -> Vec<(Offset, u64, i64)> {
        self.events.latest_awaited()
    }

    pub fn on_event(&mut self, event: &Event, now: Now) {
        match event {
            Event::Gap(Gap::Cut, _) => {
                self.fleet.on_cut();
                self.events = FleetEvents::default();
            }
            Event::Assigned(bookmark) => self.fleet.on_assigned(&bookmark.position),
            Event::CaughtUp => {
                self.fleet.on_caught_up(now);
                self.is_silent = false;
            }
            Event::TopicError(_) => self.fleet.on_topic_error(),
            Event::Record(record) => {
                if self.is_silent && !record.backlog {
                    self.is_silent = false;
                    self.fleet.on_caught_up(now);
                }
                self.fleet.observe(record, now);
                if let Some(message) = &record.message {
                    self.on_message(message);
                }
            }
            Event::Gap(..) | Event::EarlierUpdate(_) | Event::Passed(_) => {}
        }
    }

    /// See [`Fleet::observe_in_fleet_topic`].
    pub fn on_record_of_fleet_topic(&mut self, record: &Record, message: &Message, now: Now) {
        self.fleet.observe_in_fleet_topic(record, now);
        if message.kind == Kind::Baseline {
            self.upstream.on_baseline();
        }
    }

    pub fn on_fleet_topic_error(&mut self) {
        self.fleet.on_fleet_topic_error();
    }

    pub fn set_awaits_fleet_topic(&mut self, awaits: bool) {
        self.fleet.set_awaits_fleet_topic(awaits);
    }

    /// Until the next record that is not from the backlog.
    pub fn note_as_unread(&mut self) {
        self.is_silent = true;
        self.fleet.on_topic_error();
    }

    fn on_message(&mut self, message: &Message) {
        if message.kind == Kind::Baseline {
            self.upstream.on_baseline();
        } else if message.kind == Kind::Ack
            && let Some(index) = self.fleet.upstream_index(message)
        {
            self.upstream.on_ack(index, message);
        }
    }

    /// Takes in what the update at `at` has done, and the revision that it made if it made one.
    pub fn on_update(
        &mut self,
        at: Offset,
        verdict: &Verdict,
        revision: Option<u64>,
        time_ms: i64,
    ) {
        self.fleet.describe(at, verdict);
        if let Some(revision) = revision {
            self.events.await_convergence(at, revision, time_ms);
        }
    }

    /// See [`UpstreamValues::deleted`].
    pub fn deleted_values(&self) -> &VecDeque<(Address, u64)> {
        self.upstream.deleted()
    }

    pub fn on_edit(&mut self, before: &State, after: &State) {
        self.upstream.on_edit(before, after);
    }

    /// Works out what upstream's replicas lack of the overrides at this revision.
    pub fn compare_upstream(&mut self, overrides: &State, revision: u64, baselines: &Baselines) {
        if self.fleet.upstream_count() == 0 {
            self.upstream.forget_acks();
        }
        if let Some(drift) = self
            .upstream
            .compare(overrides, revision, || baselines.of(&self.fleet))
        {
            self.fleet.set_upstream_drift(drift);
        }
    }

    /// Lets time pass. Returns whether it is time to [look](Self::look).
    pub fn tick(&mut self, read_status: &ReadStatus, now: Now) -> bool {
        self.fleet.tick(now);
        if !read_status.is_caught_up() {
            return false;
        }
        if read_status
            .last_caught_up_at()
            .is_some_and(|at| now.steady >= at + timers::LONGEST_SILENCE.get())
        {
            self.is_silent = true;
            self.fleet.on_topic_error();
        }
        !self.is_silent && self.events.is_due(now)
    }

    /// The events that the fleet's progress has made since the last look.
    pub fn look(&mut self, reader: &ReaderState, now: Now) -> Vec<(String, Value)> {
        self.events.look(&self.fleet, reader, now)
    }

    /// Notes the replicas that are not gone. Returns whether they are others than before.
    pub fn note_listeners(&mut self) -> bool {
        let present = self
            .fleet
            .present()
            .map(|(identity, period)| (identity.clone(), period.as_millis() as u64));
        let listeners: Vec<(Identity, u64)> = present.collect();
        let has_changed = listeners != self.listeners;
        self.listeners = listeners;
        has_changed
    }
}
