//! The core, the journal and the monitors' reader against a plain model, under random patches,
//! crashes, lost events and delayed replies.
//!
//! `SIMULATION_SEEDS=0..5000 cargo test --release --lib simulation` is the long run.

use std::{collections::BTreeMap, path::PathBuf};

use fastrand::Rng;

use super::{rig::*, *};
use crate::{
    AppConfig, Catalog, Patch,
    journal::Writer,
    monitor::Follower,
    position::Bookmark,
    validation::{Edit, Temporary},
};

const STEPS: usize = 250;

/// The overrides after some record. Temporary ones are kept past their end, and hidden by time.
#[derive(Clone, Default)]
struct Model {
    set: BTreeMap<Address, String>,
    temporary: BTreeMap<Address, (String, i64)>,
    deleted: BTreeSet<Address>,
    last_update_ms: Option<i64>,
}

type Values = BTreeMap<Address, String>;

impl Model {
    /// With no time, without temporary overrides.
    fn values(&self, now_ms: Option<i64>) -> Values {
        let mut values = Values::from([(Address::new(None, KEY), "100".into())]);
        values.extend(self.set.clone());
        let running = self.temporary.iter().filter(|(_, (_, until))| now_ms.is_some_and(|now| *until > now));
        values.extend(running.map(|(key, (value, _))| (key.clone(), value.clone())));
        values
    }

    fn as_edit(&self) -> Edit {
        let temporary = self.temporary.clone().into_iter();
        Edit {
            delete: self.deleted.iter().filter(|key| !self.set.contains_key(key)).cloned().collect(),
            set: patch_of(self.set.clone()),
            temporary: temporary
                .map(|(Address { sensor, name }, (value, until))| Temporary { sensor, name, value, until })
                .collect(),
        }
    }
}

fn patch_of(values: impl IntoIterator<Item = (Address, String)>) -> Patch {
    let mut patch = Patch::new();
    values.into_iter().for_each(|(key, value)| patch.push(key.sensor.as_deref(), &key.name, value));
    patch
}

fn values_of(state: &State) -> Values {
    let cells = state.cells().map(|(sensor, layers)| {
        (Address::new(sensor.map(|id| &**id), layers.key.name()), layers.top().unwrap().0)
    });
    cells.map(|(key, value)| (key, value.text.to_string())).collect()
}

struct World {
    random: Rng,
    /// Whether our service answers requests. Otherwise upstream's API does, and there are no edits.
    has_service: bool,
    now: Now,
    dir: PathBuf,
    /// Each record, and the model after it.
    topic: Vec<(Outgoing, Model)>,
    listener: Option<(Core, Writer)>,
    read_to: usize,
    starts: usize,
    /// The id of each request, and where it is in the topic.
    requests: Vec<(String, usize)>,
    last_acked: Option<usize>,
    /// What each version held.
    versions: BTreeMap<u64, Values>,
    workers: Vec<Follower>,
}

impl World {
    fn model_before(&self, offset: usize) -> Model {
        offset.checked_sub(1).map(|last| self.topic[last].1.clone()).unwrap_or_default()
    }

    fn append(&mut self, record: Outgoing) {
        self.topic.push((record, self.model_before(self.topic.len())));
    }

    fn any_key(&mut self) -> Address {
        let sensor = self.random.choice([None, None, Some("default"), Some("a"), Some("b")]).unwrap();
        let names = if sensor.is_some() { ["sensorMinFrames", "tripwireMinPoints"] } else { [KEY, OTHER] };
        Address::new(sensor, self.random.choice(names).unwrap())
    }

