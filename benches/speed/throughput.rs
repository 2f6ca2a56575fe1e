//! A burst of updates, and starting up.

use std::time::Instant;

use rdkafka::{Message, message::Headers};

use crate::rig::{KEY, Process, Site, TIMEOUT, consumer, median, verdict};

pub fn burst() {
    const UPSERTS: usize = 20_000;
    let rate = |_| {
        let site = Site::new(10);
        let (_listener, records) = (site.listen(), consumer(&site.topic, 0));
        records.poll(TIMEOUT).unwrap().unwrap();
        let started = Instant::now();
        for value in 2..UPSERTS + 2 {
            site.upsert(value, false);
        }
        let is_success = |record: &rdkafka::message::BorrowedMessage| {
            record
                .headers()
                .unwrap()
                .iter()
                .any(|header| header.key == "mdx.status" && header.value == Some(b"success"))
        };
        records.iter().flatten().filter(is_success).nth(UPSERTS - 1);
        UPSERTS as f64 / started.elapsed().as_secs_f64()
    };
    let rate = median((0..5).map(rate).collect());
    println!(
        "{UPSERTS} upserts at 10 sensors, to the last whole ack read back: {rate:.0} a second, \
         target 5000: {}",
        verdict(rate >= 5000.0)
    );
}

pub fn start() {
    let site = Site::new(10);
    let _service = site.serve();
    site.upsert(7, true);
    for (what, is_restart) in [("a new directory", false), ("a restart", true)] {
        let time = |start: usize| {
            let dir = format!("config-{}", if is_restart { 0 } else { start });
            let started = Instant::now();
            let listener = Process::ready(&mut site.command(&[
                "listen",
                "--config",
                "baseline.json",
                "--dir",
                &dir,
            ]));
            let took = started.elapsed().as_secs_f64() * 1e3;
            drop(listener);
            let config = mdx_config::AppConfig::new(mdx_config::Catalog::behavior_analytics());
            let _monitor = mdx_config::ConfigFileMonitor::start(&config, site.path(&dir)).unwrap();
            assert_eq!(config.snapshot().text(KEY), Some("7"));
            took
        };
        let times: Vec<f64> = (0..31).map(time).collect();
        let (slowest, median) = (times.iter().copied().fold(0.0, f64::max), median(times));
        println!(
            "listen to ready, {what}: {median:.0} ms, slowest of 31 {slowest:.0} ms, target 200 \
             ms: {}",
            verdict(median <= 200.0)
        );
    }
}
