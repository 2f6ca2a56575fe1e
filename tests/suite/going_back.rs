//! A value never goes back by itself: each case ends on the later value, with no step through an
//! older one.

use std::fs;

use rdkafka::admin::{NewTopic, TopicReplication};

use crate::{fleet::shows, harness::*, outages::trim};

const CAMERA_KEY: &str = "cam/tripwireMinPoints";

fn rule(name: &str, scope: &str, max: u32) -> Value {
    json!({
        "name": name,
        "scope": scope,
        "rule": {"type": "int", "min": 1, "max": max},
        "default": "1",
    })
}

fn write_catalog(site: &Site, file: &str, key: &Value) {
    site.write(
        file,
        json!({"format": 1, "extend": true, "keys": [key]}).to_string(),
    );
}

fn lengthen_log(site: &Site, records: usize) {
    let peer = site.peer();
    for _ in 0..records {
        peer.send_raw(Some(b"calibration"), &[], None);
    }
    peer.flush();
}

/// Waits until the listener has asked for the config and has read the answer.
fn has_been_answered(site: &Site, set: impl Fn(&str) -> Finished) {
    site.peer().nth(0, |record| record.is("upsert-all"));
    set("set --wait in3dMode=true").succeeded();
}

#[test]
fn a_log_that_has_lost_its_end_is_not_applied_again_over_what_came_later() {
    for keeps_times in [true, false] {
        let mut site = Site::embedded();
        let (service, listener, worker) = (site.serve(&[]), site.join("a", &[]), site.watch("a"));
        service.run("set --wait behaviorMaxPoints=111").succeeded();
        let first_records = site.peer().everything();
        site.run(&["set", "--wait", "behaviorMaxPoints=222"])
            .succeeded();
        drop(listener);

        let service = service.restart_on_new_log(&mut site, &first_records, keeps_times);
        site.run(&["set", "--timeout", "0s", "trajDistanceStride=3"]);
        let _listener = site.join("a", &[]);
        service
            .run("set --wait in3dMode=true")
            .exited(0, "1 of 1 workers");
        assert_eq!(
            (worker.history(KEY), &*worker.values()[OTHER]),
            (words("100 111 222"), "3")
        );
        assert_eq!(
            service.get("/v1/config?prefix=behaviorMax")["values"][0]["value"],
            "222"
        );
        let _newcomer = site.join("b", &[]);
        assert_eq!(site.get("b", KEY), "222");
        shows(|| service.run("status"), "replica a: current");
    }
}

