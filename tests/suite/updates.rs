//! An upsert, from the topic to every worker and back as an ack.

use std::{fs, time::Duration};

use mdx_config::{
    AppConfig, Baseline, Bootstrap, Catalog, ConfigFileMonitor, ConfigListener, ConfigPublisher,
    Filter, KafkaSettings, ListenerSettings, Outcome, Patch, keys,
};

use crate::harness::*;

#[test]
fn an_upsert_reaches_every_worker_of_every_replica_and_each_acks_its_whole_config() {
    let site = Site::new();
    let (_listeners, workers) = (
        ["a", "b"].map(|dir| site.listen(dir)),
        ["a", "a", "b"].map(|dir| site.watch(dir)),
    );
    let mut peer = site.peer();
    let patch = json!({
        "app": [item(OTHER, " 5 "), item(KEY, 300)],
        "sensors": sensor("cam", SENSOR_KEY, 9)["sensors"],
    });
    peer.upsert(&patch);
    let whole = json!({
        "app": [item(KEY, 300), item("sinkType", "kafka"), item(OTHER, " 5 ")],
        "sensors": [{"id": "default", "configs": [item(SENSOR_KEY, 4)]}, {"id": "cam", "configs": [item(SENSOR_KEY, 9)]}],
    });
    for n in 0..2 {
        let ack = peer.nth(n, |record| record.is("ack"));
        assert_eq!(
            (&*ack.key, ack.body),
            (
                CONFIG_KEY,
                json!({"status": "success", "config": whole, "error": null})
            )
        );
    }
    for worker in &workers {
        worker.reads("cam/sensorMinFrames", 9);
        assert_eq!(
            worker.steps()[0]["changes"].as_array().unwrap().len(),
            3,
            "the first line lists the baseline"
        );
        let change =
            |sensor: Value, name, value| json!({"sensor": sensor, "name": name, "value": value});
        let changes = [
            change(Value::Null, KEY, "300"),
            change(Value::Null, OTHER, " 5 "),
            change("cam".into(), SENSOR_KEY, "9"),
        ];
        assert_eq!(
            worker.steps()[1..],
            [json!({"version": 2, "changes": changes})]
        );
    }
    site.watch("b").reads(KEY, 300);
    for file in site.files("a").iter().filter(|name| *name != "workers") {
        assert!(
            !fs::read_to_string(site.path("a").join(file))
                .unwrap()
                .contains(SECRET),
            "{file}"
        );
    }
}

#[test]
fn only_accepted_items_are_written() {
    let site = Site::new();
    let (_listener, mut peer) = (site.listen("a"), site.peer());
    assert_eq!(peer.update(&json!({}))["status"], "success");
    let error = "rejected: app[0]: name='sinkType' is not allowlisted for dynamic update";
    assert_eq!(
        peer.update(&app("sinkType", "mqtt")),
        json!({"status": "failure", "config": null, "error": error})
    );
    assert_eq!(site.commits("a"), [""; 0]);

    let ack =
        peer.update(&json!({"app": [item(KEY, 0), item(OTHER, 2)], "kafka": {"sasl": SECRET}}));
    assert_eq!(
        (&ack["status"], &ack["config"]["app"][0]),
        (&json!("partial-success"), &item(KEY, 100))
    );
    assert!(!ack.to_string().contains(SECRET));
    let file: Value =
        serde_json::from_slice(&fs::read(site.path("a").join(&site.commits("a")[0])).unwrap())
            .unwrap();
    assert_eq!(
        (&file["app"], &file["sensors"]),
        (&json!([item(OTHER, 2)]), &json!([]))
    );
}

#[test]
fn two_hundred_upserts_back_to_back_get_their_acks_in_order_whatever_their_dates() {
    let site = Site::new();
    let (_listener, worker, mut peer) = (site.listen("a"), site.watch("a"), site.peer());
    let now_ms = peer.nth(0, |_| true).time_ms;
    const DAY_MS: i64 = 86_400_000;
    let references: Vec<String> = (1..=200)
        .map(|value| {
            peer.time_ms = Some([now_ms, now_ms + DAY_MS, now_ms - 365 * DAY_MS][value % 3]);
            peer.upsert(&app(KEY, value))
        })
        .collect();
    peer.ack(&references[199]);
    let acks: Vec<_> = peer
        .all("ack")
        .iter()
        .map(|ack| {
            (
                ack.reference().to_owned(),
                ack.body["config"]["app"][0].clone(),
            )
        })
        .collect();
    assert_eq!(
        acks,
        references
            .into_iter()
            .zip((1..=200).map(|value| item(KEY, value)))
            .collect::<Vec<_>>()
    );
    worker.reads(KEY, 200);
}

