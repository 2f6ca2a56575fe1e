//! What goes wrong. Each run has a few of these, so that most mixes come up.

use std::{fs, time::Duration};

use fastrand::Rng;

use super::{
    World,
    hosts::{Luck, Worker, copy_files},
};
use crate::catalog::Catalog;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    NoService,
    SecondService,
    /// Upstream's API answers too, with the first values that were ever set.
    StaleApi,
    /// The service's catalog lacks a sensor key, so it refuses every entry that has it.
    NarrowService,
    OlderStore,
    SharedId,
    ClocksDiffer,
    Kill,
    DiskFull,
    Outage,
    LostDirectory,
    OlderDirectory,
    /// Retention takes records that the services have read.
    Retention,
    /// It takes any.
    Holes,
    Compaction,
    Cut,
    NewTopic,
    Repeat,
    /// Replicas write to it, and share replies.
    FleetTopic,
    /// Services are restarted with it and without, and it loses records.
    FleetTopicChanges,
}

const ALL: [Fault; 20] = {
    use Fault::*;
    [
        NoService,
        SecondService,
        StaleApi,
        NarrowService,
        OlderStore,
        SharedId,
        ClocksDiffer,
        Kill,
        DiskFull,
        Outage,
        LostDirectory,
        OlderDirectory,
        Retention,
        Holes,
        Compaction,
        Cut,
        NewTopic,
        Repeat,
        FleetTopic,
        FleetTopicChanges,
    ]
};

impl Fault {
    pub fn choose(random: &mut Rng) -> Vec<Self> {
        let one_in = random.u8(2..6);
        let mut faults = Vec::new();
        for fault in ALL {
            if random.u8(..one_in) == 0 {
                faults.push(fault);
            }
        }
        // Compaction can leave a retry without its original, and nobody can then tell that it is
        // one.
        if faults.contains(&Self::Compaction) {
            faults.retain(|fault| *fault != Self::Repeat);
        }
        faults
    }
}

impl World {
    pub(super) fn prepare_faults(&mut self) {
        self.topic.is_compacted = self.faults.contains(&Fault::Compaction);
        if self.faults.contains(&Fault::NarrowService)
            && let Some(host) = self.services.last_mut()
        {
            let keys = host
                .catalog
                .keys()
                .filter(|key| key.name() != "sensorMinFrames")
                .cloned()
                .collect();
            host.catalog = Catalog::empty().extended(keys);
        }
    }

    pub(super) fn luck(&mut self) -> Luck {
        match self.random.u8(..24) {
            0 if self.faults.contains(&Fault::Kill) => Luck::KilledBeforeWriting,
            1 if self.faults.contains(&Fault::Kill) => Luck::KilledBeforeAcking,
            2..=4 if self.faults.contains(&Fault::DiskFull) => Luck::DiskFull,
            _ => Luck::Good,
        }
    }

    /// What happens in every run: upkeep, and restarts.
    pub(super) fn ordinary_event(&mut self, index: usize, worker: usize) {
        let replica = &mut self.replicas[index];
        let now = replica.clock.at(self.time);
        let event = self.random.u8(..5);
        match (event, &mut replica.listener) {
            (0, Some(listener)) => listener.renew(),
            (1, Some(listener)) => listener.store_position(now),
            (2, Some(listener)) => {
                listener.store_position(now);
                replica.listener = None;
            }
            (3, _) => replica.workers[worker] = Worker::start(&replica.dir, u64::MAX),
            _ => {
                for host in &mut self.services {
                    host.running = None;
                }
            }
        }
        self.trace(format_args!("ordinary event {event} on {index}.{worker}"));
    }

