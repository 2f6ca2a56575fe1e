//! What must hold after every step, and at the end.

use std::time::Duration;

use super::{
    Replica, World,
    faults::Fault,
    hosts::{Listener, Luck, Service},
    model::{self, Change, Update, layers},
    topic::Entry,
};
use crate::{
    config::State,
    fleet::{Health, ReplicaView, RolloutState},
    listener::core::lag::NOTICEABLE,
    wire::{Kind, Status},
};

impl World {
    /// Notes what a listener has read and written, and checks that temporary overrides end in time.
    pub(super) fn check_listener(
        &mut self,
        index: usize,
        listener: &mut Listener,
        read: &[u64],
        luck: Luck,
    ) {
        if self.is_resyncing {
            return;
        }
        for &number in read {
            if let Change::SetFor(ttl) = self.model.update(number).change {
                listener.must_end.entry(number).or_insert(self.time + ttl);
            }
        }
        if luck == Luck::DiskFull {
            // What it failed to write it may get from the service, with the service's time to run.
            listener.must_end.clear();
        }
        for key in model::keys() {
            let state = listener.writer.state();
            let must_end = layers(state, &key)
                .1
                .and_then(|number| listener.must_end.get(&number));
            let is_overdue = must_end.is_some_and(|end| self.time > *end + Duration::from_secs(1));
            assert!(
                !is_overdue || !listener.core.is_written(),
                "a temporary override of {key} has not ended"
            );

            let told = self.replicas[index].told.entry(key.clone()).or_default();
            *told = self
                .model
                .origin_from(state, &key, *told)
                .unwrap_or_else(|| panic!("{key} went back on disk"));
        }
    }

    /// After its start, and after a pause in which an update came, a listener writes nothing until it
    /// has read what the topic had then. That includes the end of a temporary override.
    pub(super) fn check_nothing_replaced_is_written(
        &self,
        listener: &mut Listener,
        before: &State,
        read: &[u64],
    ) {
        let turned_at = listener.turned_at.replace(self.time);
        let paused_at = turned_at.filter(|at| self.time.saturating_sub(*at) > NOTICEABLE);
        if turned_at.is_none() || paused_at.is_some() && !read.is_empty() {
            listener.must_reach.get_or_insert(self.topic.high);
        }
        let position = listener.core.status().reader.position.next(0);
        let loses_offsets = [Fault::Cut, Fault::NewTopic, Fault::Compaction];
        if loses_offsets
            .iter()
            .any(|fault| self.faults.contains(fault))
        {
            return;
        }
        listener.must_reach.take_if(|end| position >= *end);
        let state = listener.writer.state();
        assert!(
            listener.must_reach.is_none() || state.digest == before.digest,
            "it has written at {position}, short of {:?}",
            listener.must_reach
        );

        let is_reply = |entry: &Entry| entry.record.as_message().unwrap().kind == Kind::UpsertAll;
        for update in read.iter().map(|number| self.model.update(*number)) {
            let Change::SetFor(ttl) = update.change else {
                continue;
            };
            // A service that lags gives its own time in a reply.
            let mut later = self.topic.entries.range(update.at.offset..);
            let is_timed_here = paused_at.is_some_and(|at| update.sent_at >= at)
                && !self.faults.contains(&Fault::ClocksDiffer)
                && !later.any(|(_, entry)| is_reply(entry));
            let runs = |key| layers(state, key).1 == Some(update.number);
            assert!(
                !(is_timed_here
                    && self.time > update.sent_at + ttl
                    && update.keys.iter().any(runs)),
                "it runs {update:?}, which ended while it was paused"
            );
        }
    }

    pub(super) fn check_ack(&self, listener: &Listener, reference: &str) {
        let update = self
            .model
            .updates
            .iter()
            .find(|update| update.reference == reference)
            .unwrap();
        let has_ended_early = !listener.core.status().ended_early.is_empty()
            && matches!(update.change, Change::SetFor(_));
        assert!(
            has_ended_early || self.has(listener.writer.state(), update),
            "an acked change is not on disk: {update:?}"
        );
    }

