//! Trials in stages: the real service, listeners and workers, while replicas join, leave, restart and
//! change their labels, leaders change, sends go wrong, the topic is trimmed, guards fail and operators
//! steer. `model.rs` has the checks.
//!
//! `SIMULATION_SEEDS=0..5000 cargo test --release --lib stage_simulation` is the long run, and
//! `SIMULATION_TRACE=1` prints each step.

mod fleet;
mod model;
mod operators;

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use fastrand::Rng;
use fleet::Replica;
use model::Model;
use operators::{Health, Start};

use super::{
    simulation::hosts::{Clock, Luck},
    write_simulation::{
        TOPIC,
        broker::{self, Broker, Fate},
        instance::Instance,
    },
};
use crate::{
    service::{
        proposals::{Input, Order, Steering, Ticket},
        workspace::Workspace,
    },
    support::clock::Now,
    wire::{Outgoing, StageBy, TrialState},
};

const STEPS: usize = 500;

struct World {
    random: Rng,
    time: Duration,
    folder: PathBuf,
    /// One send in so many goes wrong. `None` once all is calm.
    bad_luck: Option<u8>,
    broker: Broker,
    /// `None` only while it is replaced.
    leader: Option<Instance>,
    starts: usize,
    replicas: Vec<Replica>,
    /// The trials that are waiting for their turn to be planned.
    unplanned: BTreeMap<Ticket, Start>,
    /// What Prometheus says of every guard.
    metric: Health,
    model: Model,
}

