//! What replicas tell the service, in either topic: statuses, acks, baselines and requests.

use super::{Workspace, fleet_topic::FleetTopic};
use crate::{
    kafka::{Event, Start},
    service::{
        outbox::Outbox,
        store::{self, Store},
    },
    support::clock::Now,
    wire::{Kind, Message, Record},
};

impl Workspace {
    /// Its name, and where a reader is to start.
    pub fn fleet_topic(&self) -> Option<(&str, Start)> {
        let fleet_topic = self.fleet_topic.as_ref()?;
        Some((fleet_topic.name(), fleet_topic.start()))
    }

    /// Its records count with the next [commit](Self::before_commit).
    pub fn on_event_of_fleet_topic(&mut self, event: &Event, now: Now) {
        if let Some(fleet_topic) = &mut self.fleet_topic {
            fleet_topic.on_event(event, now);
        }
        if matches!(event, Event::TopicError(_)) {
            self.replicas.on_fleet_topic_error();
        }
    }

    /// Takes the records of the fleet topic that the config topic has caught up with.
    pub(super) fn take_reports(&mut self, store: &Store, now: Now) -> store::Result<()> {
        let Some(fleet_topic) = &mut self.fleet_topic else {
            return Ok(());
        };
        let feed = &mut fleet_topic.feed;
        let due = feed.take_due(&self.log.position(), &self.read_status, now);
        let last_caught_up_at = feed.read_status().last_caught_up_at();
        self.replicas
            .set_awaits_fleet_topic(fleet_topic.is_awaited());
        for held in due {
            let record = held.as_record();
            let Some(message) = &record.message else {
                continue;
            };
            self.replicas
                .on_record_of_fleet_topic(&record, message, now);
            if message.kind == Kind::RequestConfig && record.is_awaited(last_caught_up_at, now) {
                self.replier.on_shared_request(message, now);
            }
            self.on_report(store, &record, message, now)?;
        }
        Ok(())
    }

    /// Takes a record that means the same in both topics, and passes over any other.
    pub(super) fn on_report(
        &mut self,
        store: &Store,
        record: &Record,
        message: &Message,
        now: Now,
    ) -> store::Result<()> {
        match message.kind {
            Kind::Ack | Kind::FleetAck if self.name.is_empty() => {
                store.answer_submission(message, record.seen_ms(now.wall_ms))?;
            }
            Kind::Status => self.baselines.look_soon(),
            Kind::Baseline => {
                if let Some(part) = message.json() {
                    self.baselines
                        .on_part(part, &self.revisions.state().catalog, now.steady);
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Decides what the next `notify` says of the fleet topic.
    pub(super) fn review_fleet_topic(&mut self, sender: &impl Outbox, now: Now) {
        let fleet = self.replicas.fleet();
        let mut in_use = None;
        if let Some(fleet_topic) = &mut self.fleet_topic {
            let write_problem = sender.problem(fleet_topic.name());
            let is_config_topic_well =
                self.read_status.is_caught_up() && sender.problem(&self.topic).is_none();
            fleet_topic.review(write_problem, is_config_topic_well, now);
            in_use = fleet_topic.announcement(fleet);
        }
        self.notifier
            .set_fleet_topic(in_use, fleet.count_in_fleet_topic());
    }

    pub(super) fn awaits_fleet_topic(&self) -> bool {
        self.fleet_topic
            .as_ref()
            .is_some_and(FleetTopic::is_awaited)
    }
}
