//! The largest configs that a topic's limit on a record allows: as one patch, one reply, one whole
//! ack and one rollback.

use std::time::Instant;

use mdx_config::{AppConfig, Catalog, ConfigFileMonitor, Patch};
use rdkafka::{Message, message::Headers};

use crate::rig::{
    Process, SENSOR_KEY, Site, consumer, sensor_id, through, time_to_succeed, verdict,
};

/// Sensors, and `max.message.bytes`: Kafka's stock limit, or that of upstream's deployments.
const CASES: [(usize, &str); 3] = [
    (10_000, "1048588"),
    (30_000, "1048588"),
    (100_000, "10485760"),
];

/// Five keys for each sensor, with values at random, which compress less than equal ones.
fn varied_sensors(count: usize) -> Patch {
    let mut patch = Patch::new();
    for id in (0..count).map(sensor_id) {
        let class = fastrand::choice(["Person", "Vehicle", "Forklift", "Pallet"]).unwrap();
        let threshold = format!("{:.2}", 0.5 + 9.0 * fastrand::f64());
        patch = patch
            .set_sensor(&id, "proximityDetectionEnable", fastrand::bool())
            .set_sensor(&id, "proximityDetectionThreshold", threshold)
            .set_sensor(&id, "tripwireMinPoints", fastrand::u32(2..60))
            .set_sensor(&id, "anomalyClasses", format!(r#"["{class}"]"#))
            .set_sensor(&id, SENSOR_KEY, fastrand::u32(1..60));
    }
    patch
}

fn sensors_on_disk(site: &Site, dir: &str) -> usize {
    let config = AppConfig::new(Catalog::behavior_analytics());
    let _monitor = ConfigFileMonitor::start(&config, site.path(dir)).unwrap();
    config.snapshot().sensor_ids().count()
}

/// Seconds until the whole ack of a one-key upsert has been read, and the ack's bytes.
fn whole_ack(site: &Site) -> (f64, usize) {
    let records = consumer(&site.topic, site.end());
    let started = Instant::now();
    site.upsert(2, false);
    let ack = records.iter().flatten().find(|record| {
        let mut headers = record.headers().unwrap().iter();
        headers.any(|header| header.key == "mdx.status")
    });
    (started.elapsed().as_secs_f64(), ack.unwrap().payload_len())
}

fn peak_mebibytes(process: &Process) -> f64 {
    process.status("VmHWM") / 1024.0
}

pub fn run() {
    for (count, limit) in CASES {
        let site = Site::with_record_limit(0, limit);
        let patch = serde_json::to_string(&varied_sensors(count)).unwrap();
        let file = site.path("patch.json");
        std::fs::write(&file, &patch).unwrap();
        let ((service, url), first) = (site.serve(), site.listen());
        let change = |arguments: &[&str]| {
            time_to_succeed(through(&url, arguments).args(["--wait", "--timeout", "2m"]))
        };
        let applying = change(&["apply", file.to_str().unwrap()]);
        assert_eq!(sensors_on_disk(&site, "config"), count);
        let memory_after_patch = peak_mebibytes(&service);
        drop(first);

        // In the same place, so that the service does not wait for the first to count as gone.
        let started = Instant::now();
        let listen = ["listen", "--config", "baseline.json", "--dir", "config"];
        let listener = Process::ready(site.command(&listen).arg("--fresh"));
        let starting = started.elapsed().as_secs_f64();
        assert_eq!(sensors_on_disk(&site, "config"), count);
        let (acking, ack_bytes) = whole_ack(&site);
        assert!(ack_bytes > patch.len());

        let rolling_back = change(&["rollback", "0"]);
        assert_eq!(sensors_on_disk(&site, "config"), 0);
        println!(
            "{count} sensors, {:.1} MB, limit {limit}: patch {applying:.1} s, a new replica \
             {starting:.1} s, whole ack {acking:.2} s, rollback {rolling_back:.1} s = {:.2} x the \
             patch, target 3: {}\n  peak MiB: service {memory_after_patch:.0} after the patch and \
             {:.0} at the end, listener {:.0}",
            patch.len() as f64 / 1e6,
            rolling_back / applying,
            verdict(rolling_back <= 3.0 * applying),
            peak_mebibytes(&service),
            peak_mebibytes(&listener)
        );
    }
}