    /// Whether a state has an update or a later one, or has had the time to see it end.
    fn has(&self, state: &State, update: &Update) -> bool {
        update.keys.iter().all(|key| match update.change {
            Change::Set | Change::Delete => {
                self.model.origin_from(state, key, update.number).is_some()
            }
            Change::SetFor(ttl) => {
                let ends_it = |later: &Update| {
                    later.number > update.number
                        && later.change != Change::Set
                        && later.keys.contains(key)
                };
                layers(state, key).1 == Some(update.number)
                    || self.time >= update.sent_at + ttl
                    || self.model.updates.iter().any(ends_it)
            }
        })
    }

    /// No worker goes back, unless its directory was lost and the topic has lost the value too.
    pub(super) fn check_worker(&mut self, replica: usize, index: usize, has_new_epoch: bool) {
        if self.is_resyncing {
            return;
        }
        let Replica { workers, told, .. } = &mut self.replicas[replica];
        let worker = &mut workers[index];
        let state = worker.follower.config().state();
        if worker.follower.image().is_some() {
            worker.counts_from = worker.counts_from.min(self.model.next_number());
        }
        let has_moved = has_new_epoch && std::mem::take(&mut worker.is_orphan);
        for key in model::keys() {
            let (lasting, temporary) = worker.has_passed.entry(key.clone()).or_default();
            if has_moved {
                let is_recoverable = !self
                    .faults
                    .iter()
                    .any(|fault| matches!(fault, Fault::DiskFull));
                let in_topic = self
                    .topic
                    .entries
                    .values()
                    .filter_map(|entry| entry.update)
                    .filter(|number| {
                        let update = self.model.update(*number);
                        update.keys.contains(&key)
                            && !matches!(update.change, Change::SetFor(_))
                            && is_recoverable
                    });
                let last_copy = in_topic
                    .filter(|number| number <= lasting)
                    .max()
                    .max(told.get(&key).copied());
                *lasting = last_copy.unwrap_or(0).min(*lasting);
                *temporary = 0;
                worker.counts_from = self.model.next_number();
            }
            let origin = self.model.origin_from(&state, &key, *lasting);
            *lasting = origin.unwrap_or_else(|| {
                panic!("worker {replica}.{index} went back from {lasting} in {key}")
            });
            if let Some(number) = layers(&state, &key).1 {
                assert!(
                    number >= *temporary,
                    "worker {replica}.{index} went back from temporary {temporary} in {key}"
                );
                *temporary = number;
            }
        }
    }

    /// The first service's view, whenever it would give one.
    pub(super) fn check_fleet(&self) {
        if self.is_resyncing {
            return;
        }
        let Some(service) = self.observer() else {
            return;
        };
        let fleet = &service.workspace.fleet();
        let reader = service.workspace.reader_state();
        let view = fleet.view(Some(&reader)).replicas;
        let heard: Vec<&Replica> = self
            .replicas
            .iter()
            .filter(|replica| self.was_just_heard(replica, service))
            .collect();
        let present = |id: &str| {
            view.iter()
                .filter(|shown| shown.id == id && shown.state != Health::Gone)
                .count()
        };
        for replica in &heard {
            let under_id = heard.iter().filter(|other| other.id == replica.id).count();
            assert!(
                present(&replica.id) >= under_id,
                "{} is alive, and not counted: {view:?}",
                replica.id
            );
        }
        // The service knows nothing of an update that its own catalog has refused.
        let is_taken = |update: &&Update| {
            self.has(service.workspace.state(), update)
                && self.is_in_log(update)
                && fleet.has_read(update.at)
        };
        for update in self.model.updates.iter().rev().take(3).filter(is_taken) {
            let rollout = fleet.rollout(update.at, Some(&update.reference), Some(&reader));
            let is_all_current = view
                .iter()
                .all(|shown| shown.state == Health::Gone || shown.is_current_with_its_workers());
            if rollout.state != RolloutState::Applied && !is_all_current {
                continue;
            }
            for worker in heard
                .iter()
                .filter(|replica| !self.has_yet_to_report_end(replica, update))
                .flat_map(|replica| &replica.workers)
                .filter(|worker| worker.counts_from <= update.number)
            {
                let has_it = self.has(&worker.follower.config().state(), update);
                assert!(
                    has_it,
                    "a worker lacks {update:?}, against {rollout:?} and {view:?}"
                );
            }
        }
    }

