//! What a fleet costs, with the fleet topic and without: bytes from the broker, and time to converge.
//! All of it is in this process.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use mdx_config::{
    AppConfig, Baseline, Bootstrap, Catalog, ConfigFileMonitor, ConfigListener, ConfigPublisher,
    ConfigService, Filter, KafkaSettings, ListenerSettings, Patch, ServiceSettings, Updates,
};
use rdkafka::{Message, message::Headers};

use crate::rig::{
    KEY, Site, TIMEOUT, brokers, consumer, median, sensors, through, time_to_succeed, verdict,
};

const SENSORS: usize = 100;
const UPDATES: usize = 9;
const UPDATE_EVERY: Duration = Duration::from_secs(1);
const IDLE: Duration = Duration::from_secs(30);
/// Replicas start evenly over this time, however many there are.
const START: Duration = Duration::from_secs(5);
const SETTLING: Duration = Duration::from_secs(3);

/// Of keys, headers and bodies, before compression.
fn record_bytes(topic: &str, offsets: Range<i64>) -> f64 {
    let records = consumer(topic, offsets.start);
    let size = |record: rdkafka::message::BorrowedMessage| {
        let headers = record.headers().into_iter().flat_map(Headers::iter);
        record.key_len()
            + record.payload_len()
            + headers
                .map(|header| header.key.len() + header.value.map_or(0, <[u8]>::len))
                .sum::<usize>()
    };
    records
        .iter()
        .flatten()
        .take((offsets.end - offsets.start) as usize)
        .map(size)
        .sum::<usize>() as f64
}

/// All that this machine has sent over loopback, in either direction.
fn loopback_bytes() -> f64 {
    let count = std::fs::read_to_string("/sys/class/net/lo/statistics/tx_bytes").unwrap();
    count.trim().parse().unwrap()
}

struct Replica {
    listener: ConfigListener,
    _monitor: ConfigFileMonitor,
    updates: Updates,
}

struct Deployment {
    replicas: Vec<Replica>,
    service: ConfigService,
    site: Site,
    kafka: KafkaSettings,
    count: usize,
    fleet_topic: Option<String>,
}

impl Deployment {
    /// A service at which every value of the baseline is overridden, and no replica yet.
    fn new(count: usize, has_fleet_topic: bool) -> Self {
        let site = Site::new(SENSORS);
        let kafka = KafkaSettings::new(brokers()).topic(&site.topic);
        let settings = ServiceSettings::new(kafka.clone(), site.path("data"))
            .http(([127, 0, 0, 1], 0).into())
            .fleet_topic(has_fleet_topic);
        let deployment = Self {
            replicas: Vec::new(),
            service: ConfigService::start(settings).unwrap(),
            fleet_topic: has_fleet_topic.then(|| format!("{}.__fleet__", site.topic)),
            site,
            kafka,
            count,
        };
        let file = deployment.site.path("patch.json");
        std::fs::write(&file, serde_json::to_string(&sensors(SENSORS, 1)).unwrap()).unwrap();
        deployment.run(&["apply", file.to_str().unwrap()]);
        deployment
    }

    fn run(&self, arguments: &[&str]) -> f64 {
        let url = format!("http://{}", self.service.address());
        time_to_succeed(&mut through(&url, arguments))
    }

    fn ends(&self) -> [i64; 2] {
        let of_fleet_topic = self.fleet_topic.iter().map(|topic| self.site.end_of(topic));
        [self.site.end(), of_fleet_topic.sum()]
    }

    /// Prints what `work` costs, for each of `units`. Gives the bytes of records that the broker
    /// sends: every replica and the service read the config topic, and only the service the other.
    fn measure(&mut self, what: &str, units: f64, work: impl FnOnce(&mut Self) -> String) -> f64 {
        let mut from = self.ends();
        if self.replicas.is_empty() {
            // New replicas read the backlog too.
            from[0] = 0;
        }
        let loopback_before = loopback_bytes();
        let remark = work(self);
        let loopback = (loopback_bytes() - loopback_before) / units;
        let to = self.ends();
        let config = record_bytes(&self.site.topic, from[0]..to[0]) / units;
        let of_fleet_topic = self.fleet_topic.iter();
        let fleet = of_fleet_topic.map(|topic| record_bytes(topic, from[1]..to[1]));
        let fleet = fleet.sum::<f64>() / units;
        let sent = config * (self.count + 1) as f64 + fleet;
        println!(
            "  {what}: config topic {:.1} KB, fleet topic {:.1} KB, so the broker sends {:.0} KB; \
             loopback {:.0} KB{remark}",
            config / 1e3,
            fleet / 1e3,
            sent / 1e3,
            loopback / 1e3
        );
        sent
    }

