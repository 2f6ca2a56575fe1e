//! When the service sends `notify`, which is its heartbeat and tells replicas of its digest.

use std::{mem, time::Duration};

use crate::{
    journal::random_id,
    support::timers,
    wire::{FleetTopicUse, Notify},
};

/// A burst of revisions is told at most this often.
const SPACING: Duration = Duration::from_millis(200);

pub(super) struct Notifier {
    /// Random, so that the service knows its own when it reads them.
    id: String,
    /// The next one, as far as it is known.
    next: Notify,
    sent_at: Duration,
    sent: Notify,
}

impl Notifier {
    pub fn new(revision: u64, now: Duration) -> Self {
        Self {
            id: random_id()[..16].into(),
            next: Notify {
                started: true,
                ..Notify::default()
            },
            sent_at: now,
            sent: Notify {
                revision,
                ..Notify::default()
            },
        }
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    /// Makes the next one ask every replica for its status.
    pub fn ask_for_statuses(&mut self) {
        self.next.started = true;
    }

    pub fn add_workspace_changes(&mut self, created: Vec<String>, deleted: Vec<String>) {
        self.next.created.extend(created);
        self.next.deleted.extend(deleted);
    }

    pub fn set_fleet_topic(&mut self, in_use: Option<FleetTopicUse>, replicas: usize) {
        self.next.fleet_topic = in_use;
        self.next.in_fleet_topic = replicas;
    }

    pub fn is_due(&self, revision: u64, is_caught_up: bool, now: Duration) -> bool {
        // Commands wait while the count is too high. One that is too low can wait for the
        // heartbeat, or a fleet that starts would read one for each of its replicas.
        let has_changed = revision != self.sent.revision
            || self.next.fleet_topic != self.sent.fleet_topic
            || self.next.in_fleet_topic < self.sent.in_fleet_topic;
        let is_spaced = now >= self.sent_at + SPACING;
        let has_news = is_caught_up && (self.next.started || has_changed && is_spaced);
        has_news || now >= self.sent_at + timers::HEARTBEAT.get()
    }

    /// The one to send now, for its sender to complete.
    pub fn take(&mut self, revision: u64, now: Duration) -> Notify {
        self.sent_at = now;
        self.sent = Notify {
            revision,
            ..mem::take(&mut self.next)
        };
        self.sent.clone()
    }
}
