//! Listeners, workers and services on one topic, under random updates and faults, against a model
//! that knows which value is the latest. After every step it checks that no worker has gone back to
//! an older value, that a start or a pause hands out no replaced one, and that the fleet view claims
//! nothing false; at the end, that all agree or drift is shown.
//!
//! `SIMULATION_SEEDS=0..5000 cargo test --release --lib simulation` is the long run, and
//! `SIMULATION_TRACE=1` prints each step.

mod checks;
mod faults;
pub(super) mod hosts;
pub(super) mod model;
pub(super) mod topic;

use std::{path::PathBuf, time::Duration};

use fastrand::Rng;
use faults::Fault;
use hosts::{Clock, Listener, Luck, Service, Worker};
use model::{Change, Model};
use topic::Topic;

use crate::{
    catalog::Catalog,
    listener::core::tests::rig,
    validation::{Address, Edit},
    wire::{self, Author, Header, Kind, Outgoing, Resync},
};

const STEPS: usize = 400;

struct Replica {
    id: String,
    dir: PathBuf,
    clock: Clock,
    listener: Option<Listener>,
    workers: Vec<Worker>,
    last_status: Option<SentStatus>,
    /// The latest update of each key that the directory has held.
    told: std::collections::BTreeMap<Address, u64>,
}

#[derive(Clone, Copy)]
struct SentStatus {
    time: Duration,
    is_in_fleet_topic: bool,
    offset: i64,
    /// How many cuts of the config topic its sender had noticed.
    cuts: u32,
}

struct ServiceHost {
    data: PathBuf,
    catalog: Catalog,
    clock: Clock,
    running: Option<Service>,
}

struct World {
    random: Rng,
    faults: Vec<Fault>,
    time: Duration,
    folder: PathBuf,
    model: Model,
    topic: Topic,
    fleet_topic: Topic,
    /// Services that start are told to use it.
    has_fleet_topic: bool,
    replicas: Vec<Replica>,
    /// With none, upstream's API answers requests, and there are only upserts.
    services: Vec<ServiceHost>,
    operator: Clock,
    /// Replies of upstream's API that are on their way.
    late_replies: Vec<Outgoing>,
    starts: usize,
    /// An operator has asked for the service's values, older or not.
    is_resyncing: bool,
}

impl World {
    fn new(seed: u64, folder: PathBuf) -> Self {
        let mut random = Rng::with_seed(seed);
        let faults = Fault::choose(&mut random);
        let replica = |name: &str| Replica {
            id: if faults.contains(&Fault::SharedId) {
                "twin".into()
            } else {
                name.into()
            },
            dir: folder.join(name),
            clock: Clock::default(),
            listener: None,
            workers: (0..2)
                .map(|_| Worker::start(&folder.join(name), u64::MAX))
                .collect(),
            last_status: None,
            told: Default::default(),
        };
        let service = |number: usize| ServiceHost {
            data: folder.join(format!("service-{number}")),
            catalog: Catalog::behavior_analytics(),
            clock: Clock::default(),
            running: None,
        };
        let services = match (
            faults.contains(&Fault::NoService),
            faults.contains(&Fault::SecondService),
        ) {
            (true, _) => 0,
            (false, second) => 1 + usize::from(second),
        };
        Self {
            replicas: ["east", "west"].map(replica).into(),
            services: (0..services).map(service).collect(),
            has_fleet_topic: faults.contains(&Fault::FleetTopic),
            random,
            faults,
            time: Duration::ZERO,
            folder,
            model: Model::default(),
            topic: Topic::default(),
            fleet_topic: Topic::default(),
            operator: Clock::default(),
            late_replies: Vec::new(),
            starts: 0,
            is_resyncing: false,
        }
    }

    fn trace(&self, what: std::fmt::Arguments) {
        if std::env::var_os("SIMULATION_TRACE").is_some() {
            println!(
                "{:>7.1?} [{}..{}] {what}",
                self.time, self.topic.low, self.topic.high
            );
        }
    }