    fn start_all(&mut self) -> String {
        let baseline = Baseline::load(self.site.path("baseline.json")).unwrap();
        let started = Instant::now();
        for number in 0..self.count {
            let due = START.mul_f64(number as f64 / self.count as f64);
            std::thread::sleep(due.saturating_sub(started.elapsed()));
            let dir = self.site.path(&number.to_string());
            let main =
                AppConfig::with_baseline(Catalog::behavior_analytics(), baseline.clone()).unwrap();
            let settings = ListenerSettings::new(self.kafka.clone()).dir(&dir);
            let worker = AppConfig::new(Catalog::behavior_analytics());
            self.replicas.push(Replica {
                listener: ConfigListener::start(&main, settings).unwrap(),
                _monitor: ConfigFileMonitor::start(&worker, dir).unwrap(),
                updates: worker.updates(Filter::key(KEY)),
            });
        }
        for replica in &self.replicas {
            assert_eq!(replica.listener.wait_ready().unwrap(), Bootstrap::Answered);
        }
        let ready = started.elapsed();
        std::thread::sleep((START + SETTLING).saturating_sub(ready));
        // A worker that started before its listener's first write got the baseline as a change.
        for replica in &mut self.replicas {
            replica.updates.wait(Duration::ZERO);
        }
        format!("; all ready after {:.1} s", ready.as_secs_f64())
    }

    /// `send` takes a new value, and gives the seconds until it was proven if it waits for that.
    fn update(
        &mut self,
        first: usize,
        mut send: impl FnMut(&Self, usize) -> Option<f64>,
    ) -> String {
        let mut proven = Vec::new();
        for value in first..first + UPDATES {
            let started = Instant::now();
            proven.extend(send(self, value));
            for replica in &mut self.replicas {
                let _ = replica.updates.wait(TIMEOUT).unwrap();
            }
            std::thread::sleep(UPDATE_EVERY.saturating_sub(started.elapsed()));
        }
        if proven.is_empty() {
            return String::new();
        }
        format!("; set --wait took {:.0} ms", median(proven) * 1e3)
    }
}

/// The bytes that the broker sends in each case that the fleet topic is to make linear.
fn costs(count: usize, has_fleet_topic: bool) -> [f64; 4] {
    println!("{count} replicas of one worker, {SENSORS} sensors, fleet topic: {has_fleet_topic}");
    let mut deployment = Deployment::new(count, has_fleet_topic);
    let updates = UPDATES as f64;
    let start = deployment.measure("a start of all", 1.0, Deployment::start_all);
    let idle = deployment.measure("an idle minute", IDLE.as_secs_f64() / 60.0, |_| {
        std::thread::sleep(IDLE);
        String::new()
    });
    let by_service = deployment.measure("an update by the service", updates, |deployment| {
        deployment.update(100, |deployment, value| {
            Some(deployment.run(&["set", "--wait", &format!("{KEY}={value}")]))
        })
    });
    let mut publisher = ConfigPublisher::connect(&deployment.kafka).unwrap();
    let by_brokers = deployment.measure("an update to the brokers", updates, |deployment| {
        deployment.update(200, |_, value| {
            let acks = publisher.publish(&Patch::new().set(KEY, value), TIMEOUT);
            assert_eq!(acks.unwrap().len(), count);
            None
        })
    });
    drop(publisher);
    deployment.measure("an update with whole acks", updates, |deployment| {
        deployment.update(300, |deployment, value| {
            deployment.site.upsert(value, false);
            None
        })
    });
    std::thread::scope(|scope| {
        for replica in deployment.replicas.drain(..) {
            let _ = scope.spawn(|| drop(replica));
        }
    });
    [start, idle, by_service, by_brokers]
}

pub fn run() {
    for has_fleet_topic in [false, true] {
        let [small, large] = [10, 100].map(|count| costs(count, has_fleet_topic));
        let growth = Vec::from_iter(large.iter().zip(small).map(|(large, small)| large / small));
        print!("from 10 to 100 replicas, the first four grow {growth:.1?} times");
        if has_fleet_topic {
            let is_linear = growth.iter().all(|growth| *growth <= 12.0);
            print!(", target 12: {}", verdict(is_linear));
        }
        println!();
    }
}