#[test]
fn whatever_came_before_the_next_record_is_handled() {
    let site = Site::new();
    let (listener, mut peer) = (site.listen("a"), site.peer());
    let (ours, body) = (
        Some(CONFIG_KEY.as_bytes()),
        json!({"config": app(OTHER, 1)}).to_string(),
    );
    let (upsert, id) = (("event.type", Some(&b"upsert"[..])), |id: &'static str| {
        ("reference-id", Some(id.as_bytes()))
    });
    peer.send_raw(
        Some(b"calibration"),
        &[upsert, id("skipped"), ("timestamp", None)],
        Some(&vec![b'x'; 900_000]),
    );
    peer.send_raw(None, &[upsert, id("skipped")], Some(body.as_bytes()));
    peer.send_raw(Some(b"\xff\xfe"), &[], None);
    peer.send_raw(ours, &[], Some(body.as_bytes()));
    peer.send_raw(
        ours,
        &[upsert, ("reference-id", None)],
        Some(body.as_bytes()),
    );
    peer.send_raw(
        ours,
        &[upsert, ("reference-id", Some(b"\xff"))],
        Some(body.as_bytes()),
    );
    peer.send_raw(
        ours,
        &[("event.type", Some(b"delete")), id("skipped")],
        Some(body.as_bytes()),
    );
    peer.send_raw(ours, &[upsert, id("tombstone")], None);
    peer.send("upsert", "binary", b"\xc3\x28");
    peer.send(
        "upsert",
        "digits",
        format!(r#"{{"config":{}}}"#, "9".repeat(5000)),
    );
    peer.send_raw(
        ours,
        &[
            ("event.type", Some(b"ack")),
            id("skipped"),
            upsert,
            id("repeated"),
            ("x", None),
        ],
        Some(br#"{"config":{}}"#),
    );
    for (value, codec) in ["gzip", "snappy", "lz4", "zstd"].into_iter().enumerate() {
        peer.use_codec(codec);
        // Long enough for the producer to find compressing worth it.
        peer.send(
            "upsert",
            codec,
            json!({"config": app(KEY, value + 1)}).to_string() + &" ".repeat(5000),
        );
    }
    assert_eq!(
        peer.ack("zstd")["config"]["app"],
        json!([item(KEY, 4), item("sinkType", "kafka")])
    );
    let acks: Vec<String> = peer
        .all("ack")
        .iter()
        .map(|ack| {
            format!(
                "{} {}",
                ack.reference(),
                ack.body["status"].as_str().unwrap()
            )
        })
        .collect();
    let failed = ["tombstone", "binary", "digits"].map(|id| format!("{id} failure"));
    let applied = ["repeated", "gzip", "snappy", "lz4", "zstd"].map(|id| format!("{id} success"));
    assert_eq!(acks, [&failed[..], &applied].concat());
    assert!(!listener.logs().contains("panic"));
}

#[test]
fn an_ack_that_is_too_large_is_reported_and_nothing_is_sent_in_its_place() {
    let site = Site::new();
    let listener = site
        .start_listener(
            "a",
            &["--bootstrap-timeout", "0s", "-X", "message.max.bytes=2000"],
        )
        .ready();
    let (worker, mut peer) = (site.watch("a"), site.peer());
    let reference = peer.upsert(&app(
        "fovCountViolationIncidentObjectType",
        "x".repeat(3000),
    ));
    listener.says(&format!("ERROR the ack of {reference}"));
    listener.says("too large for the broker");
    worker.reads("fovCountViolationIncidentObjectType", "x".repeat(3000));
    peer.update(&app("fovCountViolationIncidentObjectType", "x"));
    assert_eq!(peer.all("ack").len(), 1);
}

#[test]
#[ignore = "needs a real broker"]
fn a_record_of_ten_mebibytes_is_applied_and_a_brokers_own_size_limit_is_reported() {
    let site = Site::new();
    let (listener, mut peer) = (site.listen("a"), site.peer());
    // Three quarters of it is left after compression.
    let sensors = |from: usize, count: usize| {
        (from..from + count).map(|id| {
            let classes = json!([noise(1000)]);
            json!({"id": id.to_string(), "configs": [item("anomalyClasses", classes)]})
        })
    };
    let patch = json!({"sensors": Vec::from_iter(sensors(0, 10_000))});
    assert!(patch.to_string().len() > 10 << 20);
    assert_eq!(
        peer.update(&patch)["config"]["sensors"]
            .as_array()
            .unwrap()
            .len(),
        10_001
    );
    peer.upsert(&json!({"sensors": Vec::from_iter(sensors(10_000, 14_000))}));
    listener.says("too large for the broker");
}

#[test]
#[ignore = "needs kcat"]
fn a_client_of_another_make_sends_an_upsert_and_reads_the_ack() {
    let site = Site::new();
    let (_listener, worker) = (site.listen("a"), site.watch("a"));
    let kcat = |arguments: &[&str]| {
        let mut command = program("kcat");
        command
            .args(["-b", &site.broker.address, "-t", &site.topic])
            .args(arguments);
        command
    };
    let headers = [
        "-H",
        "event.type=upsert",
        "-H",
        "reference-id=kafka",
        "-H",
        "timestamp=2030-01-01T00:00:00.123Z",
    ];
    let body = json!({"status": null, "config": app(KEY, 42), "error": null}).to_string();
    finish(
        kcat(&["-P", "-k", CONFIG_KEY]).args(headers),
        body.as_bytes(),
    )
    .succeeded();
    let consumer = Process::start(&mut kcat(&["-C", "-u", "-o", "beginning", "-f", "%h|%s\n"]));
    let ack = consumer.prints("event.type=ack,reference-id=kafka-1893456000123");
    let ack: Value = serde_json::from_str(ack.split_once('|').unwrap().1).unwrap();
    assert_eq!(
        (&ack["status"], &ack["config"]["app"][0]),
        (&json!("success"), &item(KEY, 42))
    );
    worker.reads(KEY, 42);
}

pub fn kafka(site: &Site) -> KafkaSettings {
    KafkaSettings::new(&site.broker.address)
        .topic(&site.topic)
        .set("fetch.wait.max.ms", site.broker.fetch_wait())
}

fn hosted(site: &Site) -> (AppConfig, ConfigListener) {
    let config = AppConfig::with_baseline(
        Catalog::behavior_analytics(),
        Baseline::load(site.path("baseline.json")).unwrap(),
    )
    .unwrap();
    let settings = ListenerSettings::new(kafka(site))
        .dir(site.path("a"))
        .replica_id("host")
        .bootstrap_timeout(Duration::ZERO);
    (
        config.clone(),
        ConfigListener::start(&config, settings).unwrap(),
    )
}

#[test]
fn a_host_runs_the_listener_from_blocking_code_and_outlives_a_handler_that_panics() {
    let site = Site::new();
    let (config, listener) = hosted(&site);
    assert_eq!(listener.wait_ready().unwrap(), Bootstrap::TimedOut);
    let worker = AppConfig::new(Catalog::behavior_analytics());
    let _monitor = ConfigFileMonitor::start(&worker, site.path("a")).unwrap();
    assert_eq!(
        *worker.snapshot().get(&keys::BEHAVIOR_MAX_POINTS),
        100,
        "a monitor is current when it has started"
    );
    let _faulty = [&config, &worker]
        .map(|config| config.on_change(Filter::all(), |_, _| panic!("a handler's fault")));

    let mut publisher = ConfigPublisher::connect(&kafka(&site)).unwrap();
    for value in [1, 2] {
        let answers = publisher
            .publish(&Patch::new().set(KEY, value), PATIENCE)
            .unwrap();
        assert_eq!(
            answers
                .iter()
                .map(|ack| (ack.replica.as_deref(), ack.outcome))
                .collect::<Vec<_>>(),
            [(Some("host"), Outcome::Success)]
        );
        assert_eq!(*config.snapshot().get(&keys::BEHAVIOR_MAX_POINTS), value);
        until("the worker to apply it", || {
            *worker.snapshot().get(&keys::BEHAVIOR_MAX_POINTS) == value
        });
    }
    until("the status to show it", || {
        let status = listener.status();
        (
            status.ready,
            status.broker_up,
            status.applied,
            status.workers,
            status.workers_behind,
        ) == (true, true, 2, 1, 0)
    });
    assert_eq!(
        config.baseline().section("mqtt").unwrap()["password"],
        SECRET
    );
    assert!(
        !format!(
            "{config:?} {:?} {:?}",
            config.baseline(),
            kafka(&site).set("sasl.password", SECRET)
        )
        .contains(SECRET)
    );
}

#[test]
fn a_host_runs_the_listener_on_its_own_runtime() {
    let site = Site::new();
    let mut peer = site.peer();
    tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap()
        .block_on(async {
            let (config, listener) = hosted(&site);
            let mut updates = config.updates(Filter::key(KEY));
            listener.ready().await.unwrap();
            peer.upsert(&app(KEY, 7));
            assert_eq!(updates.changed().await.text(KEY), Some("7"));
            listener.stop().await;
        });
    assert_eq!(
        peer.all("ack").len(),
        1,
        "stopping sends the acks that are due"
    );
    assert_eq!(hosted(&site).0.snapshot().text(KEY), Some("7"));
}
