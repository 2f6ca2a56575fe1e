//! What a fleet costs: time to converge, and bytes on the topic. All of it is in this process.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use mdx_config::{
    AppConfig, Baseline, Catalog, ConfigFileMonitor, ConfigListener, ConfigService, Filter,
    KafkaSettings, ListenerSettings, ServiceSettings,
};
use rdkafka::{Message, message::Headers};

use crate::rig::{KEY, Site, TIMEOUT, brokers, consumer, median};

const SENSORS: usize = 100;
const UPDATES: usize = 9;
const IDLE: Duration = Duration::from_secs(60);

/// Of keys, headers and bodies.
fn bytes(site: &Site, offsets: Range<i64>) -> f64 {
    let records = consumer(&site.topic, offsets.start);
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

fn is_proven(service: &ConfigService, reference: usize, workers: usize) -> bool {
    let answer = ureq::get(format!(
        "http://{}/v1/updates/{reference}",
        service.address()
    ))
    .config()
    .proxy(None)
    .build()
    .call();
    let rollout: Option<serde_json::Value> = answer
        .ok()
        .and_then(|response| serde_json::from_reader(response.into_body().into_reader()).ok());
    rollout.is_some_and(|rollout| {
        rollout["state"] == "applied" && rollout["workersApplied"] == workers
    })
}

pub fn run() {
    for count in [1, 10, 100] {
        let site = Site::new(SENSORS);
        let kafka = KafkaSettings::new(brokers()).topic(&site.topic);
        let service = ConfigService::start(
            ServiceSettings::new(kafka.clone(), site.path("data")).http(([127, 0, 0, 1], 0).into()),
        )
        .unwrap();
        let baseline = Baseline::load(site.path("baseline.json")).unwrap();
        let start = |number: usize| {
            let (dir, worker) = (
                site.path(&number.to_string()),
                AppConfig::new(Catalog::behavior_analytics()),
            );
            let main =
                AppConfig::with_baseline(Catalog::behavior_analytics(), baseline.clone()).unwrap();
            let listener =
                ConfigListener::start(&main, ListenerSettings::new(kafka.clone()).dir(&dir))
                    .unwrap();
            (
                listener,
                ConfigFileMonitor::start(&worker, dir).unwrap(),
                worker.updates(Filter::key(KEY)),
            )
        };
        let mut replicas: Vec<_> = (0..count).map(start).collect();
        for (listener, ..) in &replicas {
            _ = listener.wait_ready().unwrap();
        }
        std::thread::sleep(Duration::from_secs(2));
        // A worker that started before its listener's first write got the baseline as a change.
        for (.., updates) in &mut replicas {
            updates.wait(Duration::ZERO);
        }

        let idle_from = site.end();
        std::thread::sleep(IDLE);
        let idle = bytes(&site, idle_from..site.end());
        println!(
            "{count} replicas of one worker, {SENSORS} sensors: {:.1} KB an idle minute",
            idle / 1e3
        );
        for (form, is_brief) in [("whole", false), ("brief", true)] {
            let (from, mut applied, mut proven) = (site.end(), Vec::new(), Vec::new());
            for value in (0..UPDATES).map(|update| 2 + update + UPDATES * usize::from(is_brief)) {
                let started = Instant::now();
                site.upsert(value, is_brief);
                for (.., updates) in &mut replicas {
                    let _ = updates.wait(TIMEOUT).unwrap();
                }
                applied.push(started.elapsed().as_secs_f64() * 1e3);
                while !is_proven(&service, value, count) {
                    std::thread::sleep(Duration::from_millis(3));
                }
                proven.push(started.elapsed().as_secs_f64() * 1e3);
                std::thread::sleep(Duration::from_millis(400));
            }
            let (applied, proven, each) = (
                median(applied),
                median(proven),
                bytes(&site, from..site.end()) / UPDATES as f64 / 1e3,
            );
            println!(
                "  {form} acks: applied in {applied:.1} ms, proven at the service in \
                 {proven:.0} ms, {each:.1} KB an update"
            );
        }
        std::thread::scope(|scope| {
            for replica in replicas {
                let _ = scope.spawn(|| drop(replica));
            }
        });
    }
}
