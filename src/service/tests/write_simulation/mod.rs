//! The write path under faults: the real queues, trials, workspaces and store, with real listeners,
//! in two workspaces. Sends are lost, late, unconfirmed or refused, leaders change while the last
//! one runs on, and one workspace is disabled, deleted and created again. `model.rs` has the checks.
//!
//! `SIMULATION_SEEDS=0..5000 cargo test --release --lib write_simulation` is the long run, and
//! `SIMULATION_TRACE=1` prints each step.

pub(super) mod broker;
mod callers;
pub(super) mod instance;
mod model;
mod scenes;

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use broker::{Broker, Fate};
use callers::Attempt;
use fastrand::Rng;
use instance::Instance;
use model::Model;

use super::simulation::hosts::{Clock, Listener, Luck};
use crate::{
    listener::core::{Options, tests::rig},
    service::proposals::{Input, Order},
    support::clock::Now,
    topic::workspace,
    wire::{Incident, Outgoing},
};

const STEPS: usize = 700;
/// A trial's start of all keys fits, and the record that keeps it does not.
const SMALL_RECORD: usize = 370;
pub(super) const TOPIC: &str = "topic";
/// The one with no name, and one that has a life.
const WORKSPACES: [&str; 2] = ["", "north"];

fn topic_of(name: &str) -> String {
    workspace::topic(TOPIC, Some(name).filter(|name| !name.is_empty()))
}

struct World {
    random: Rng,
    time: Duration,
    folder: PathBuf,
    /// One send in so many goes wrong. `None` once all is calm.
    bad_luck: Option<u8>,
    /// The service has no state topic, and so no terms.
    is_alone: bool,
    broker: Broker,
    /// The last one leads. Those before it have been fenced, and may not know it yet.
    instances: Vec<Instance>,
    starts: usize,
    /// By workspace.
    replicas: BTreeMap<&'static str, Listener>,
    attempts: Vec<Attempt>,
    model: Model,
}

impl World {
    fn new(seed: u64, folder: PathBuf) -> Self {
        fastrand::seed(seed);
        let mut random = Rng::with_seed(seed);
        let mut world = Self {
            bad_luck: Some(random.u8(3..12)),
            is_alone: random.u8(..6) == 0,
            broker: Broker::new(if random.bool() {
                SMALL_RECORD
            } else {
                usize::MAX
            }),
            random,
            time: Duration::ZERO,
            folder,
            instances: Vec::new(),
            starts: 0,
            replicas: BTreeMap::new(),
            attempts: Vec::new(),
            model: Model::default(),
        };
        world.change_leader();
        world
    }

    fn now(&self) -> Now {
        Clock::default().at(self.time)
    }

    fn trace(&self, what: std::fmt::Arguments) {
        if std::env::var_os("SIMULATION_TRACE").is_some() {
            println!("{:>8.2?} {what}", self.time);
        }
    }

    fn leader(&self) -> &Instance {
        self.instances.last().unwrap()
    }

    /// The new one starts from the last commit. The last one is killed, or runs on.
    fn change_leader(&mut self) {
        self.starts += 1;
        let data = self.folder.join(format!("service-{}", self.starts));
        let last = self.instances.last();
        let next = Instance::start(self.starts, &data, last, self.is_alone, self.now());
        self.trace(format_args!("instance {} takes over", self.starts));
        let runs_on = !self.is_alone && self.random.bool();
        while self.instances.len() > usize::from(runs_on) {
            let killed = self.instances.remove(0);
            // Nothing fences the records of one that ran alone.
            self.broker.forget_producer(killed.number, !self.is_alone);
            self.on_killed(killed.number);
        }
        self.instances.push(next);
    }

    fn turn_instance(&mut self, index: usize, limit: usize) {
        let now = self.now();
        let instance = &mut self.instances[index];
        let number = instance.number;
        let (posts, orders) = instance.turn(&self.broker, limit, now);
        for (topic, record) in posts {
            self.broker.send(number, topic, record, None);
        }
        for (name, order) in orders {
            match order {
                Order::Send {
                    ticket,
                    topic,
                    term,
                    record,
                } => {
                    let record = broker::in_term(record, term);
                    self.broker
                        .send(number, topic, record, Some((name, ticket)));
                }
                Order::Run(ticket, job) => self.instances[index].jobs.push((name, ticket, job)),
                Order::Plan(ticket) => self.on_asked_to_plan(index, ticket),
                Order::Answer(ticket, outcome) => self.on_answer(index, ticket, outcome),
            }
        }
        self.check_leader();
    }