    /// Through the service, if it is up and can take writes, or straight to the topic.
    fn send_update(&mut self) {
        let mut keys = model::keys();
        self.random.shuffle(&mut keys);
        keys.truncate(self.random.usize(1..=3));
        keys.sort();
        let change = match self
            .random
            .u8(..if self.services.is_empty() { 4 } else { 6 })
        {
            4 => Change::Delete,
            5 => {
                // A short one can end within a listener's pause.
                let longest_ms = if self.random.bool() { 2_000 } else { 30_000 };
                Change::SetFor(Duration::from_millis(self.random.u64(1..longest_ms)))
            }
            _ => Change::Set,
        };
        let is_through_service = !self.services.is_empty() && self.random.bool();
        let through = if is_through_service {
            self.services.first()
        } else {
            None
        };
        let through = through
            .and_then(|host| Some((host.clock, host.running.as_ref()?.workspace.announcement()?)));
        let (clock, announcement) = through.unzip();
        let now_ms = clock.unwrap_or(self.operator).at(self.time).wall_ms;
        let number = self.model.next_number();
        let patch = model::patch_of(keys.iter().map(|key| (key, number)));
        let update = wire::Update::from(match change {
            Change::Set => Edit {
                set: patch,
                ..Edit::default()
            },
            Change::SetFor(ttl) => Edit::temporary(&patch, now_ms + ttl.as_millis() as i64),
            Change::Delete => Edit {
                delete: keys.clone(),
                ..Edit::default()
            },
        });
        let reference = format!("update-{number}");
        let record = update
            .to_record(&reference, now_ms, &Author::default())
            .with_announcement(announcement.as_ref());
        let at = self.topic.append(record, Some(number), now_ms);
        self.trace(format_args!(
            "update {number} at {at}: {change:?} {keys:?}, by service: {}",
            clock.is_some()
        ));
        self.model.updates.push(model::Update {
            number,
            change,
            keys,
            reference,
            at,
            sent_at: self.time,
        });
    }

    fn turn_listener(&mut self, index: usize, limit: usize, luck: Luck) {
        let replica = &mut self.replicas[index];
        let now = replica.clock.at(self.time);
        let mut listener = replica.listener.take().unwrap_or_else(|| {
            self.starts += 1;
            Listener::start(
                &replica.dir,
                &replica.id,
                format!("run-{}", self.starts),
                now,
            )
        });
        let read = listener.read(&self.topic, limit, now);
        let before = listener.writer.state().clone();
        let sent = listener.finish_turn(luck, now);
        self.trace(format_args!(
            "listener {index} read {read:?}, lives: {}, to {:?}, holds {:?}",
            sent.is_some(),
            listener.core.status().reader.position,
            model::overrides(listener.writer.state()).values()
        ));
        let Some(sent) = sent else { return };
        self.check_nothing_replaced_is_written(&mut listener, &before, &read);
        self.check_listener(index, &mut listener, &read, luck);
        for record in sent {
            self.on_listeners_record(index, &mut listener, record);
        }
        self.replicas[index].listener = Some(listener);
    }

    fn on_listeners_record(&mut self, index: usize, listener: &mut Listener, record: Outgoing) {
        let now = self.replicas[index].clock.at(self.time);
        let message = record.as_message().unwrap();
        match message.kind {
            Kind::Status => {
                self.replicas[index].last_status = Some(SentStatus {
                    time: self.time,
                    is_in_fleet_topic: record.is_for_fleet_topic,
                    cuts: listener.reader.cuts,
                    offset: self.topic_for(&record).high,
                });
            }
            Kind::RequestConfig if record.is_for_fleet_topic => {}
            Kind::RequestConfig if self.services.is_empty() => {
                let stored = model::patch_of(
                    self.model
                        .latest()
                        .iter()
                        .map(|(key, number)| (key, *number)),
                );
                self.late_replies.push(rig::api_reply(
                    message.reference,
                    &stored,
                    Some(self.time.as_millis() as i64),
                ));
            }
            // Nothing can tell a stale API from a sound one until the service has been heard.
            Kind::RequestConfig
                if self.faults.contains(&Fault::StaleApi)
                    && listener.core.storable(now).provenance.has_heard_service =>
            {
                let first = self
                    .model
                    .updates
                    .iter()
                    .find(|update| update.change == Change::Set);
                let stored = first
                    .iter()
                    .flat_map(|update| update.keys.iter().map(|key| (key, update.number)));
                self.late_replies.push(rig::api_reply(
                    message.reference,
                    &model::patch_of(stored),
                    None,
                ));
            }
            Kind::Ack | Kind::FleetAck if message.header(Header::Outcome) == Some("success") => {
                self.check_ack(listener, message.reference);
            }
            _ => {}
        }
        self.topic_for(&record).append(record, None, now.wall_ms);
    }

