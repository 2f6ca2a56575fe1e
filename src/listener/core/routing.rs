//! Which records go to the fleet topic. Replicas do not read it, so what they write there costs the
//! broker the same however many there are.
//!
//! The service's `notify` says whether there is one. The answer is stored with the position, so a
//! fleet that restarts uses it from its first record.

use std::time::Duration;

use super::{Core, Options};
use crate::{
    support::{clock::Now, timers},
    validation::Patch,
    wire::{AckConfig, Kind, Notify, Outgoing, PendingAck},
};

/// Without a `notify` in so many heartbeats, those that it named may be gone with nobody to replace
/// them.
const ACKERS_LAST_HEARTBEATS: u32 = 3;

#[derive(Default)]
pub(super) struct Routing {
    /// The fleet topic refuses this replica's records.
    is_refused: bool,
    /// Until then other replicas see to the ack for upstream's API. See
    /// [`FleetTopicUse::ackers`](crate::wire::FleetTopicUse::ackers).
    others_ack_until: Duration,
}

impl Core {
    /// Whether the service asks for that, whatever this replica can do.
    pub fn has_fleet_topic(&self) -> bool {
        self.staging.provenance().has_fleet_topic
    }

    pub(super) fn uses_fleet_topic(&self) -> bool {
        self.has_fleet_topic() && !self.routing.is_refused
    }

    /// For a record that no replica needs to read.
    pub fn route(&self, record: Outgoing) -> Outgoing {
        if self.uses_fleet_topic() {
            self.for_fleet_topic(record)
        } else {
            record
        }
    }

    pub fn for_fleet_topic(&self, record: Outgoing) -> Outgoing {
        record.for_fleet_topic(self.staging.progress().bookmark.as_ref())
    }

    pub(super) fn record_of(&self, mut ack: PendingAck, now: Now) -> Outgoing {
        // The replicas that may send a copy must see each other's acks, to agree on which does.
        let may_send_copy =
            self.single_ack.awaits(&ack.reference) && now.steady >= self.routing.others_ack_until;
        let Options {
            replica, instance, ..
        } = &self.options;
        if ack.kind == Kind::Ack || may_send_copy || !self.uses_fleet_topic() {
            return ack.to_record(replica, instance);
        }
        // Its readers need only the verdict, and a large change would come back from each replica.
        ack.config = AckConfig::Brief(Patch::new());
        self.route(ack.to_record(replica, instance))
    }

    /// While it is refused, all goes to the config topic.
    pub fn set_fleet_topic_refused(&mut self, is_refused: bool, now: Now) {
        let used_it = self.uses_fleet_topic();
        self.routing.is_refused = is_refused;
        if used_it != self.uses_fleet_topic() {
            self.send_again(now);
        }
    }

    pub(super) fn follow_routing(&mut self, notify: &Notify, is_backlog: bool, now: Now) {
        let used_it = self.uses_fleet_topic();
        self.staging.note_fleet_topic(notify.fleet_topic.is_some());
        // A service that has just started may not have read what came before.
        let is_new_reader = notify.started && used_it && !is_backlog;
        if used_it != self.uses_fleet_topic() || is_new_reader {
            self.send_again(now);
        }
        let others_ack = notify.fleet_topic.as_ref().is_some_and(|in_use| {
            !in_use.ackers.is_empty() && !in_use.ackers.contains(&self.options.instance)
        });
        self.routing.others_ack_until = if others_ack && !is_backlog {
            now.steady + ACKERS_LAST_HEARTBEATS * timers::HEARTBEAT.get()
        } else {
            Duration::ZERO
        };
    }

    /// The last status and any request may have gone where nobody reads them.
    fn send_again(&mut self, now: Now) {
        self.status_requests.send_now();
        if self.requests.wants_a_reply() {
            self.requests.ask_now(now.steady);
        }
    }
}