    pub(super) fn inject_fault(&mut self, index: usize) {
        let Some(&fault) = self.random.choice(&self.faults) else {
            return;
        };
        let anywhere = self.random.i64(self.topic.low..=self.topic.high);
        let coin = self.random.bool();
        self.trace(format_args!("{fault:?} on {index}, at {anywhere}, {coin}"));
        match fault {
            Fault::Retention => {
                let positions = self.services.iter().map(|host| {
                    Some(
                        host.running
                            .as_ref()?
                            .workspace
                            .reader_state()
                            .position
                            .next(0),
                    )
                });
                let stored = positions
                    .min()
                    .unwrap_or(Some(self.topic.high))
                    .unwrap_or(0);
                self.topic
                    .trim(anywhere.min(stored - 1).max(self.topic.low));
            }
            Fault::Holes => self
                .topic
                .trim(if coin { anywhere } else { self.topic.high }),
            Fault::Compaction => self.topic.compact(),
            Fault::Cut => self.topic.cut(anywhere.max(self.topic.high - 25)),
            Fault::NewTopic => self.topic.create_again(),
            Fault::Repeat => {
                let updates: Vec<_> = self
                    .topic
                    .entries
                    .values()
                    .filter(|entry| entry.update.is_some())
                    .rev()
                    .take(3)
                    .collect();
                if let Some(entry) = self.random.choice(updates).cloned() {
                    self.topic.append(entry.record, entry.update, 0);
                }
            }
            Fault::ClocksDiffer => {
                let ahead_ms = self.random.i64(-900_000..=900_000);
                let services = self.services.iter_mut().map(|host| &mut host.clock);
                let clocks = services.chain([&mut self.replicas[index].clock, &mut self.operator]);
                self.random
                    .choice(clocks.collect::<Vec<_>>())
                    .unwrap()
                    .ahead_ms = ahead_ms;
            }
            Fault::Outage => {
                let replica = &mut self.replicas[index];
                let now = replica.clock.at(self.time);
                if let Some(listener) = &mut replica.listener {
                    // It goes on with what it has after a while.
                    listener.must_reach = None;
                    listener.turned_at = Some(Duration::MAX);
                    listener
                        .reader
                        .lose_broker(&mut |event, _| listener.core.on_event(event, now));
                }
                for host in &mut self.services {
                    if coin && let Some(service) = &mut host.running {
                        service.lose_broker(host.clock.at(self.time));
                    }
                }
            }
            Fault::FleetTopicChanges if coin => {
                self.has_fleet_topic = !self.has_fleet_topic;
                for host in &mut self.services {
                    host.running = None;
                }
            }
            Fault::FleetTopicChanges if index == 0 => self.fleet_topic.create_again(),
            Fault::FleetTopicChanges => self.fleet_topic.trim(self.fleet_topic.high),
            Fault::OlderStore => self.back_up_or_restore_store(coin),
            Fault::LostDirectory => self.lose_directory(index, coin),
            Fault::OlderDirectory => self.back_up_or_restore_directory(index, coin),
            // These last for the whole run, or come with a listener's turn.
            Fault::NoService
            | Fault::SecondService
            | Fault::StaleApi
            | Fault::NarrowService
            | Fault::SharedId
            | Fault::FleetTopic
            | Fault::Kill
            | Fault::DiskFull => {}
        }
    }

    /// With no backup, restoring leaves the store empty.
    fn back_up_or_restore_store(&mut self, restores: bool) {
        let Some(host) = self.services.last_mut() else {
            return;
        };
        host.running = None;
        let backup = self.folder.join("store-backup");
        if restores {
            copy_files(&backup, &host.data);
        } else {
            copy_files(&host.data, &backup);
        }
    }

    fn lose_directory(&mut self, index: usize, while_running: bool) {
        let replica = &mut self.replicas[index];
        let _ = fs::remove_dir_all(&replica.dir);
        match &mut replica.listener {
            Some(listener) if while_running && listener.core.is_written() => {
                listener.writer.repair().unwrap();
            }
            _ => self.forget_directory(index),
        }
    }

    fn back_up_or_restore_directory(&mut self, index: usize, restores: bool) {
        let backup = self.folder.join(format!("directory-backup-{index}"));
        if !restores {
            copy_files(&self.replicas[index].dir, &backup);
            return;
        }
        self.forget_directory(index);
        copy_files(&backup, &self.replicas[index].dir);
        // Workers that look between the restoring and the start are shown the backup as it is.
        self.turn_listener(index, 0, Luck::Good);
    }

    fn forget_directory(&mut self, index: usize) {
        let replica = &mut self.replicas[index];
        replica.listener = None;
        replica.told.clear();
        for worker in &mut replica.workers {
            worker.is_orphan = true;
        }
    }
}
