//! From publishing an update until the last worker process has applied it, against a bare relay.

use std::{
    fs,
    io::{Read, Write},
    path::Path,
    process::Command,
    time::{Duration, SystemTime},
};

use mdx_config::{AppConfig, Catalog, ConfigFileMonitor, Filter};
use notify::{
    EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher,
    event::{ModifyKind, RenameMode},
};
use rdkafka::Message;

use crate::rig::{KEY, Process, Site, consumer, median, verdict};

const WARM_UP: usize = 10;
const ROUNDS: usize = 101;

fn micros() -> u128 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros()
}

fn until_stdin_closes() {
    let _ = std::io::stdin().read(&mut [0]);
}

/// The floor's listener: consume, write, fsync, rename.
pub fn relay(topic: &str, dir: &Path) {
    let consumer = consumer(topic, 0);
    println!("ready");
    for record in consumer.iter().flatten() {
        let mut file = fs::File::create(dir.join(".staged")).unwrap();
        file.write_all(record.payload().unwrap())
            .and_then(|()| file.sync_all())
            .unwrap();
        fs::rename(
            dir.join(".staged"),
            dir.join(format!("{}.json", record.offset())),
        )
        .unwrap();
    }
}

/// The floor's worker: watch and read, on the watcher's own thread.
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
    let _guard = config.on_change(Filter::key(KEY), |_, _| println!("{}", micros()));
    until_stdin_closes();
}

struct Arm {
    workers: Vec<Process>,
    _listener: Process,
    site: Site,
    /// The upsert, and the ack if there is one.
    records_a_round: i64,
}

impl Arm {
    fn new(is_floor: bool, sensors: usize, workers: usize) -> Self {
        let site = Site::new(sensors);
        let role = |arguments: &[&str]| {
            Process::ready(
                Command::new(std::env::current_exe().unwrap())
                    .args(arguments)
                    .arg(site.path("config")),
            )
        };
        fs::create_dir(site.path("config")).unwrap();
        let listener = if is_floor {
            role(&["as-relay", &site.topic])
        } else {
            site.listen()
        };
        let workers = (0..workers)
            .map(|_| role(&[if is_floor { "as-watcher" } else { "as-worker" }]))
            .collect();
        Self {
            workers,
            _listener: listener,
            site,
            records_a_round: if is_floor { 1 } else { 2 },
        }
    }

    fn round(&mut self, value: usize, pause: Duration) -> f64 {
        let end = self.site.end();
        // At random, so that rounds do not fall in step with any timer.
        std::thread::sleep(pause + Duration::from_micros(fastrand::u64(..10_000)));
        let published = micros();
        self.site.upsert(value, false);
        // Asleep, this process takes no time from those that it measures.
        std::thread::sleep(Duration::from_millis(25));
        let last = self
            .workers
            .iter_mut()
            .map(|worker| worker.line().parse::<u128>().unwrap())
            .max()
            .unwrap();
        self.site.await_end(end + self.records_a_round);
        (last - published) as f64 / 1e3
    }
}

pub fn run() {
    for (sensors, workers, target) in [
        (10, 8, 1.25),
        (1_000, 8, 1.25),
        (10_000, 8, 1.5),
        (1_000, 64, 1.5),
    ] {
        let (mut ours, mut floor) = (
            Arm::new(false, sensors, workers),
            Arm::new(true, 0, workers),
        );
        // Long enough for the listener to have fetched its own last ack, which grows with the
        // config.
        let pause = Duration::from_micros(15_000 + 5 * sensors as u64);
        let rounds = (0..WARM_UP + ROUNDS)
            .map(|round| (ours.round(round + 2, pause), floor.round(round + 2, pause)));
        let (ours, floor): (Vec<f64>, Vec<f64>) =
            rounds.collect::<Vec<_>>().into_iter().skip(WARM_UP).unzip();
        let (ours, floor) = (median(ours), median(floor));
        let (ratio, met) = (ours / floor, verdict(ours <= target * floor));
        println!(
            "{sensors} sensors, {workers} workers: {ours:.2} ms; floor {floor:.2} ms; \
             {ratio:.2} x, target {target} x: {met}"
        );
    }
}
