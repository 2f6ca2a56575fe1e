//! From publishing an update until the last worker process has applied it, against two bare relays.

use std::{
    fs,
    io::{Read, Write},
    path::Path,
    process::Command,
    time::Duration,
};

use mdx_config::{AppConfig, Catalog, ConfigFileMonitor, Filter, Patch};
use notify::{
    EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher,
    event::{ModifyKind, RenameMode},
};
use rdkafka::Message;

use crate::rig::{
    KEY, Process, SENSOR_KEY, Site, consumer, median, micros, percentile, sensor_id, sensors,
    verdict,
};

const WARM_UP: usize = 5;

/// Sensors, workers, rounds of each kind of change, and the target as a multiple of the floor.
const CASES: [(usize, usize, usize, f64); 5] = [
    (10, 8, 201, 1.25),
    (1_000, 8, 201, 1.25),
    (10_000, 8, 201, 1.25),
    (100_000, 8, 101, 1.25),
    (1_000, 64, 201, 1.4),
];

fn until_stdin_closes() {
    let _ = std::io::stdin().read(&mut [0]);
}

/// A listener that only consumes, writes and renames. A durable one syncs before it renames.
pub fn relay(topic: &str, dir: &Path, is_durable: bool) {
    let consumer = consumer(topic, 0);
    println!("ready");
    for record in consumer.iter().flatten() {
        let mut file = fs::File::create(dir.join(".staged")).unwrap();
        file.write_all(record.payload().unwrap()).unwrap();
        if is_durable {
            file.sync_all().unwrap();
        }
        fs::rename(
            dir.join(".staged"),
            dir.join(format!("{}.json", record.offset())),
        )
        .unwrap();
    }
}

/// A relay's worker: watch and read, on the watcher's own thread.
pub fn watcher(dir: &Path) {
    let on_event = |event: notify::Result<notify::Event>| {
        if let Ok(notify::Event {
            kind: EventKind::Modify(ModifyKind::Name(RenameMode::To)),
            paths,
            ..
        }) = event
        {
            std::hint::black_box(fs::read(&paths[0]).unwrap());
            println!("{}", micros());
        }
    };
    let mut watcher = RecommendedWatcher::new(
        on_event,
        notify::Config::default().with_event_kinds(EventKindMask::MODIFY_NAME),
    )
    .unwrap();
    watcher.watch(dir, RecursiveMode::NonRecursive).unwrap();
    println!("ready");
    until_stdin_closes();
}

pub fn worker(dir: &Path) {
    let config = AppConfig::new(Catalog::behavior_analytics());
    let _monitor = ConfigFileMonitor::start(&config, dir).unwrap();
    let changed = Filter::key(KEY).or_key(SENSOR_KEY);
    let _guard = config.on_change(changed, |_, _| println!("{}", micros()));
    until_stdin_closes();
}

struct Arm {
    workers: Vec<Process>,
    _listener: Process,
    site: Site,
    /// The upsert, and the ack if there is one.
    records_a_round: i64,
    /// Long enough for a listener to have fetched its own ack, which grows with the config.
    settling: Duration,
    /// In milliseconds: for an app key, and for one sensor.
    times: [Vec<f64>; 2],
}

fn in_role(site: &Site, arguments: &[&str]) -> Process {
    Process::ready(
        Command::new(std::env::current_exe().unwrap())
            .args(arguments)
            .arg(site.path("config")),
    )
}

impl Arm {
    /// Every value of its baseline is overridden, which is the costliest config of that size.
    fn product(sensor_count: usize, workers: usize) -> Self {
        let site = Site::new(sensor_count);
        let listener = site.listen();
        site.publish(&sensors(sensor_count, 1));
        Self {
            workers: Vec::from_iter((0..workers).map(|_| in_role(&site, &["as-worker"]))),
            _listener: listener,
            site,
            records_a_round: 2,
            settling: Duration::from_micros(5_000 + 4 * sensor_count as u64),
            times: Default::default(),
        }
    }

    fn relay(role: &str, workers: usize) -> Self {
        let site = Site::new(0);
        fs::create_dir(site.path("config")).unwrap();
        Self {
            _listener: in_role(&site, &[role, &site.topic]),
            workers: Vec::from_iter((0..workers).map(|_| in_role(&site, &["as-watcher"]))),
            site,
            records_a_round: 1,
            settling: Duration::ZERO,
            times: Default::default(),
        }
    }

    fn round(&mut self, number: usize, patch: &Patch) -> f64 {
        let end = self.site.end();
        let config = serde_json::to_string(patch).unwrap();
        // At random, so that rounds do not fall in step with any timer.
        std::thread::sleep(Duration::from_micros(fastrand::u64(3_000..8_000)));
        let published = micros();
        self.site.send_upsert(number, &config, false);
        // Asleep, this process takes no time from those that it measures.
        std::thread::sleep(Duration::from_millis(20));
        let applied = self
            .workers
            .iter_mut()
            .map(|worker| worker.line().parse::<u128>().unwrap());
        let last = applied.max().unwrap();
        self.site.await_end(end + self.records_a_round);
        std::thread::sleep(self.settling);
        (last - published) as f64 / 1e3
    }
}

pub fn run() {
    for (sensor_count, workers, rounds, target) in CASES {
        let mut arms = [
            Arm::product(sensor_count, workers),
            Arm::relay("as-durable-relay", workers),
            Arm::relay("as-relay", workers),
        ];
        for number in 0..2 * (WARM_UP + rounds) {
            let (kind, value) = (number % 2, number + 10);
            let patch = if kind == 0 {
                Patch::new().set(KEY, value)
            } else {
                let id = sensor_id(fastrand::usize(..sensor_count));
                Patch::new().set_sensor(&id, SENSOR_KEY, value)
            };
            // In a new order each time, so that none always follows the product's ack.
            let mut order = Vec::from_iter(&mut arms);
            fastrand::shuffle(&mut order);
            for arm in order {
                let time = arm.round(number, &patch);
                if number >= 2 * WARM_UP {
                    arm.times[kind].push(time);
                }
            }
        }
        println!("{sensor_count} sensors, {workers} workers; median and p99 in ms:");
        for (kind, name) in ["an app key", "one sensor"].into_iter().enumerate() {
            let times = arms.each_ref().map(|arm| arm.times[kind].clone());
            let [ours, durable, floor] = times.clone().map(median);
            let [our_tail, durable_tail, floor_tail] = times.map(|times| percentile(times, 99));
            println!(
                "  {name}: {ours:.2}, {our_tail:.1}; durable relay {durable:.2}, \
                 {durable_tail:.1}: {:.2} x, target under 1: {}; floor {floor:.2}, \
                 {floor_tail:.1}: {:.2} x, target {target}: {}",
                ours / durable,
                verdict(ours < durable),
                ours / floor,
                verdict(ours <= target * floor)
            );
        }
    }
}
