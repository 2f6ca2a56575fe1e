//! Starting and restarting a listener.

use crate::harness::*;

fn starts_with_an_instant_reply(starts: usize) {
    let site = Site::new();
    let mut peer = site.peer();
    for start in 1..=starts {
        let listener = site.start_listener(&format!("r{start}"), &["--bootstrap-timeout", "10m"]);
        let request = peer.request();
        peer.reply(&request, &app(KEY, start));
        listener.prints("bootstrap=answered");
        assert_eq!(site.get(&format!("r{start}"), KEY), start.to_string());
    }
}

#[test]
fn an_instant_reply_is_never_missed() {
    starts_with_an_instant_reply(10);
}

#[test]
#[ignore = "is long"]
fn an_instant_reply_is_missed_in_none_of_100_starts() {
    starts_with_an_instant_reply(100);
}

#[test]
fn only_the_reply_to_this_process_is_adopted_and_it_adds_to_the_baseline() {
    let site = Site::new();
    let (listener, mut peer) = (
        site.start_listener("a", &["--bootstrap-timeout", "10m"]),
        site.peer(),
    );
    let request = peer.nth(0, |record| record.is("request-config"));
    assert_eq!(
        (&*request.key, &request.body),
        (
            CONFIG_KEY,
            &json!({"status": null, "config": null, "error": null})
        )
    );
    let id = request
        .reference()
        .strip_prefix("behavior-analytics-")
        .unwrap();
    assert!(id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()));

    peer.reply(
        "behavior-analytics-someone-else",
        &app("behaviorWatermarkSec", 1),
    );
    peer.update(&app("in3dMode", true));
    assert_eq!(
        listener.lines(),
        [""; 0],
        "upserts are served while it waits"
    );
    let configs = [item("anomalyCollisionDetection", "{}"), item(SENSOR_KEY, 8)];
    let stored = json!({
        "app": [item(OTHER, 2), item("sinkType", "mqtt"), item("in3dMode", false)],
        "sensors": [{"id": "cam", "configs": configs}],
        "kafka": {},
    });
    peer.reply(request.reference(), &stored);
    listener.prints("ready");
    let values = site
        .watch("a")
        .values()
        .into_iter()
        .map(|(key, value)| format!("{key}={value}"))
        .collect::<Vec<_>>();
    assert_eq!(
        values,
        [
            "behaviorMaxPoints=100",
            "cam/sensorMinFrames=8",
            "default/sensorMinFrames=4",
            "in3dMode=true",
            "sinkType=kafka",
            "trajDistanceStride=2"
        ]
    );
    assert_eq!(peer.all("ack").len(), 1, "a reply is not acked");
}

#[test]
fn unanswered_it_keeps_asking_and_a_late_or_repeated_reply_undoes_nothing() {
    let site = Site::new();
    let (listener, worker, mut peer) = (site.listen("a"), site.watch("a"), site.peer());
    let request = peer.request();
    assert_eq!(peer.request(), request);
    for value in [1, 2] {
        peer.update(&app(KEY, value));
        peer.reply(
            &request,
            &json!({"app": [item(KEY, 9), item(OTHER, value)]}),
        );
        worker.reads(OTHER, value);
        assert_eq!(worker.values()[KEY], value.to_string());
    }
    assert_eq!(listener.logs().matches("nobody answered").count(), 1);
}

#[test]
fn a_restart_lays_the_last_good_overrides_over_todays_baseline_and_reads_on() {
    let site = Site::new();
    let (listener, worker, mut peer) = (site.listen("a"), site.watch("a"), site.peer());
    let mut acked = vec![peer.upsert(&app(KEY, 1)), peer.upsert(&app(KEY, 0))];
    peer.ack(&acked[1]);
    listener.terminate().succeeded();

    acked.push(peer.upsert(&app(OTHER, 2)));
    peer.time_ms = Some(peer.seen[0].time_ms - 31_000);
    peer.upsert(&app("in3dMode", true));
    peer.flush();
    site.set_baseline(&json!({"app": [item(KEY, 150), item("compactFrame", true)]}));
    let listener = site.listen("a");
    assert_eq!(
        [KEY, OTHER, "in3dMode", "compactFrame"].map(|name| site.get("a", name)),
        ["1", "2", "true", "true"]
    );
    worker.reads("in3dMode", true);
    assert_eq!(
        Vec::from_iter(worker.values().into_keys()),
        [KEY, "compactFrame", "in3dMode", OTHER]
    );
    listener.terminate().succeeded();
    site.listen("a").terminate().succeeded();
    assert_eq!(
        peer.all("ack")
            .iter()
            .map(Record::reference)
            .collect::<Vec<_>>(),
        acked,
        "each once, and none for the old record"
    );

    let _fresh = site
        .start_listener("a", &["--fresh", "--bootstrap-timeout", "0s"])
        .ready();
    worker.reads(KEY, 150);
    assert_eq!(worker.values().len(), 2);
}

#[test]
fn what_upstreams_api_stored_hides_no_later_baseline_edit_and_undoes_no_deletion() {
    let site = Site::new();
    let (listener, mut peer) = (site.listen("a"), site.peer());
    let mut stored = peer.update(&app(OTHER, 7))["config"].take();
    site.run(&["delete", OTHER]).succeeded();
    drop(listener);
    site.set_baseline(&app(KEY, 150));
    site.listen("a").terminate();

    let earlier = peer.all("request-config").len();
    let listener = site.start_listener("a", &["--bootstrap-timeout", "10m"]);
    stored["app"]
        .as_array_mut()
        .unwrap()
        .push(item("in3dMode", true));
    let request = peer.nth(earlier, |record| record.is("request-config"));
    peer.reply(request.reference(), &stored);
    listener.prints("bootstrap=answered");
    assert_eq!(
        [KEY, OTHER, "in3dMode"].map(|name| site.get("a", name)),
        ["150", "5", "true"]
    );
}

#[test]
fn a_new_replica_reads_what_the_topic_has_and_only_a_fresh_one_starts_at_the_end() {
    let site = Site::new();
    let mut peer = site.peer();
    peer.upsert(&app(KEY, 1));
    peer.flush();
    drop(site.listen("new"));
    drop(
        site.start_listener("fresh", &["--fresh", "--bootstrap-timeout", "0s"])
            .ready(),
    );
    assert!(
        peer.all("ack").is_empty(),
        "neither was there to be waited for"
    );
    peer.upsert(&app(OTHER, 2));
    peer.flush();
    for (dir, expected) in [("new", ["1", "2"]), ("fresh", ["100", "2"])] {
        let _listener = site.listen(dir);
        assert_eq!([site.get(dir, KEY), site.get(dir, OTHER)], expected);
    }
}

#[test]
#[ignore = "needs a real broker"]
fn fifty_restarts_leave_no_consumer_group() {
    let site = Site::new();
    let groups = || {
        site.peer()
            .groups()
            .into_iter()
            .filter(|name| name.contains("mdx-config") || name.contains(&site.topic))
            .count()
    };
    for _ in 0..50 {
        let _ = site.listen("a").terminate().succeeded();
    }
    assert_eq!(groups(), 0);
}