    fn send_update(&mut self) {
        self.now.wall_ms += 1;
        let mut model = self.model_before(self.topic.len());
        let (key, value) = (self.any_key(), self.random.u8(1..9).to_string());
        let record = match self.random.u8(..if self.has_service { 4 } else { 2 }) {
            2 => {
                let _ =
                    (model.set.remove(&key), model.temporary.remove(&key), model.deleted.insert(key.clone()));
                edit(Edit { delete: vec![key], ..Edit::default() }, self.now.wall_ms)
            }
            3 => {
                let until = self.now.wall_ms + self.random.i64(0..20_000);
                model.temporary.insert(key.clone(), (value.clone(), until));
                edit(Edit::temporary(&patch_of([(key, value)]), until), self.now.wall_ms)
            }
            _ => {
                // 0 is out of range for every key here.
                let items: Values = (0..self.random.u8(0..5))
                    .map(|_| (self.any_key(), self.random.u8(0..9).to_string()))
                    .collect();
                let is_spoilt = |key: &Address| {
                    items.iter().any(|(bad, value)| {
                        value == "0" && (bad == key || key.sensor.is_some() && bad.sensor == key.sensor)
                    })
                };
                for (key, value) in items.iter().filter(|(key, _)| !is_spoilt(key)) {
                    model.set.insert(key.clone(), value.clone());
                    model.last_update_ms = Some(self.now.wall_ms);
                }
                upsert(&patch_of(items), self.now.wall_ms)
            }
        };
        self.topic.push((record, model));
    }

    /// Answers any request so far, again if it has been, with what the replier knew at some time.
    fn send_reply(&mut self) {
        let recent = self.requests.iter().rev().take(3);
        let Some((reference, asked_at)) = self.random.choice(recent).cloned() else { return };
        let reply = if self.has_service {
            let read_to = self.random.usize(asked_at..=self.topic.len());
            service_reply(&reference, &self.model_before(read_to).as_edit(), 0..read_to as i64)
        } else {
            let stored_at = self.random.usize(..=self.topic.len());
            let stored = self.model_before(stored_at);
            api_reply(&reference, &patch_of(stored.values(None)), Some(stored.last_update_ms.unwrap_or(0)))
        };
        self.append(reply);
    }

    fn start(&mut self) {
        self.listener = None;
        self.starts += 1;
        let (mut writer, _) = Writer::open(&self.dir, &baseline(), false).unwrap();
        writer.repair().unwrap();
        let bookmark = writer
            .progress()
            .bookmark
            .clone()
            .unwrap_or(Bookmark { position: position(0), ..Bookmark::default() });
        self.read_to = bookmark.position.next(0) as usize;
        self.versions.insert(writer.state().version, values_of(writer.state()));
        let durable = |model: Model| model.set;
        assert!(
            self.last_acked.is_none_or(|acked| acked < self.read_to
                || durable(self.model_before(acked + 1)) == durable(self.model_before(self.read_to))),
            "an acked change is not on disk"
        );
        let mut core = Core::new(
            options(&format!("run-{}", self.starts)),
            writer.state().clone(),
            writer.progress().clone(),
            self.now,
        );
        core.on_event(Event::Placed(&bookmark, None), self.now);
        core.on_event(Event::CaughtUp, self.now);
        self.listener = Some((core, writer));
    }

    fn turn(&mut self, records: usize, may_crash: bool) {
        let Some((mut core, mut writer)) = self.listener.take() else { return self.start() };
        for offset in (self.read_to..self.topic.len()).take(records) {
            feed(&mut core, offset as i64, &self.topic[offset].0, false, self.now);
            self.read_to += 1;
        }
        let crash_point = if may_crash { self.random.u8(..20) } else { u8::MAX };
        if crash_point == 0 {
            return;
        }
        if let Some((state, progress)) = core.stage(self.now) {
            writer.commit(state, progress).unwrap();
        }
        let values = values_of(writer.state());
        assert_eq!(
            values,
            self.model_before(self.read_to).values(Some(self.now.wall_ms)),
            "after record {}",
            self.read_to
        );
        self.versions.insert(writer.state().version, values);
        if crash_point == 1 {
            return;
        }
        core.settle(Ok(writer.state().clone()), self.now).unwrap();
        while let Some(record) = core.next_record(self.now, false) {
            self.check_sent(&record);
            self.append(record);
        }
        if crash_point == 2 {
            return writer.note(core.progress()).unwrap();
        }
        self.listener = Some((core, writer));
    }