    /// Whether a replica has ended a temporary override early since its last status.
    fn has_yet_to_report_end(&self, replica: &Replica, update: &Update) -> bool {
        let (Some(listener), Some(reported)) = (&replica.listener, self.last_status(replica))
        else {
            return false;
        };
        listener.core.status().ended_early.contains(&update.at)
            && !reported.ended_early.contains(&update.at)
    }

    fn is_in_log(&self, update: &Update) -> bool {
        self.topic
            .entries
            .get(&update.at.offset)
            .is_some_and(|entry| entry.update == Some(update.number))
    }

    fn observer(&self) -> Option<&Service> {
        self.services
            .first()?
            .running
            .as_ref()
            .filter(|service| service.reader.is_connected(&self.topic))
    }

    /// Unless its topic has lost it.
    fn last_status(&self, replica: &Replica) -> Option<Status> {
        let sent = replica.last_status?;
        let topic = if sent.is_in_fleet_topic {
            &self.fleet_topic
        } else {
            &self.topic
        };
        let status: Status = topic
            .entries
            .get(&sent.offset)?
            .record
            .as_message()?
            .json()?;
        (replica.dir.file_name()? == &*status.instance).then_some(status)
    }

    fn was_just_heard(&self, replica: &Replica, service: &Service) -> bool {
        let (Some(sent), Some(status)) = (replica.last_status, self.last_status(replica)) else {
            return false;
        };
        let position = service.workspace.reader_state().position;
        let is_read = if sent.is_in_fleet_topic {
            service.follows_fleet_topic(&self.fleet_topic)
                && service.fleet_offsets.contains(&sent.offset)
                && position.covers(&status.reader.position)
                && sent.cuts == self.topic.cuts
        } else {
            sent.offset < position.next(0)
        };
        is_read && self.time < sent.time + Duration::from_secs(10)
    }

    pub(super) fn check_end(&self) {
        let latest = self.model.latest();
        let has_any = |faults: &[Fault]| faults.iter().any(|fault| self.faults.contains(fault));
        let must_catch_up = if self.services.is_empty() {
            // A replica that was short of a cut cannot know of it, and does not ask.
            !has_any(&[Fault::Cut, Fault::NewTopic])
        } else {
            use Fault::*;
            // Through these the service itself can come to lack an update.
            !has_any(&[NarrowService, OlderStore, Holes, Compaction, Cut, NewTopic])
        };
        for replica in &self.replicas {
            let state = replica.listener.as_ref().unwrap().writer.state();
            assert!(
                !must_catch_up || model::overrides(state) == latest,
                "{} has not caught up with {latest:?}",
                replica.id
            );
            for worker in &replica.workers {
                assert_eq!(
                    worker.follower.config().state().digest,
                    state.digest,
                    "a worker differs from its listener"
                );
            }
        }
        let Some(service) = self.observer() else {
            return;
        };
        let view = service
            .workspace
            .fleet()
            .view(Some(&service.workspace.reader_state()))
            .replicas;
        let expected = self.replicas.iter().map(|replica| {
            let agrees = replica.listener.as_ref().unwrap().writer.state().digest
                == service.workspace.state().digest;
            if agrees {
                Health::Current
            } else {
                Health::Drifted
            }
        });
        let shown = |replica: &ReplicaView| replica.state;
        assert_eq!(
            view.iter().map(shown).collect::<Vec<_>>(),
            expected.collect::<Vec<_>>(),
            "{view:?}"
        );
    }

    pub(super) fn check_resynced(&self) {
        let service = self.observer().unwrap();
        for worker in self.replicas.iter().flat_map(|replica| &replica.workers) {
            assert_eq!(
                model::overrides(&worker.follower.config().state()),
                model::overrides(service.workspace.state())
            );
        }
        let view = service
            .workspace
            .fleet()
            .view(Some(&service.workspace.reader_state()))
            .replicas;
        assert!(
            view.iter().all(ReplicaView::is_current_with_its_workers),
            "{view:?}"
        );
    }
}
