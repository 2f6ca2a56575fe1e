//! Configs and changes near Kafka's limit on a record, and past it.

use std::collections::BTreeMap;

use crate::harness::*;

fn with_limit(bytes: &str) -> Site {
    let site = Site::without_topic(Broker::any());
    site.broker.create_topic_with_limit(&site.topic, 1, bytes);
    site
}

/// A patch that gives each of these sensors 1,000 bytes which hardly compress.
fn noisy(numbers: std::ops::Range<usize>) -> Value {
    let entries = numbers.map(|number| {
        let configs = [item("anomalyClasses", json!([noise(1000)]))];
        json!({"id": format!("cam-{number}"), "configs": configs})
    });
    json!({"sensors": Vec::from_iter(entries)})
}

fn size_warnings(answer: &Value, field: &str) -> Vec<String> {
    let all = answer[field].as_array().unwrap().iter();
    all.map(|warning| warning.as_str().unwrap().to_owned())
        .filter(|warning| warning.contains("too large"))
        .collect()
}

/// `named` is what the service says of the limit, which is about 50,000 bytes of noise.
fn outgrows_the_limit(site: &Site, service: &Service, named: &str) {
    let patch = |path: &str, patch: &Value| service.send("PATCH", path, patch);
    let (dry_run, for_real) = ("/v1/config?dryRun=true", "/v1/config");
    let first = patch(for_real, &noisy(0..30)).is(200);
    assert_eq!(size_warnings(&first, "warnings"), [""; 0]);

    for path in [dry_run, for_real] {
        patch(path, &noisy(30..130)).fails(413, named);
    }
    let second = noisy(30..70);
    for path in [dry_run, for_real] {
        assert_eq!(
            size_warnings(&service.get("/v1/fleet"), "serviceWarnings"),
            [""; 0]
        );
        let [warning] = &size_warnings(&patch(path, &second).is(200), "warnings")[..] else {
            panic!("{path} gave no warning");
        };
        assert!(
            warning.contains("replica that starts") && warning.contains(named),
            "{warning}"
        );
        assert!(warning.contains("max.message.bytes"), "{warning}");
    }
    service.run("status").exited(0, named);

    let listener = site.start_listener("a", &["--fresh", "--bootstrap-timeout", "10m"]);
    listener.prints("bootstrap=timed-out");
    listener.says("the service cannot send it the config");
    listener.says("raise max.message.bytes of the topic");
    assert!(!listener.logs().contains("nobody answered"));
    until("status to give the replica's cause", || {
        let shown = site.run(&["status"]).stdout;
        shown.contains("the service cannot send it the config")
    });

    let smaller = service.run("rollback 1").succeeded();
    assert!(!smaller.stderr.contains("too large"), "{smaller:?}");
    let worker = site.watch("a");
    until("the replica to get the config", || {
        worker.values().contains_key("cam-29/anomalyClasses")
    });
    until("status to be clear", || {
        !service.run("status").stdout.contains("too large")
    });
}

#[test]
fn past_the_producers_limit_the_write_the_dry_run_status_and_a_new_replica_all_say_so() {
    let site = Site::new();
    let service = site.serve(&["-X", "message.max.bytes=55000"]);
    outgrows_the_limit(&site, &service, "message.max.bytes is 55000");
}

#[test]
#[ignore = "needs a real broker"]
fn past_the_topics_limit_the_write_the_dry_run_status_and_a_new_replica_all_say_so() {
    let site = with_limit("42000");
    let named = format!("max.message.bytes of the topic {} is 42000", site.topic);
    outgrows_the_limit(&site, &site.serve(&[]), &named);
}

#[test]
#[ignore = "needs a real broker"]
fn a_dry_run_of_a_rollback_foresees_that_the_broker_would_refuse_it() {
    let site = with_limit("42000");
    let service = site.serve(&[]);
    for from in [0, 40] {
        let patch = noisy(from..from + 40);
        service.send("PATCH", "/v1/config", &patch).is(200);
    }
    service.run("rollback 0").succeeded();
    for line in ["rollback 2 --dry-run", "rollback 2"] {
        service
            .run(line)
            .exited(1, "the change is too large for one record");
    }
    assert_eq!(service.get("/v1/config")["revision"], 3);
}

/// A tenth of the sensors, at a tenth of Kafka's stock limit, since this build is not optimised.
/// `scripts/bench size` has the full sizes.
#[test]
#[ignore = "needs a real broker"]
fn a_config_of_seven_times_the_limit_is_one_patch_one_ack_one_reply_and_one_rollback() {
    const SENSORS: usize = 3_000;
    let site = with_limit("104858");
    let entries = (0..SENSORS).map(|number| {
        let class = fastrand::choice(["Person", "Vehicle", "Forklift"]);
        let threshold = format!("{:.2}", 0.5 + 9.0 * fastrand::f64());
        let configs = [
            item("proximityDetectionEnable", fastrand::bool()),
            item("proximityDetectionThreshold", threshold),
            item("tripwireMinPoints", fastrand::u32(2..60)),
            item("anomalyClasses", json!([class])),
            item(SENSOR_KEY, fastrand::u32(1..60)),
        ];
        json!({"id": format!("camera-{number:06}"), "configs": configs})
    });
    let patch = json!({"sensors": Vec::from_iter(entries)}).to_string();
    assert!(patch.len() > 7 * 104_858);
    let file = site.write("patch.json", patch);
    let service = site.serve(&[]);
    let applied = service
        .run(&format!("apply {}", file.display()))
        .succeeded();
    assert!(!applied.stderr.contains("too large"), "{}", applied.stderr);

    let _listener = site.join("a", &["--fresh"]);
    let ack = site.peer().update(&app(KEY, 1));
    let acked = ack["config"]["sensors"].as_array().unwrap();
    assert_eq!(acked.len(), SENSORS + 1);

    service.run("rollback 0 --wait").succeeded();
    let baseline = [
        (KEY, "100"),
        ("default/sensorMinFrames", "4"),
        ("sinkType", "kafka"),
    ];
    let baseline = baseline.map(|(name, value)| (name.to_owned(), value.to_owned()));
    assert_eq!(site.watch("a").values(), BTreeMap::from(baseline));
}