    fn topic_for(&mut self, record: &Outgoing) -> &mut Topic {
        if record.is_for_fleet_topic {
            &mut self.fleet_topic
        } else {
            &mut self.topic
        }
    }

    fn turn_service(&mut self, index: usize, limit: usize) {
        let Some(host) = self.services.get_mut(index) else {
            return;
        };
        let now = host.clock.at(self.time);
        let service = host.running.get_or_insert_with(|| {
            Service::start(&host.data, &host.catalog, self.has_fleet_topic, now)
        });
        // Either topic may be the one that is read further.
        let fleet_limit = match limit {
            usize::MAX => limit,
            _ => self.random.usize(..16),
        };
        service.read_fleet_topic(&self.fleet_topic, fleet_limit, now);
        let sent = service.turn(&self.topic, limit, now);
        let position = service.workspace.reader_state().position;
        let values = model::overrides(service.workspace.state());
        let announcement = service.workspace.announcement();
        self.trace(format_args!(
            "service {index} to {position:?} in {announcement:?}, holds {:?}, sends {}",
            values.values(),
            sent.len()
        ));
        for record in sent {
            self.topic_for(&record).append(record, None, now.wall_ms);
        }
    }

    fn send_late_reply(&mut self) {
        if !self.late_replies.is_empty() {
            let reply = self
                .late_replies
                .remove(self.random.usize(..self.late_replies.len()));
            self.trace(format_args!(
                "the API answers {:?}: {}",
                reply.headers, reply.body
            ));
            self.topic
                .append(reply, None, self.operator.at(self.time).wall_ms);
        }
    }

    /// A worker that is not woken is paused, or has lost its events.
    fn wake(&mut self, replica: usize, worker: usize) {
        let follower = &mut self.replicas[replica].workers[worker].follower;
        let before = follower.image().map(|image| image.epoch.clone());
        follower.look();
        follower.report();
        let has_new_epoch = follower.image().map(|image| image.epoch.clone()) != before;
        let values = model::overrides(&follower.config().state());
        self.trace(format_args!("worker {replica}.{worker} holds {values:?}"));
        self.check_worker(replica, worker, has_new_epoch);
    }

    fn step(&mut self) {
        let replica = self.random.usize(..2);
        let worker = self.random.usize(..2);
        let limit = if self.random.bool() {
            usize::MAX
        } else {
            self.random.usize(..8)
        };
        match self.random.u8(..40) {
            0..=4 => self.send_update(),
            5..=15 => {
                let luck = self.luck();
                self.turn_listener(replica, limit, luck);
            }
            16..=22 => {
                self.turn_service(
                    if worker == 0 {
                        0
                    } else {
                        self.services.len().saturating_sub(1)
                    },
                    limit,
                );
            }
            23..=28 => self.wake(replica, worker),
            29..=32 => self.time += Duration::from_millis(self.random.u64(..3_000)),
            33..=34 => self.send_late_reply(),
            35 => self.ordinary_event(replica, worker),
            _ => self.inject_fault(replica),
        }
        self.check_fleet();
    }

    /// Lets everything run undisturbed.
    fn run_for(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.time += Duration::from_secs(1);
            self.send_late_reply();
            for index in 0..2 {
                self.turn_service(index, usize::MAX);
                self.turn_listener(index, usize::MAX, Luck::Good);
                self.wake(index, 0);
                self.wake(index, 1);
            }
            self.check_fleet();
        }
    }
}

fn run(seed: u64) {
    let folder = super::scratch_folder();
    let mut world = World::new(seed, folder.path().into());
    world.trace(format_args!("{:?}", world.faults));
    world.prepare_faults();
    for _ in 0..STEPS {
        world.step();
    }
    // Long enough for every temporary override to end, and for a second request.
    world.run_for(75);
    world.check_end();
    if world.services.len() == 1 {
        world.is_resyncing = true;
        world.topic.append(Resync::default().to_record(), None, 0);
        world.run_for(4);
        world.check_resynced();
    }
}

#[test]
fn no_value_goes_back_and_nothing_false_is_claimed() {
    super::run_seeds("0..20", run);
}

#[test]
#[ignore = "is heavy"]
fn the_same_holds_for_more_seeds() {
    super::run_seeds("20..60", run);
}