    fn check_sent(&mut self, record: &Outgoing) {
        let message = record.as_message().unwrap();
        if message.kind == Kind::RequestConfig {
            return self.requests.push((message.reference.into(), self.topic.len()));
        }
        let answers = Offset::parse(message.header(wire::Header::Answers).unwrap()).unwrap().offset as usize;
        self.last_acked = self.last_acked.max(Some(answers));
        let config = message.json::<serde_json::Value>().unwrap()["config"].take();
        if message.kind == Kind::Ack && !config.is_null() {
            let config: Patch = serde_json::from_value(config).unwrap();
            let acked: Values = config
                .items()
                .map(|(sensor, name, value)| (Address::new(sensor, name), value.into()))
                .collect();
            assert_eq!(acked, self.topic[answers].1.values(None), "the ack of record {answers}");
        }
    }

    /// A worker that is not picked has lost its events.
    fn wake(&mut self, worker: usize) {
        let worker = &mut self.workers[worker];
        let before = worker.config().state().version;
        worker.catch_up().unwrap();
        let state = worker.config().state();
        assert!(state.version >= before, "a worker went back");
        assert_eq!(
            values_of(&state),
            self.versions[&state.version],
            "a worker holds what was never committed"
        );
    }

    fn new_worker(&self) -> Follower {
        Follower::new(&AppConfig::new(Catalog::behavior_analytics()), self.dir.clone())
    }

    fn step(&mut self) {
        let worker = self.random.usize(..self.workers.len());
        match (self.random.u8(..20), &mut self.listener) {
            (0..=5, _) => self.send_update(),
            (6..=7, _) => self.send_reply(),
            (8..=10, _) => self.wake(worker),
            (11, _) => self.workers[worker] = self.new_worker(),
            (12, _) => {
                let ms = self.random.u64(..10_000);
                self.now = Now {
                    steady: self.now.steady + Duration::from_millis(ms),
                    wall_ms: self.now.wall_ms + ms as i64,
                };
            }
            (13, Some((_, writer))) => {
                writer.renew_now();
                writer.finish_renewal().unwrap();
            }
            (14, Some((_, writer))) if worker == 0 => {
                std::fs::remove_dir_all(&self.dir).unwrap();
                writer.repair().unwrap();
            }
            _ => {
                let records = self.random.usize(..12);
                self.turn(records, true);
            }
        }
    }
}

fn run(seed: u64) {
    let memory = std::path::Path::new("/dev/shm");
    let folder = tempfile::tempdir_in(memory).or_else(|_| tempfile::tempdir()).unwrap();
    let mut world = World {
        random: Rng::with_seed(seed),
        has_service: seed.is_multiple_of(2),
        now: Now { steady: Duration::ZERO, wall_ms: START_MS },
        dir: folder.path().join("config"),
        topic: Vec::new(),
        listener: None,
        read_to: 0,
        starts: 0,
        requests: Vec::new(),
        last_acked: None,
        versions: BTreeMap::new(),
        workers: Vec::new(),
    };
    world.workers = (0..3).map(|_| world.new_worker()).collect();
    world.start();
    (0..STEPS).for_each(|_| world.step());
    (0..2).for_each(|_| world.turn(usize::MAX, false));
    let expected = world.model_before(world.topic.len()).values(Some(world.now.wall_ms));
    for worker in 0..world.workers.len() {
        world.wake(worker);
        assert_eq!(values_of(&world.workers[worker].config().state()), expected);
    }
}

#[test]
fn nothing_is_lost_torn_or_undone() {
    let seeds = std::env::var("SIMULATION_SEEDS").unwrap_or("0..40".into());
    let (from, to) = seeds.split_once("..").expect("SIMULATION_SEEDS is a range such as 0..5000");
    for seed in from.parse().unwrap()..to.parse().unwrap() {
        assert!(
            std::panic::catch_unwind(|| run(seed)).is_ok(),
            "run it again with SIMULATION_SEEDS={seed}..{}",
            seed + 1
        );
    }
}
