//! What follows for the fleet view from how reading its two topics is going.

use std::sync::Arc;

use super::{Fleet, Source, liveness::Liveness};
use crate::{support::clock::Now, topic::position::Position};

impl Fleet {
    /// Reading the config topic starts, or goes on, from here.
    pub fn on_assigned(&mut self, position: &Position) {
        self.position.clone_from(position);
        self.clocks.config.stop();
    }

    /// While the config topic cannot be read or written, silence says nothing about a replica, so
    /// time stands still.
    pub fn on_topic_error(&mut self) {
        self.is_topic_unreachable = true;
        self.clocks.config.stop();
    }

    pub fn on_caught_up(&mut self, now: Now) {
        self.clocks.config.start(now);
        if self.is_topic_unreachable {
            self.is_topic_unreachable = false;
            self.give_time_to(Source::ConfigTopic);
            self.give_time_to(Source::FleetTopic);
        }
    }

    /// Says whether replicas may have written to the fleet topic what has not been observed yet.
    /// Nothing is concluded meanwhile.
    pub fn set_awaits_fleet_topic(&mut self, awaits: bool) {
        self.awaits_fleet_topic = awaits;
    }

    /// The fleet topic has failed, and replicas need time to find it again or to do without it.
    #[cfg(feature = "service")]
    pub fn on_fleet_topic_error(&mut self) {
        self.give_time_to(Source::FleetTopic);
    }

    /// Makes each replica that was live in this topic count as just heard.
    fn give_time_to(&mut self, source: Source) {
        for known in Arc::make_mut(&mut self.replicas).values_mut() {
            let heartbeat = &mut known.heartbeat;
            if heartbeat.source == source && self.clocks.liveness(heartbeat) == Liveness::Live {
                self.clocks.renew(heartbeat, heartbeat.seen_ms);
            }
        }
    }

    /// Forgets positions, because the config topic is no longer the one that they are in.
    pub fn on_cut(&mut self) {
        self.updates = Arc::default();
        self.incidents = Arc::default();
        self.after_last_update = Position::default();
        self.service = None;
        for known in Arc::make_mut(&mut self.replicas).values_mut() {
            known.is_foreign = true;
        }
    }

    /// Lets time pass. Only the thread that reads the topics calls it, after reading.
    pub fn tick(&mut self, now: Now) {
        self.clocks.config.tick(now);
        // A replica that cannot read the config topic sends no status to the other either.
        if self.clocks.config.is_running() && !self.awaits_fleet_topic {
            self.clocks.fleet.tick(now);
            self.clocks.fleet.start(now);
        } else {
            self.clocks.fleet.stop();
        }
    }

    /// How far the config topic has been read.
    pub fn position(&self) -> &Position {
        &self.position
    }

    /// Why the view may lack what replicas have said, if it may.
    pub(super) fn blindness(&self) -> Option<&'static str> {
        if self.is_topic_unreachable {
            Some("the topic cannot be read, or takes no records")
        } else if self.awaits_fleet_topic {
            Some("some of what replicas have written to the fleet topic has not been read")
        } else {
            None
        }
    }

    /// Whether replicas write to the fleet topic, or some did when they were last heard, as the
    /// service's last `notify` has it. `None` if there has been none.
    pub fn has_fleet_topic(&self) -> Option<bool> {
        let service = self.service.as_ref()?;
        Some(service.has_fleet_topic || service.in_fleet_topic > 0)
    }

    /// The replicas that are not known to be gone, and whose last status was in the fleet topic.
    pub fn count_in_fleet_topic(&self) -> usize {
        let replicas = self.replicas.values();
        replicas
            .filter(|known| known.heartbeat.source == Source::FleetTopic)
            .filter(|known| self.liveness(known) != Liveness::Gone)
            .count()
    }

    /// Whether a live service counts replicas of which the fleet topic has shown nothing, as after
    /// it has been deleted.
    pub fn has_unheard_replicas(&self) -> bool {
        let Some(service) = &self.service else {
            return false;
        };
        let left_since = self.replicas.values().filter(|known| {
            known.status.leaving && known.status.reader.position.includes(service.at)
        });
        self.clocks.liveness(&service.heartbeat) != Liveness::Gone
            && service.in_fleet_topic > self.count_in_fleet_topic() + left_since.count()
    }
}