    /// The broker gets to an instance's next record. Returns false if it has none.
    fn deliver_next(&mut self, index: usize) -> bool {
        let Some(sent) = self.broker.take_next(self.instances[index].number) else {
            return false;
        };
        let is_unlucky = self
            .bad_luck
            .is_some_and(|one_in| self.random.u8(..one_in) == 0);
        let fate = match self.random.u8(..5) {
            _ if !is_unlucky => Fate::Confirmed,
            0 => Fate::Refused,
            1 => Fate::Unconfirmed,
            2 | 3 if !self.is_alone => Fate::Late,
            _ => Fate::Lost,
        };
        let (arrived, result) = self.broker.decide(&sent, fate);
        if let Some((name, ticket)) = sent.awaited_by {
            self.trace(format_args!(
                "{:?}: {fate:?}, {result:?}",
                sent.record.headers
            ));
            self.instances[index].tell(&name, Input::Delivery(ticket, result));
        }
        if arrived {
            self.append(&sent.topic, sent.record);
        }
        true
    }

    fn append(&mut self, topic: &str, record: Outgoing) {
        if let Some(at) = self.broker.append(topic, record.clone(), self.now()) {
            self.on_appended(topic, at, &record);
        }
    }

    fn land_late_record(&mut self) {
        if let Some(late) = self.broker.take_late(&mut self.random) {
            self.trace(format_args!("late: {:?}", late.record.headers));
            self.append(&late.topic, late.record);
        }
    }

    fn run_next_job(&mut self, index: usize) {
        let now = self.now();
        let leads = index + 1 == self.instances.len();
        if let Some(topic) = self.instances[index].run_next_job(&mut self.broker, leads, now) {
            self.model.on_topic_deleted(&topic);
            self.replicas.retain(|name, _| topic_of(name) != topic);
        }
    }

    fn turn_replica(&mut self, name: &'static str) {
        let (topic, now) = (topic_of(name), self.now());
        let Some(log) = self.broker.topics.get(&topic) else {
            return;
        };
        let listener = self.replicas.entry(name).or_insert_with(|| {
            self.starts += 1;
            let options = Options {
                is_workspace: !name.is_empty(),
                ..rig::options(&format!("run-{}", self.starts))
            };
            let dir = self.folder.join(format!("replica-{}", self.starts));
            Listener::start_on(&topic, &dir, options, now)
        });
        listener.read(log, usize::MAX, now);
        for record in listener.finish_turn(Luck::Good, now).unwrap() {
            self.append(&topic, record);
        }
    }

    fn report_trouble(&mut self, name: &str) {
        self.trace(format_args!("trouble in {name:?}"));
        if let Some(listener) = self.replicas.get_mut(name) {
            listener.incident = Some(Incident {
                after: listener.core.status().reader.position,
                worker: None,
                cause: "it reported trouble".into(),
            });
        }
    }

    fn step(&mut self) {
        let name = WORKSPACES[usize::from(self.random.u8(..4) > 0)];
        let leader = self.instances.len() - 1;
        let index = if self.random.u8(..6) == 0 { 0 } else { leader };
        match self.random.u16(..400) {
            0..=119 => {
                let is_behind = self.random.u8(..4) == 0;
                let limit = if is_behind {
                    self.random.usize(..3)
                } else {
                    usize::MAX
                };
                self.turn_instance(index, limit);
            }
            120..=199 => while self.deliver_next(index) && self.random.u8(..4) > 0 {},
            200..=244 => self.run_next_job(index),
            245..=274 => self.finish_a_plan(),
            275..=309 => self.turn_replica(name),
            310..=344 => self.call(index, name),
            345..=352 => self.repeat_a_call(),
            353..=364 => self.land_late_record(),
            365..=367 => self.write_past_the_service(name),
            368..=370 => self.report_trouble(name),
            371..=373 => self.change_leader(),
            374 => self.time += Duration::from_secs(self.random.u64(5..25)),
            _ => self.time += Duration::from_millis(self.random.u64(..600)),
        }
    }

    /// Lets everything run undisturbed.
    fn run_for(&mut self, seconds: u64) {
        let bad_luck = self.bad_luck.take();
        for _ in 0..seconds * 4 {
            self.time += Duration::from_millis(250);
            for index in 0..self.instances.len() {
                self.turn_instance(index, usize::MAX);
                while self.deliver_next(index) {}
                self.run_next_job(index);
            }
            self.finish_a_plan();
            self.land_late_record();
            for name in WORKSPACES {
                self.turn_replica(name);
            }
        }
        self.bad_luck = bad_luck;
    }
}

fn run(seed: u64) {
    let folder = super::scratch_folder();
    let mut world = World::new(seed, folder.path().into());
    world.create_workspace();
    world.run_for(6);
    for _ in 0..STEPS {
        world.step();
    }
    world.run_for(15);
    // Whatever has happened, a trial that does harm can be taken back.
    for name in WORKSPACES {
        world.report_trouble(name);
    }
    world.run_for(6);
    world.check_end();
}

#[test]
fn every_answer_is_true_and_every_trial_ends_once() {
    super::run_seeds("0..20", run);
}

#[test]
#[ignore = "is heavy"]
fn the_same_holds_for_more_seeds() {
    super::run_seeds("20..60", run);
}