#[test]
#[ignore = "needs a real broker"]
fn a_topic_that_is_created_again_with_its_first_records_takes_no_running_process_back() {
    let site = Site::new();
    let (service, listener, worker) = (site.serve(&[]), site.join("a", &[]), site.watch("a"));
    service.run("set --wait behaviorMaxPoints=111").succeeded();
    let first_records = site.peer().everything();
    service.run("set --wait behaviorMaxPoints=222").succeeded();
    for process in &[&service.process, &listener] {
        process.signal(Signal::STOP);
    }
    site.broker.delete_topic(&site.topic);
    site.broker.create_topic(&site.topic, 1);
    site.peer().send_again(&first_records, true);
    for process in &[&service.process, &listener] {
        process.signal(Signal::CONT);
    }
    for process in &[&service.process, &listener] {
        process.says("has lost its end");
    }
    until("a write to go through", || {
        service.run("set --wait behaviorMaxPoints=333").code == Some(0)
    });
    assert_eq!(worker.history(KEY), words("100 111 222 333"));
    let history = service.get("/v1/history")["entries"].to_string();
    assert_eq!(
        history
            .matches(r#""new":{"temporary":null,"value":"111"}"#)
            .count(),
        1,
        "{history}"
    );
}

#[test]
fn a_replica_that_was_away_through_a_new_log_and_past_retention_catches_up() {
    let mut site = Site::embedded();
    let (service, listener, worker) = (site.serve(&[]), site.join("a", &[]), site.watch("a"));
    lengthen_log(&site, 100);
    service.run("set --wait behaviorMaxPoints=222").succeeded();
    drop(listener);
    let service = service.restart_on_new_log(&mut site, &[], true);
    service.run("set --timeout 0s behaviorMaxPoints=333");
    trim(&site, &site.peer());
    let _listener = site.join("a", &[]);
    worker.reads(KEY, 333);
}

#[test]
fn a_retry_that_lands_after_a_later_update_changes_nothing() {
    let site = Site::new();
    let (service, _listener, worker, mut peer) = (
        site.serve(&[]),
        site.join("a", &[]),
        site.watch("a"),
        site.peer(),
    );
    site.run(&["set", "--wait", "behaviorMaxPoints=111"])
        .succeeded();
    service.run("set --wait behaviorMaxPoints=222").succeeded();
    let first = peer.nth(0, |record| record.is("upsert"));
    peer.send_again(&[first], true);
    service
        .run("set --wait in3dMode=true")
        .exited(0, "revision 3");
    // The first update also gets a copy of its ack for upstream's API, but only after a while.
    let mut acks = peer.all("ack");
    acks.retain(|ack| ack.key != CONFIG_KEY);
    assert_eq!((worker.history(KEY), acks.len()), (words("100 111 222"), 3));
}

#[test]
fn so_does_one_whose_sender_gives_no_timestamp_header() {
    let site = Site::new();
    let (_listener, worker, mut peer) = (site.listen("a"), site.watch("a"), site.peer());
    peer.update(&app(KEY, 111));
    site.run(&["set", "--wait", "behaviorMaxPoints=222"])
        .succeeded();
    let first = peer.nth(0, |record| record.is("upsert"));
    peer.send_again(&[first], true);
    site.run(&["set", "--wait", "in3dMode=true"]).succeeded();
    assert_eq!(worker.history(KEY), words("100 111 222"));
}

#[test]
#[cfg(target_os = "linux")]
fn after_a_fresh_start_no_clock_decides_what_a_cut_log_applies() {
    for minutes in [-15, 15] {
        let mut site = Site::embedded();
        let listen = |site: &Site, more: &[&str]| {
            let arguments = [
                "listen",
                "--config",
                "baseline.json",
                "--dir",
                "a",
                "--bootstrap-timeout",
                "0s",
            ];
            Process::start(site.with_clock_ahead(minutes, &arguments).args(more)).ready()
        };
        site.run(&["set", "--timeout", "0s", "behaviorMaxPoints=111"]);
        let first_records = site.peer().everything();
        let (listener, worker) = (listen(&site, &["--fresh"]), site.watch("a"));
        site.run(&["set", "--wait", "behaviorMaxPoints=222"])
            .succeeded();
        listener.terminate();

        site.start_new_log(&first_records, true);
        site.run(&["set", "--timeout", "0s", "trajDistanceStride=3"]);
        let _listener = listen(&site, &[]);
        worker.reads(OTHER, 3);
        assert_eq!(worker.history(KEY), words("100 222"));
    }
}

#[test]
fn upstreams_api_is_not_believed_where_the_service_has_been_heard() {
    let site = Site::new();
    let (service, mut peer) = (site.serve(&[]), site.peer());
    service.run("set behaviorMaxPoints=222").succeeded();
    trim(&site, &peer);
    let (listener, worker) = (site.join("a", &[]), site.watch("a"));
    let request = peer.request();
    peer.reply(
        &request,
        &json!({"app": [item(KEY, 111), item(OTHER, 111)]}),
    );
    service.run("set --wait in3dMode=true").succeeded();

    // It stays unheard after a gap and a restart, with the service down.
    listener.terminate();
    drop(service);
    trim(&site, &peer);
    let (listener, mut peer) = (
        site.start_listener("a", &["--bootstrap-timeout", "10m"]),
        site.peer(),
    );
    let request = peer.request();
    peer.reply(&request, &app(KEY, 111));
    listener.prints("ready");
    assert_eq!(
        (
            worker.history(KEY),
            site.get("a", KEY),
            site.get("a", OTHER)
        ),
        (words("222"), "222".into(), "5".into())
    );

    drop(listener);
    let earlier = peer.all("request-config").len();
    let _fresh = site.start_listener("a", &["--fresh"]);
    let request = peer.nth(earlier, |record| record.is("request-config"));
    peer.reply(request.reference(), &app(KEY, 111));
    worker.reads(KEY, 111);
}

fn outlasts_a_service_that_missed_an_update(
    site: &Site,
    lose_records: impl FnOnce(),
) -> (Service, Process) {
    let (service, listener, worker) = (site.serve(&[]), site.join("a", &[]), site.watch("a"));
    service.run("set --wait behaviorMaxPoints=301").succeeded();
    let service = service.restart(site, || {
        site.run(&["set", "--wait", "behaviorMaxPoints=302"])
            .succeeded();
        lose_records();
    });
    shows(
        || service.run("status"),
        "replica a: drifted in behaviorMaxPoints",
    );
    listener.terminate();
    let listener = site.join("a", &[]);
    service.run("set --wait in3dMode=true").succeeded();
    assert_eq!(worker.history(KEY), words("100 301 302"));
    (service, listener)
}

#[test]
fn a_service_that_was_down_past_retention_takes_no_replica_back() {
    let site = Site::new();
    outlasts_a_service_that_missed_an_update(&site, || trim(&site, &site.peer()));
}

#[test]
#[ignore = "needs a real broker"]
fn a_compacted_topic_is_warned_of_and_takes_no_replica_back() {
    let site = Site::without_topic(Broker::any());
    let eager = [
        ("cleanup.policy", "compact"),
        ("segment.ms", "100"),
        ("min.cleanable.dirty.ratio", "0.001"),
    ];
    let topic = NewTopic::new(&site.topic, 1, TopicReplication::Fixed(1));
    let topic = eager
        .into_iter()
        .fold(topic, |topic, (name, value)| topic.set(name, value));
    site.broker
        .admin(async |admin, options| admin.create_topics([&topic], options).await)
        .unwrap();
    let (service, listener) = outlasts_a_service_that_missed_an_update(&site, || {
        until("compaction", || {
            let mut peer = site.peer();
            peer.send_raw(Some(b"calibration"), &[], Some(b"{}"));
            peer.all("upsert").is_empty()
        });
    });
    for process in &[&service.process, &listener] {
        process.says("is compacted");
    }
}

#[test]
fn a_service_with_a_narrower_catalog_takes_no_replica_back_until_an_operator_asks() {
    let site = Site::new();
    write_catalog(&site, "wide.json", &rule("zoom", "sensor", 9));
    let (service, _listener, worker) = (
        site.serve(&[]),
        site.join("a", &["--catalog", "wide.json"]),
        site.watch("a"),
    );
    service
        .run("set --wait --sensor cam tripwireMinPoints=3")
        .succeeded();
    site.run(&[
        "set",
        "--catalog",
        "wide.json",
        "--sensor",
        "cam",
        "zoom=2",
        "tripwireMinPoints=8",
    ])
    .exited(0, "a: success");
    shows(
        || service.run("status"),
        "replica a: drifted in cam/tripwireMinPoints, cam/zoom",
    );
    shows(|| site.run(&["status"]), "replica a: drifted");
    assert_eq!(worker.history(CAMERA_KEY), words("3 8"));

    service
        .run("resync --replica nobody")
        .exited(1, "no live replica has the id 'nobody'");
    service
        .run("resync --wait --replica a")
        .exited(0, "replica a: current");
    assert_eq!(worker.values()[CAMERA_KEY], "3");
}

#[test]
fn a_directory_from_another_topic_shows_as_drifted_until_it_is_resynced() {
    let (staging, production) = (Site::new(), Site::new());
    let service = production.serve(&[]);
    lengthen_log(&production, 50);
    service
        .run("set behaviorMaxPoints=5 in3dMode=true")
        .succeeded();
    trim(&production, &production.peer());
    let listener = staging.listen("a");
    staging
        .run(&["set", "behaviorMaxPoints=7", "trajDistanceStride=7"])
        .succeeded();
    staging
        .run(&["resync"])
        .exited(1, "no service runs on this topic");
    listener.terminate();

    fs::rename(staging.path("a"), production.path("a")).unwrap();
    let (_listener, worker) = (production.join("a", &[]), production.watch("a"));
    shows(
        || service.run("status"),
        "replica a: drifted in behaviorMaxPoints, trajDistanceStride",
    );
    assert_eq!(
        [KEY, "in3dMode"].map(|key| worker.values()[key].clone()),
        ["7", "true"]
    );
    production
        .run(&["resync", "--wait"])
        .exited(0, "replica a: current");
    assert_eq!(
        (&*worker.values()[KEY], worker.values().get(OTHER)),
        ("5", None)
    );
}

#[test]
fn a_directory_that_is_lost_or_restored_while_the_listener_is_down_takes_no_running_worker_back() {
    let mut site = Site::embedded();
    let (mut listener, worker) = (site.listen("a"), site.watch("a"));
    for (value, is_restored, is_broker_down) in [
        (1, false, false),
        (2, false, true),
        (3, true, false),
        (4, true, true),
    ] {
        listener.signal(Signal::STOP);
        site.copy_files("a", "backup");
        listener.signal(Signal::CONT);
        site.run(&["set", "--wait", &format!("{KEY}={value}")])
            .succeeded();
        drop(listener);
        fs::remove_dir_all(site.path("a")).unwrap();
        if is_restored {
            site.copy_files("backup", "a");
        }
        if is_broker_down {
            site.broker.down();
        }
        listener = site.listen("a");
        site.broker.up();
        until("the listener to be back", || {
            site.run(&["set", "--wait", &format!("{OTHER}={value}")])
                .code
                == Some(0)
        });
        worker.reads(OTHER, value);
    }
    assert_eq!(worker.history(KEY), words("100 1 2 3 4"));
}

#[test]
fn running_workers_wait_for_the_service_where_only_it_still_has_their_values() {
    for is_restored in [false, true] {
        let site = Site::new().faster(Timers::Fleet, 3);
        let (service, listener, worker, mut peer) = (
            site.serve(&[]),
            site.join("a", &[]),
            site.watch("a"),
            site.peer(),
        );
        service.run("set --wait behaviorMaxPoints=1").succeeded();
        listener.terminate();
        site.copy_files("a", "backup");
        let listener = site.join("a", &[]);
        service.run("set --wait behaviorMaxPoints=2").succeeded();
        listener.terminate();
        trim(&site, &peer);
        let (_, end) = peer.watermarks();
        peer.nth(0, |record| record.is("notify") && record.offset >= end);

        let mut restarted = None;
        let service = service.restart(&site, || {
            fs::remove_dir_all(site.path("a")).unwrap();
            if is_restored {
                site.copy_files("backup", "a");
            }
            for stride in 1..=3 {
                restarted.take().map(Process::terminate);
                restarted = Some(site.listen("a"));
                site.run(&["set", &format!("{OTHER}={stride}")]).succeeded();
                shows(
                    || site.run(&["status"]),
                    "workers that were already running keep theirs",
                );
            }
        });
        has_been_answered(&site, |line| service.run(line));
        assert_eq!(
            (worker.history(KEY), worker.history(OTHER)),
            (words("100 1 2"), words("3"))
        );
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_service_that_reads_a_temporary_override_late_does_not_move_its_end() {
    let site = Site::new();
    site.run(&[
        "set",
        "--timeout",
        "0s",
        "--ttl",
        "10m",
        "behaviorMaxPoints=555",
    ]);
    let (_listener, worker) = (site.listen("a"), site.watch("a"));
    let arguments = ["serve", "--data", "data", "--http", "127.0.0.1:0"];
    let _service = Process::start(&mut site.with_clock_ahead(15, &arguments)).ready();
    has_been_answered(&site, |line| site.run(&Vec::from_iter(line.split(' '))));
    assert_eq!(worker.history(KEY), words("555"));
    // The service's heartbeats are dated ahead, so only a new one shows that it is alive.
    site.run(&["status"]).exited(0, "replica a: drifted");
}

#[test]
fn an_override_that_is_deleted_while_the_catalog_refuses_it_does_not_return() {
    let site = Site::new();
    write_catalog(&site, "wide.json", &rule("zoom", "app", 9));
    write_catalog(&site, "narrow.json", &rule(KEY, "app", 200));
    let (wide, narrow) = (["--catalog", "wide.json"], ["--catalog", "narrow.json"]);
    let (service, listener) = (site.serve(&wide), site.join("a", &wide));
    service
        .run("set --wait behaviorMaxPoints=300 zoom=2")
        .succeeded();
    drop((service, listener));

    // One key is unknown to this catalog, and the other's value is out of its range.
    let (service, listener) = (site.serve(&narrow), site.join("a", &narrow));
    service.run("delete nothing").exited(1, "not allowlisted");
    service
        .run("delete --wait behaviorMaxPoints zoom")
        .succeeded();
    drop((service, listener));

    let _listener = site
        .start_listener("a", &[&wide[..], &["--bootstrap-timeout", "0s"]].concat())
        .ready();
    let values = site
        .run(&["get", "--json", "--dir", "a", "--catalog", "wide.json"])
        .stdout;
    assert!(!values.contains("override"), "{values}");
    assert_eq!(site.serve(&wide).get("/v1/config")["values"], json!([]));
}

#[test]
#[ignore = "is heavy"]
#[cfg(target_os = "linux")]
fn sensors_that_come_and_go_do_not_grow_the_listener() {
    let site = Site::new();
    let (listener, mut peer) = (site.listen("a"), site.peer());
    let mut resident_kib_after = |rounds: std::ops::Range<usize>| {
        for round in rounds {
            let ids = || (0..5_000).map(|id| format!("camera-{round}-{id}"));
            let set = ids().map(|id| json!({"id": id, "configs": [item(SENSOR_KEY, 2)]}));
            let delete = ids().map(|id| json!({"sensor": id, "name": SENSOR_KEY}));
            peer.send(
                "edit",
                "set",
                json!({"set": {"sensors": Vec::from_iter(set)}}).to_string(),
            );
            peer.send(
                "edit",
                &format!("delete-{round}"),
                json!({"delete": Vec::from_iter(delete)}).to_string(),
            );
            assert_eq!(peer.ack(&format!("delete-{round}"))["status"], "success");
            peer.seen.clear();
        }
        let status =
            fs::read_to_string(format!("/proc/{}/status", listener.pid().as_raw_nonzero()))
                .unwrap();
        let line = status
            .lines()
            .find(|line| line.starts_with("RssAnon"))
            .unwrap();
        line.split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<usize>()
            .unwrap()
    };
    let (warm, later) = (resident_kib_after(0..20), resident_kib_after(20..80));
    assert!(
        later < warm + 12_000,
        "{warm} KiB after 100,000 sensors, and {later} KiB after 400,000"
    );
}
