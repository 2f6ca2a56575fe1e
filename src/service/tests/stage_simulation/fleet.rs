//! Replicas that come, go and are disturbed.

use std::{collections::BTreeMap, fs, path::PathBuf};

use super::{TOPIC, World};
use crate::{
    listener::core::{Options, tests::rig},
    service::tests::simulation::hosts::{Listener, Luck, Worker},
    support::text::to_json,
    validation::Address,
    wire::{Incident, Kind, Outgoing, Status},
};

pub struct Replica {
    pub id: String,
    ring: &'static str,
    dir: PathBuf,
    /// `None` while it is down.
    pub listener: Option<Listener>,
    pub worker: Worker,
    /// What that has last read. It is forgotten when the replica is disturbed.
    pub reads: BTreeMap<Address, u64>,
}

impl World {
    pub fn join(&mut self, ring: &'static str) {
        self.starts += 1;
        let id = format!("replica-{}", self.starts);
        let dir = self.folder.join(&id);
        self.replicas.push(Replica {
            id,
            ring,
            worker: Worker::start(&dir, 0),
            dir,
            listener: None,
            reads: BTreeMap::new(),
        });
        self.start_listener(self.replicas.len() - 1);
    }

    fn start_listener(&mut self, index: usize) {
        self.starts += 1;
        let now = self.now();
        let replica = &mut self.replicas[index];
        let options = Options {
            replica: replica.id.clone(),
            labels: format!("ring={}", replica.ring).parse().unwrap(),
            ..rig::options(&format!("run-{}", self.starts))
        };
        replica.listener = None;
        replica.listener = Some(Listener::start_on(TOPIC, &replica.dir, options, now));
        self.model.on_label(&replica.id, replica.ring);
        self.trace(format_args!(
            "{} starts in the ring {}",
            self.replicas[index].id, self.replicas[index].ring
        ));
    }

    pub fn turn_replica(&mut self, index: usize, luck: Luck) {
        let now = self.now();
        let replica = &mut self.replicas[index];
        if let Some(listener) = &mut replica.listener {
            listener.read(&self.broker.topics[TOPIC], usize::MAX, now);
            let sent = listener.finish_turn(luck, now);
            if sent.is_none() {
                replica.listener = None;
            }
            for record in sent.into_iter().flatten() {
                self.append(record);
            }
        }
        let follower = &mut self.replicas[index].worker.follower;
        follower.look();
        follower.report();
        self.check_worker(index);
    }

    /// In good order.
    fn stop_listener(&mut self, index: usize) {
        let now = self.now();
        let Some(mut listener) = self.replicas[index].listener.take() else {
            return;
        };
        listener.store_position(now);
        let status = Status {
            leaving: true,
            reports_incidents: true,
            ..listener.core.status()
        };
        self.append(Outgoing::new(
            Kind::Status,
            &status.replica,
            to_json(&status),
        ));
    }

    pub fn disturb_replica(&mut self, index: usize) {
        let event = self.random.u8(..10);
        let ring = self.random.choice(["canary", "main", "main"]).unwrap();
        self.trace(format_args!("event {event} on {}", self.replicas[index].id));
        self.replicas[index].reads.clear();
        match event {
            0 if self.replicas.len() < 6 => self.join(ring),
            1 if self.replicas.len() > 2 => {
                self.stop_listener(index);
                self.replicas.remove(index);
            }
            2 => self.stop_listener(index),
            3 => {
                self.stop_listener(index);
                self.replicas[index].ring = ring;
                self.start_listener(index);
            }
            4 => {
                self.replicas[index].listener = None;
                let _ = fs::remove_dir_all(&self.replicas[index].dir);
                self.start_listener(index);
            }
            5 => {
                let replica = &mut self.replicas[index];
                if let Some(listener) = &mut replica.listener {
                    listener.renew();
                }
                replica.worker = Worker::start(&replica.dir, 0);
            }
            6 => {
                self.turn_replica(index, Luck::KilledBeforeAcking);
                self.start_listener(index);
            }
            _ => {
                // Whoever is down comes back, or else this one is killed and started again.
                let down = self
                    .replicas
                    .iter()
                    .position(|replica| replica.listener.is_none());
                self.start_listener(down.unwrap_or(index));
            }
        }
    }

    pub fn report_trouble(&mut self, index: usize) {
        self.trace(format_args!("trouble on {}", self.replicas[index].id));
        if let Some(listener) = &mut self.replicas[index].listener {
            listener.incident = Some(Incident {
                after: listener.core.status().reader.position,
                worker: None,
                cause: "it reported trouble".into(),
            });
        }
    }
}