impl World {
    fn new(seed: u64, folder: PathBuf) -> Self {
        fastrand::seed(seed);
        let mut random = Rng::with_seed(seed);
        let mut world = Self {
            bad_luck: Some(random.u8(6..40)),
            random,
            time: Duration::ZERO,
            folder,
            broker: Broker::new(usize::MAX),
            leader: None,
            starts: 0,
            replicas: Vec::new(),
            unplanned: BTreeMap::new(),
            metric: Health::Good,
            model: Model::default(),
        };
        world.change_leader();
        for ring in ["canary", "main", "main", "main"] {
            world.join(ring);
        }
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

    fn leader(&mut self) -> &mut Instance {
        self.leader.as_mut().unwrap()
    }

    fn workspace(&self) -> &Workspace {
        &self.leader.as_ref().unwrap().repository.workspaces()[""]
    }

    fn change_leader(&mut self) {
        self.starts += 1;
        self.trace(format_args!("instance {} takes over", self.starts));
        let data = self.folder.join(format!("service-{}", self.starts));
        let last = self.leader.take();
        self.leader = Some(Instance::start(
            self.starts,
            &data,
            last.as_ref(),
            false,
            self.now(),
        ));
        if let Some(killed) = last {
            self.broker.forget_producer(killed.number, true);
        }
    }

    fn turn_leader(&mut self) {
        let now = self.now();
        let leader = self.leader.as_mut().unwrap();
        let number = leader.number;
        let (posts, orders) = leader.turn(&self.broker, usize::MAX, now);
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
                Order::Run(ticket, job) => self.leader().jobs.push((name, ticket, job)),
                Order::Plan(ticket) => self.plan(ticket),
                Order::Answer(_, outcome) => self.trace(format_args!("{outcome:?}")),
            }
        }
        let leader = self.leader.as_mut().unwrap();
        leader.run_next_job(&mut self.broker, true, now);
        self.check_causes();
    }

    fn deliver_all(&mut self) {
        let number = self.leader().number;
        while let Some(sent) = self.broker.take_next(number) {
            let is_unlucky = self
                .bad_luck
                .is_some_and(|one_in| self.random.u8(..one_in) == 0);
            let fates = [Fate::Refused, Fate::Unconfirmed, Fate::Late, Fate::Lost];
            let fate = if is_unlucky {
                self.random.choice(fates).unwrap()
            } else {
                Fate::Confirmed
            };
            let (arrived, result) = self.broker.decide(&sent, fate);
            if let Some((name, ticket)) = sent.awaited_by {
                self.leader().tell(&name, Input::Delivery(ticket, result));
            }
            if arrived {
                self.append(sent.record);
            }
        }
    }

    fn append(&mut self, record: Outgoing) {
        let at = self
            .broker
            .append(TOPIC, record.clone(), self.now())
            .unwrap();
        self.on_appended(at, &record);
    }

    fn land_late_record(&mut self) {
        if let Some(late) = self.broker.take_late(&mut self.random) {
            self.append(late.record);
        }
    }

    /// Retention takes all that the leader has read, or a part of that.
    fn trim(&mut self) {
        let read = self.workspace().reader_state().position.next(0);
        let topic = self.broker.topics.get_mut(TOPIC).unwrap();
        let low = (read - self.random.i64(1..30)).max(topic.low);
        topic.trim(low);
        self.trace(format_args!("the topic now begins at {low}"));
    }

    fn step(&mut self) {
        let index = self.random.usize(..self.replicas.len());
        match self.random.u16(..400) {
            0..=259 => self.tick(),
            260..=309 => self.turn_leader(),
            310..=339 => self.turn_replica(index, Luck::Good),
            340..=354 => self.start_some_trial(),
            355..=364 => self.steer_some_trial(),
            365..=369 => self.land_late_record(),
            370..=372 => self.change_leader(),
            373..=376 => self.trim(),
            377..=388 => self.disturb_replica(index),
            389..=391 => self.report_trouble(index),
            392..=393 => self.write_past_the_service(),
            394..=398 => self.change_metric(),
            _ => self.time += Duration::from_secs(self.random.u64(5..25)),
        }
    }

    /// Everything that runs takes a turn.
    fn tick(&mut self) {
        self.time += Duration::from_millis(500);
        self.answer_guards();
        self.turn_leader();
        self.deliver_all();
        for index in 0..self.replicas.len() {
            self.turn_replica(index, Luck::Good);
        }
    }

    fn run_for(&mut self, seconds: u64) {
        for _ in 0..seconds * 2 {
            self.tick();
        }
    }

    /// Until no trial runs, and then until all have heard of that.
    fn run_out(&mut self) {
        for _ in 0..200 {
            self.run_for(1);
            let running = Vec::from_iter(self.workspace().trials().running().map(|run| run.id));
            let is_paused = |id: &u64| {
                self.workspace()
                    .trials()
                    .get(*id)
                    .unwrap()
                    .paused_with_ms
                    .is_some()
            };
            match running.iter().copied().find(is_paused) {
                Some(id) => self.steer(id, Steering::Resume),
                None if running.is_empty() => break,
                None => {}
            }
        }
        self.run_for(8);
    }
}

fn run(seed: u64) {
    let folder = super::scratch_folder();
    let mut world = World::new(seed, folder.path().into());
    world.run_for(5);
    for _ in 0..STEPS {
        world.step();
    }
    world.bad_luck = None;
    world.metric = Health::Good;
    world.replicas.retain(|replica| replica.listener.is_some());
    world.join("canary");
    world.run_for(20);
    world.run_out();
    for trial in world.workspace().trials().list() {
        world.trace(format_args!("at the end: {trial}"));
    }
    world.check_all_agree();

    // Whatever has happened, a change that does no harm gets through, and is no drift on its way.
    let value = world.start_trial(
        operators::all_keys(),
        &["ring=canary", "50%"],
        StageBy::Replica,
        4_000,
        true,
    );
    world.run_for(3);
    world.check_all_are_current();
    world.run_out();
    let last = world.workspace().trials().list().next().unwrap();
    assert_eq!((last.state, last.stage), (TrialState::Kept, 3), "{last}");
    world.check_all_agree();
    world.check_all_read(value);
}

#[test]
fn only_the_stages_reached_read_a_value_and_each_passes_only_on_evidence() {
    super::run_seeds("0..12", run);
}

#[test]
#[ignore = "is heavy"]
fn the_same_holds_for_more_seeds() {
    super::run_seeds("12..40", run);
}
